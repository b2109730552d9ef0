"""Hybridizations given on the real axis.

The spectrum is −Im Δ/π, linear between mesh points. The real part then gives the constant, the curvature and
the weight that the mesh misses at peaks and band edges, and the tails beyond the mesh.
"""

from dataclasses import replace

import numpy as np

from ...numerics.arrays import MARGIN, ROUND_OFF, SQRT_EPS, TINY, Array
from ...numerics.matrices import dagger, imaginary_part, local_maximum, magnitude, pack, real_part, unpack
from ..hybridization import Hats, Hybridization, no_bath, superpose
from .checks import ACAUSALITY, check_finite, check_reservoir, checked_samples, not_finite, repair
from .regression import Posterior, Regression, triangle

_MOST_OUTSIDE = 0.1  # the share of Δ, at the scale of the window, that may come from beyond it
_USUAL_UNEXPLAINED = 0.01  # the share of Re Δ that may violate the Kramers–Kronig relation without a notice
_CHECKED = 81  # evenly spaced points at which that relation is used; half as many weights may be corrected
_NEARBY = 4  # steps; so far from a rough point, Re Δ tells best how much weight that point holds
_MESH_ERROR = 0.3  # of a value on the mesh, over its roughness
_BUMP = 0.7  # the width and the spacing of the bumps by which a tail may be wrong, in ln(distance)


def from_real_axis(
    w: Array, delta: Array, beta: float, mu: float = 0.0, *, roundoff: Array | float | None = None
) -> Hybridization:
    """Read a bath from the retarded Δ(ω).

    :param w: Ascending real frequencies.
    :param delta: The values, as [point, orbital, orbital].
    :param beta: The inverse temperature.
    :param mu: The level up to which it is filled.
    :param roundoff: The absolute error that the values have from their arithmetic.
    :returns: A `Hybridization`.
    """
    check_reservoir(beta, mu)
    w, delta, error = checked_samples(w, delta, roundoff, 5)
    if (np.diff(w) <= 0).any():
        raise ValueError("The real frequencies do not ascend: sort them and remove duplicates.")
    singular = _bridge_singularities(w, delta)
    shift = real_part(delta[np.argmin(singular)])
    if (magnitude(delta - shift) <= MARGIN * error.max()).all():
        return no_bath(shift, beta, mu, True)
    real, spectrum = real_part(delta) - shift, -imaginary_part(delta) / np.pi
    spectrum[np.pi * magnitude(spectrum) <= MARGIN * error] = 0
    acausal = _acausal_part(w, spectrum)
    steps, height = np.gradient(w), magnitude(delta - shift).max()
    total = steps @ magnitude(spectrum)
    sentence = "Im Δ(ω) has the wrong sign in places. That is not causal, so {} of the weight was removed."
    repairs = repair(steps @ magnitude(acausal), total, sentence)
    sentence = (
        f"Δ(ω) is not finite at {singular.sum()} of the mesh points, which got the mean of their neighbours "
        "and hold {} of the weight."
    )
    repairs += repair(steps[singular] @ magnitude(spectrum[singular]), total, sentence)

    centre, half = (w[0] + w[-1]) / 2, (w[-1] - w[0]) / 2
    distance = half * np.sinh(np.linspace(0, 1, 91)[1:] ** 2 * 19) / 4  # of the nodes beyond either end
    hats = Hats(np.concatenate([w[0] - distance[::-1], w, w[-1] + distance]))
    inside = slice(len(distance), -len(distance))
    left, left_uncertainty = _tail(centre - w[::-1], spectrum[::-1], distance)
    right, right_uncertainty = _tail(w - centre, spectrum, distance)
    # Backgrounds that differ at −∞ and +∞ would add a divergent constant.
    background = min(left[-1].copy(), right[-1].copy(), key=np.linalg.norm)
    for tail in (left, right):
        tail += (background - tail[-1]) * ((distance / (distance + half)) ** 2)[:, None, None]
    weights = np.concatenate([left[::-1], spectrum, right])

    curved = np.zeros_like(weights)
    curved[inside] = _curvature(w, spectrum)

    # What the mesh leaves open, a column each: the tails, and the weight at the roughest points.
    roughness = _roughness(w, spectrum)
    rough = np.flatnonzero(roughness > (1 + SQRT_EPS) * np.sort(roughness)[-min(len(w), _CHECKED // 2)])
    bumps = left_uncertainty.shape[1]
    freedom = np.zeros((len(weights), 2 * bumps + len(rough)))
    freedom[: inside.start, :bumps] = left_uncertainty[::-1]
    freedom[inside.stop :, bumps : 2 * bumps] = right_uncertainty
    freedom[inside.start + rough, 2 * bumps + np.arange(len(rough))] = _MESH_ERROR * roughness[rough]

    if (magnitude(real) > MARGIN * error.max()).any():
        uncertainty = _MESH_ERROR * local_maximum(_roughness(w, delta)) + error + SQRT_EPS * height
        uncertainty[singular] = np.inf
        found = _use_real_part(w, rough, real, uncertainty, hats, (weights, weights + curved), freedom)
        weights, constant, errors, unexplained = found
        shift = shift + constant
    else:  # only the imaginary part was given
        weights, errors = weights + curved, np.pad(freedom[:, 2 * bumps :], ((0, 1), (0, 0)))
        z = w[:: len(w) // _CHECKED + 1] + 1j * SQRT_EPS * steps.min()
        unexplained = magnitude(real_part(superpose(hats, z, weights))).max()
    sentence = "Re Δ(ω) is not the Kramers–Kronig partner of Im Δ(ω). Replacing it by that changes Δ by {}."
    repairs += repair(unexplained, height, sentence) * bool(unexplained > _USUAL_UNEXPLAINED * height)
    _check_window(hats, weights, inside)
    if acausal.any():
        weights[inside] -= acausal
        removed = np.zeros(len(errors))
        removed[:-1][inside] = magnitude(acausal)
        errors = np.column_stack([errors, removed])
    if background.any():
        errors = np.column_stack([errors, _possible_end(w, delta, hats.nodes, float(magnitude(background)))])
    needed = hats.needed_for(magnitude(weights) + errors[:-1].any(axis=1))
    hats, weights, errors = Hats(hats.nodes[needed]), weights[needed], errors[np.append(needed, -1)]
    bath = Hybridization(beta, mu, shift, True, hats, weights, errors, float(np.median(error)))
    return bath.noting(*repairs) if repairs else replace(bath, sampled=(w, delta - shift))


def _bridge_singularities(w: Array, delta: Array) -> Array:
    """Replace lone infinite points (band edges, van Hove peaks) by their neighbours' mean; say which."""
    singular = not_finite(delta)
    for index in np.flatnonzero(singular):
        around = np.arange(index - 3, index + 4).clip(0, len(w) - 1)
        if singular[around[[2, 4]]].any() and 0 < index < len(w) - 1:
            break
        if not np.isinf(delta[index]).any():
            # Arithmetic turns an infinity into NaN. It was one if Δ steepens towards it from both sides.
            steps = magnitude(np.diff(delta[around], axis=0))
            jump = magnitude(delta[around[4]] - delta[around[2]])
            is_peak = (steps[[1, 4]] > 1.3 * steps[[0, 5]]).all()
            if not (is_peak or jump > 10 * (steps[1] + steps[4])):
                break
        neighbours = delta[[j for j in (index - 1, index + 1) if 0 <= j < len(w)]]
        delta[index] = neighbours.mean(axis=0)
    check_finite(w, delta, "ω")
    return singular


def _roughness(w: Array, values: Array) -> Array:
    """A third of the fourth difference. That is the height of a jump, and small where a curve is smooth."""
    share = ((w[1:-1] - w[:-2]) / (w[2:] - w[:-2]))[:, None, None]
    for _ in range(2):
        bend = 2 * ((1 - share) * values[:-2] + share * values[2:] - values[1:-1])
        values = np.concatenate([bend[:1], bend, bend[-1:]])
    return np.asarray(magnitude(values) / 3)


def _curvature(w: Array, spectrum: Array) -> Array:
    """What the points of a smooth spectrum lack, if lines through them are to have its Hilbert transform.

    Such lines are a blur with the variance step²/6. It is undone by moving weight uphill, but never so much
    that a point is left with less than none.
    """
    rise, sizes, steps = np.diff(spectrum, axis=0), magnitude(spectrum), np.diff(w)
    most = np.minimum(sizes[1:], sizes[:-1]) * np.minimum(np.gradient(w)[1:], np.gradient(w)[:-1]) / 2
    flow = rise * np.minimum(steps / 12, most / (magnitude(rise) + TINY))[:, None, None]
    return np.pad(-np.diff(flow, axis=0) / np.gradient(w)[1:-1, None, None], ((1, 1), (0, 0), (0, 0)))


def _acausal_part(w: Array, spectrum: Array) -> Array:
    """The negative part of the spectrum, if it is small and more than noise."""
    values, vectors = np.linalg.eigh(spectrum)
    noise = np.median(_roughness(w, spectrum))
    negative = np.where(values < -2 * noise - ROUND_OFF * np.abs(values).max(), values, 0)
    steps = np.gradient(w)
    if -steps @ negative.sum(axis=1) > ACAUSALITY * steps @ np.abs(values).sum(axis=1):
        worst = int(np.argmin(values[:, 0]))
        raise ValueError(
            f"The hybridization has the wrong sign: Im Δ = {-np.pi * values[worst, 0]:+.3g} at ω = "
            f"{w[worst]:.4g}. Give the retarded function, with Im Δ(ω) ≤ 0."
        )
    return (vectors * negative[:, None, :]) @ dagger(vectors)


def _tail(x: Array, spectrum: Array, distance: Array) -> tuple[Array, Array]:
    """The spectrum beyond x[-1], and smooth bumps by which the truth may differ from it.

    It is a power law, on top of a flat background (a wide band, or ω + iη) if the mesh shows one.
    """
    last = np.searchsorted(x, np.array([0.8, 0.9, 1]) * x[-1]).clip(max=len(x) - np.array([3, 2, 1]))
    where, size = x[last], magnitude(spectrum[last])
    power, flat = 2.0, 0.0
    if size.min() > 0 and where[0] > 0:
        slopes = -np.diff(size) / np.diff(where)
        power = float(np.log(size[1] / size[2]) / np.log(where[2] / where[1]))
        if abs(power) < 1e-3:
            flat = 1.0
        if slopes.min() > 0:
            bend = np.log(slopes[0] / slopes[1]) / np.log(where[1:].sum() / where[:2].sum()) - 1
            if bend > max(1.5, 2 * power):
                power, flat = bend, 1 - power / bend * (where[1:].mean() / where[2]) ** bend
    ratio = 1 + distance / x[-1]
    profile = flat + (1 - flat) * ratio ** -max(power, 2)
    bumps = np.exp(-(((np.log(distance / x[-1])[:, None] - np.arange(-5, 6, _BUMP)) / _BUMP) ** 2))
    uncertainty = 0.5 * size[-1] * ratio**-2
    return spectrum[-1] * profile[:, None, None], uncertainty[:, None] * bumps


def _use_real_part(
    w: Array,
    rough: Array,
    real: Array,
    uncertainty: Array,
    hats: Hats,
    readings: tuple[Array, ...],
    freedom: Array,
) -> tuple[Array, Array, Array, float]:
    """The weights and the constant that obey Kramers–Kronig, their errors, and the largest misfit left.

    Data may be samples of a smooth function, or stand for straight lines. Of these `readings` the one is
    taken that explains the real part better.
    """
    last = len(w) - 1
    even = np.linspace(0, last, _CHECKED).round().astype(int)
    points = np.append(even, rough[:, None] + _NEARBY * np.array([-2, -1, 1, 2])).clip(0, last)
    points = np.union1d(points, last - points)
    points = points[np.isfinite(uncertainty[points])]
    z = w[points] + 1j * SQRT_EPS * np.gradient(w)[points]
    design, prior = superpose(hats, z, freedom).real, np.ones(freedom.shape[1])

    def regressed(weights: Array) -> tuple[float, Array, Array, Posterior]:
        data = pack(real[points]) - superpose(hats, z, pack(weights)).real
        table = triangle(np.ones(len(z)), design, data, error=uncertainty[points])
        posterior = Regression(table, len(prior), len(z), has_offset=True).solve(prior, free_size=False)
        left = data - design @ posterior.coefficients[:-1] - posterior.coefficients[-1]
        return float(np.linalg.norm(left / uncertainty[points, None])), weights, left, posterior

    _, weights, left, posterior = min(map(regressed, readings), key=lambda found: found[0])
    corrections, constant = posterior.coefficients[:-1], posterior.coefficients[-1]
    points, left = points[is_even := np.isin(points, even)], left[is_even]
    unexplained = np.maximum(np.linalg.norm(left, axis=1) - 3 * uncertainty[points], 0)
    inside = np.searchsorted(hats.nodes, w[points])
    size = np.linalg.norm(pack(real[points]) - constant, axis=1) + np.pi * magnitude(weights[inside])
    if not weights.any() or np.median(unexplained) > ACAUSALITY * np.median(size):
        raise ValueError(
            "Re Δ(ω) varies in a way that Im Δ(ω) on this mesh does not explain. Either Δ has unbroadened "
            "poles (give them a width of a few mesh steps, or give Δ on the Matsubara axis), or the window "
            "cuts off much of the bath's weight (widen w_min and w_max), or Δ grows with frequency."
        )
    errors, rows = np.zeros((len(freedom) + 1, len(posterior.errors))), np.flatnonzero(freedom.any(axis=1))
    errors[rows], errors[-1] = freedom[rows] @ posterior.errors[:-1], posterior.errors[-1]
    errors[-1, -1] = np.hypot(errors[-1, -1], np.median(unexplained))
    return weights + unpack(freedom @ corrections), unpack(constant), errors, float(unexplained.max())


def _possible_end(w: Array, delta: Array, nodes: Array, height: float) -> Array:
    """A column of errors for a flat band of this `height` that was continued without end.

    If it ends at ±D, Re Δ rises with the slope 2 height/D, and Im Δ bends by about (ω/D)². What Δ is like
    from there on is open, and matters to an impurity whose energies reach that far.
    """
    count = max(len(w) // 20, 1)
    ends = np.einsum("zii->z", delta[[0, count, -1 - count, -1]]) / len(delta[0]) ** 0.5 / (np.pi * height)
    slopes = np.diff(ends)[::2] / np.diff(w[[0, count, -1 - count, -1]])[::2]
    # Other parts of the bath make Re Δ fall at both ends, and so hide a far edge at worst.
    bend = abs(np.diff(slopes.imag)[0]) / np.ptp(w) * (slopes.real.min() >= 0)
    reached = abs(nodes - w.mean()) * max(np.pi / 2 * slopes.real.min(), bend**0.5)
    return np.append(height * ((2 * reached > 1) - 2.0 * (reached > 1)), 0)  # which leaves the slope as it is


def _check_window(hats: Hats, weights: Array, inside: slice) -> None:
    """Refuse a window beyond which much weight lies, unless that is a band without end."""
    w = hats.nodes[inside]
    kernel = -hats(np.array([(w[0] + w[-1]) / 2 + 0.5j * (w[-1] - w[0])]))[0].imag
    density = np.trace(weights, axis1=1, axis2=2).real
    outside = density - density[[0, -1]].min()
    outside[inside] = 0
    share = kernel @ np.abs(outside) / (kernel @ np.abs(density))
    if share > _MOST_OUTSIDE:
        raise ValueError(
            f"The window from {w[0]:.4g} to {w[-1]:.4g} cuts off much of the bath's weight: −Im Δ is still "
            f"{np.pi * density[inside][[0, -1]].max():.3g} at its edge. Widen w_min and w_max until Δ has "
            "decayed (a Δ that grows with frequency describes no bath)."
        )

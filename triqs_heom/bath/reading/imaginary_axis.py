"""Hybridizations given on Matsubara frequencies or in imaginary time.

The data are expanded in a fixed, dense set of real levels whose weights may have either sign. That is
no analytic continuation: it interpolates, finds the constant, and separates signal from noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from ...numerics import imaginary_time
from ...numerics.arrays import EPSILON, MARGIN, NOTICEABLE, ROUND_OFF, SIGNIFICANT, SQRT_EPS, Array
from ...numerics.imaginary_time import level_grid
from ...numerics.matrices import dagger, imaginary_part, magnitude, pack, real_part, unpack
from ..discrete import DiscreteBath, Samples, find_levels, pick_matrix
from ..hybridization import Hybridization, Levels, no_bath, sparse_matsubara
from .checks import ACAUSALITY, check_finite, check_reservoir, checked_samples, repair
from .regression import Posterior, Regression, triangle

_LOW = 16  # so many frequencies show the bath itself; beyond them the noise of a G0 is magnified
_DENSE = 1026  # points from the start of a mesh that are all used; the default has one fewer
_REACH = 300  # of the levels, over the highest frequency
_NOISY = 30  # data that scatter by so many times their stated errors have a noise of their own
_ROUNDS = 6  # of estimating the noise and expanding again


def from_matsubara(
    omega: Array, delta: Array, beta: float, *, roundoff: Array | float | None = None
) -> Hybridization:
    """Read a bath from Δ(iωₙ).

    :param omega: Any fermionic Matsubara frequencies, of either sign.
    :param delta: The values, as [point, orbital, orbital].
    :param beta: The inverse temperature.
    :param roundoff: The absolute error that the values have from their arithmetic.
    :returns: A `Hybridization`.
    """
    check_reservoir(beta)
    omega, delta, error = checked_samples(omega, delta, roundoff, 1)
    check_finite(omega, delta, "ω")
    constant = real_part(delta[np.argmin(error)])
    if (magnitude(delta - constant) <= MARGIN * error).all():
        return no_bath(constant, beta, 0.0, False)
    samples, repairs = _fold(omega, delta, error, beta)
    omega, delta = samples.omega, samples.delta
    if len(omega) < 2:
        raise ValueError("One Matsubara frequency cannot tell a bath from a level shift: give several.")
    if (discrete := find_levels(samples)) is not None:
        return from_levels(discrete, samples, beta).noting(*repairs)

    _check_decay(samples, beta)
    levels = Levels(level_grid(beta * _REACH * max(omega[-1], np.abs(imaginary_part(delta[0])).max())) / beta)
    posterior = _expand_in_frequency(levels, omega, delta - constant, samples.error)
    if (magnitude(real_part(delta) - constant) <= MARGIN * samples.error).all():
        # The spectrum is even. Making it exactly so keeps round-off in a wide band out of the constant.
        even = np.zeros_like(posterior.coefficients)
        even[:-1] = (posterior.coefficients[:-1] + posterior.coefficients[-2::-1]) / 2
        posterior = posterior._replace(coefficients=even)
    bath = _assemble(beta, levels, posterior, float(samples.error[0]), samples.thinned().omega)
    return replace(bath, constant=bath.constant + constant, samples=samples.thinned()).noting(*repairs)


def from_imaginary_time(
    tau: Array, delta: Array, beta: float, *, roundoff: Array | float | None = None
) -> Hybridization:
    """Read a bath from Δ(τ).

    :param tau: Times from 0 to β.
    :param delta: The values, as [point, orbital, orbital]. Their diagonal is negative, as that of G(τ) is.
    :param beta: The inverse temperature.
    :param roundoff: The absolute error that the values have from their arithmetic.
    :returns: A `Hybridization`.
    """
    check_reservoir(beta)
    tau, delta, error = checked_samples(tau, delta, roundoff, 3)
    check_finite(tau, delta, "τ")
    if np.abs(tau / beta - 0.5).max() > 0.5 + SQRT_EPS or np.ptp(tau) < 0.6 * beta:
        raise ValueError(
            f"The mesh runs from τ = {tau.min():.6g} to {tau.max():.6g}, but beta = {beta:.6g}: "
            "give Δ(τ) from 0 to beta."
        )
    if (magnitude(delta) <= MARGIN * error).all():
        return no_bath(np.zeros_like(delta[0]), beta, 0.0, False)
    if magnitude(imaginary_part(delta).mean(axis=0)) > ACAUSALITY * magnitude(delta).mean():
        raise ValueError("Δ(τ) is not Hermitian: its diagonal must be real, and Δ_ab(τ) = Δ_ba(τ)*.")
    sentence = "Δ(τ) is not Hermitian. It was replaced by its Hermitian part, which changes it by {}."
    repairs = repair(magnitude(imaginary_part(delta)).max(), magnitude(delta).max(), sentence)
    tau = tau.clip(0, beta)
    steps, half = np.diff(np.sort(np.append(tau, [0, beta]))), _thinned((len(tau) + 1) // 2, 5 * _DENSE)
    levels = Levels(level_grid(10 * beta / steps[steps > ROUND_OFF * beta].min()) / beta)
    kept = np.argsort(tau)[np.union1d(half, len(tau) - 1 - half)]
    posterior = _expand_in_time(levels, tau[kept], beta, pack(real_part(delta[kept])), error[kept])
    is_misfit = posterior.noise * ROUND_OFF > NOTICEABLE
    if is_misfit and (shifted := _with_constant(tau[kept], real_part(delta[kept]), beta)):
        return shifted.noting(*repairs)
    omega = sparse_matsubara(beta, max(len(tau) / 2, 4 * _LOW) / beta)  # as far as the mesh resolves
    bath = _assemble(beta, levels, posterior, float(np.median(error)) * beta, omega).noting(*repairs)
    values = bath.at(1j * omega)
    # What a coarse mesh leaves open is mostly a constant, and that does not hinder the search for levels.
    errors = levels(1j * omega) @ posterior.errors[:-1]
    error = np.linalg.norm(errors - errors[0].real, axis=1) + 1e-14 * magnitude(values).max()
    samples = Samples(omega, values, error)
    if (discrete := find_levels(samples)) is not None:
        return from_levels(discrete, samples, beta).noting(*repairs)
    return replace(bath, samples=samples)


def _with_constant(tau: Array, delta: Array, beta: float) -> Hybridization | None:
    """The bath, if these are the Fourier transform of a Δ(iω) that held a constant.

    A constant becomes a spike at τ = 0 and β that no bath gives. The integral over τ brings it back, as well
    as the mesh resolves the spike, which two orders of interpolation show.
    """
    omega = np.pi / beta * (2 * np.arange(2 * _LOW) + 1)
    if np.diff(tau, prepend=0, append=beta).max() * omega[-1] > 1 / 4 or not np.diff(tau).all():
        return None
    integrand = np.exp(1j * np.outer(tau, omega))[:, :, None, None] * delta[:, None]
    splines = (scipy.interpolate.make_interp_spline(tau, integrand.view(float), k) for k in (7, 5))
    fine, coarse = (spline.integrate(0, beta).view(complex) for spline in splines)
    try:
        bath = from_matsubara(omega, fine, beta)
    except ValueError:
        return None
    unresolved = np.append(np.zeros(len(bath.weights)), magnitude(fine - coarse)[0])
    is_shifted = magnitude(bath.constant) > bath.blur(1j * omega)[0] + SIGNIFICANT * np.linalg.norm(
        bath.errors[-1]
    )
    return replace(bath, errors=np.column_stack([bath.errors, unresolved])) if is_shifted else None


def from_levels(levels: DiscreteBath, samples: Samples, beta: float) -> Hybridization:
    """The bath of the sharp levels that were found in `samples`."""
    few, shapes, errors = samples.thinned(), Levels(levels.energies), np.zeros((len(levels.energies) + 1, 0))
    misfit = magnitude(levels.at(few.omega) - few.delta)[:4]
    roundoff = float(max(few.error[0], misfit.max()))
    bath = Hybridization(beta, 0.0, levels.constant, False, shapes, levels.weights, errors, roundoff, few)
    height = magnitude(bath.at(1j * few.omega)).max() or few.omega[0]
    sentence = "It was taken for sharp levels. The rest, {} of Δ, is noise or not causal, and was dropped."
    return bath.noting(*repair((misfit - 3 * few.error[:4]).max(), height, sentence))


def _fold(omega: Array, delta: Array, error: Array, beta: float) -> tuple[Samples, list[str]]:
    """Move the data to positive frequencies by Δ(−iω) = Δ(iω)†, and average where both are given."""
    index = (np.abs(omega) * beta / np.pi - 1) / 2
    if (np.abs(index - index.round()) > 1e-6 * (1 + index)).any():
        raise ValueError(
            f"The frequencies are not (2n + 1)π/β for beta = {beta:.6g}: give a fermionic mesh "
            "with that beta."
        )
    delta = np.where(omega[:, None, None] > 0, delta, dagger(delta))
    distinct, where, counts = np.unique(index.round(), return_inverse=True, return_counts=True)
    mean = np.zeros((len(distinct), *delta.shape[1:]), dtype=complex)
    np.add.at(mean, where, delta / counts[where, None, None])
    odd = (delta - mean[where])[(omega > 0) & (counts[where] > 1) & (where < _LOW)]
    if len(odd):
        scatter = magnitude(np.diff(odd, axis=0)).mean() if len(odd) > 1 else 0.0
        low = where < _LOW
        allowed = ACAUSALITY * magnitude(imaginary_part(delta[low])).mean() + MARGIN * error[low].max()
        if magnitude(odd.mean(axis=0)) > allowed + 2 * scatter:
            raise ValueError(
                "Δ(−iω) is not Δ(iω)†: Im Δ has the wrong sign on one half of the axis, or Δ is not that of "
                "a Hermitian Hamiltonian. Fill both halves, with Im Δ(iω) ≤ 0 for ω > 0."
            )
    # An error in G0 grows as ω² in Δ, so a change at high frequency counts for less.
    change = (magnitude(delta - mean[where]) - MARGIN * error) / np.maximum(1, index / _LOW) ** 2
    repairs = repair(
        change.max(),
        max(magnitude(mean[:_LOW] - real_part(mean[-1])).max(), change.max()),
        "Δ(−iω) is not Δ(iω)†, as it is for any Hermitian Hamiltonian. The two halves of the axis were "
        "averaged, which changes Δ by {}.",
    )
    error = np.bincount(where, error) / counts + 4 * EPSILON * magnitude(mean).max()
    return Samples((2 * distinct + 1) * np.pi / beta, mean, error), repairs


def _check_decay(samples: Samples, beta: float) -> None:
    """Refuse data that still grow over the last two octaves of the mesh."""
    omega = samples.omega
    octaves = [samples.delta[(omega > omega[-1] / 2**k / 2) & (omega <= omega[-1] / 2**k)] for k in (2, 1, 0)]
    if min(map(len, octaves)) == 0:
        return
    low, middle, high = (octave.mean(axis=0) for octave in octaves)
    last = octaves[-1]
    scatter = magnitude(np.diff(last, 2, axis=0)).mean() / np.sqrt(len(last)) if len(last) > 8 else 0.0
    rise, damping = magnitude(high - middle), magnitude(imaginary_part(high))
    if rise < SIGNIFICANT * scatter + MARGIN * samples.error[-1]:
        return
    # A short mesh may end inside a gap, where Δ does rise, though less than in proportion to ω.
    is_long = omega[-1] * beta > 1500
    is_growing = damping > 1.05 * magnitude(imaginary_part(middle)) or (is_long and rise > damping)
    if is_growing and rise >= (1.4 if is_long else 1.9) * magnitude(middle - low):
        raise ValueError(
            f"The hybridization still grows with frequency at the end of the mesh, ω = {omega[-1]:.4g}. "
            "Check that G0 falls off as 1/(iω) and that no term in iω was left in Δ; if the bath does lie "
            "at higher energies, use more Matsubara frequencies."
        )


def _thinned(count: int, dense: int = _DENSE) -> Array:
    """The first `dense` points of a mesh, and half as many in each further octave, where Δ is smooth."""
    index = np.arange(count)
    return index[index % 2 ** np.log2(np.maximum(2 * index / dense, 1)).astype(int) == 0]


def _expand_in_frequency(levels: Levels, omega: Array, delta: Array, error: Array) -> Posterior:
    """Weights of the levels and a constant. Each octave of frequency may have its own noise."""
    octaves, kept = np.log2(np.arange(len(omega)) // _LOW + 1).astype(int), _thinned(len(omega))
    omega, delta, error, octaves = omega[kept], delta[kept], error[kept], octaves[kept]
    transforms, offset = levels(1j * omega), np.repeat([1.0, 0.0], len(omega))
    kernel = np.vstack([transforms.real, transforms.imag])
    data, stated = pack(np.concatenate([real_part(delta), imaginary_part(delta)])), np.tile(error, 2)
    octaves = np.tile(np.minimum(octaves, octaves[-min(_LOW, len(omega))]), 2)
    active, design = _has_signal(data, stated), np.column_stack([kernel, offset])
    error = floor = stated + ROUND_OFF * np.abs(data).max()
    for _ in range(_ROUNDS):
        posterior = _expand(levels, kernel, data, active, error, in_time=False)
        if not octaves.any() or (posterior.noise < _NOISY and error is floor):
            break
        squares = np.mean((data - design @ posterior.coefficients)[:, active] ** 2, axis=1)
        leverage = np.sum((design @ posterior.errors) ** 2, axis=1) / (posterior.noise * error) ** 2
        scatter = np.sqrt(np.bincount(octaves, squares) / np.bincount(octaves, 1.01 - leverage.clip(max=1)))
        if np.abs(np.log((floor + scatter[octaves]) / (posterior.noise * error))).max() < 0.5:
            break
        error = floor + scatter[octaves]
    return posterior._replace(noise=posterior.noise * float(np.median(error / floor)))


def _expand_in_time(levels: Levels, tau: Array, beta: float, data: Array, stated: Array) -> Posterior:
    """Weights of the levels, for Δ(τ) with one noise at all times."""
    kernel, active = imaginary_time.kernel(tau / beta, beta * levels.energies), _has_signal(data, stated)
    error = floor = stated + ROUND_OFF * np.abs(data).max()
    for _ in range(_ROUNDS):
        posterior = _expand(levels, kernel, data, active, error, in_time=True)
        # A Fourier transform rings near τ = 0 and β. Levels too far out for the mesh would follow that
        # with huge weights, and shift the impurity's level. So all points count as no better than those.
        worst = np.abs(data - kernel @ posterior.coefficients[:-1])[:, active].max()
        if worst < 6 * posterior.noise * error.max():
            break
        error = floor + worst
    return posterior._replace(noise=posterior.noise * float(np.median(error / floor)))


def _has_signal(data: Array, error: Array) -> Array:
    """Whether each column is more than round-off. The others would make the noise seem smaller."""
    return np.asarray((np.abs(data) > 3 * error[:, None]).any(axis=0))


def _expand(
    levels: Levels, kernel: Array, data: Array, active: Array, error: Array, in_time: bool
) -> Posterior:
    """Weights of the levels under their most probable envelope; zero for the columns that are not active."""
    # A handful of numbers could all be explained as noise, so they are trusted to three digits.
    most_noise = 1e-3 * np.abs(data).max() / error.max() if len(data) < 20 else np.inf
    count, size = kernel.shape
    if in_time:
        first, table = 0, triangle(kernel, data[:, active], error=error)
        regression = judge = Regression(table, size, count, False, most_noise)
    else:
        # Re Δ(iω) sees the odd part of the spectrum, and Im Δ(iω) the even part, so half of the levels will
        # do for each. The even part bounds the odd one, and is cheaper to judge.
        first, real, imaginary = size // 2, slice(count // 2), slice(count // 2, None)
        odd = triangle(np.ones(count // 2), kernel[real, first:], data[real, active], error=error[real])
        even = triangle(kernel[imaginary, first:], data[imaginary, active], error=error[imaginary])
        odd = np.hstack([odd[:, :1], -odd[:, first + 1 : 1 : -1], odd[:, 1:]])
        whole = np.vstack([odd, np.hstack([np.zeros((len(even), 1)), even[:, first:0:-1], even])])
        regression = Regression(triangle(whole), size, count, True, most_noise)
        judge = Regression(even, size - first, count // 2, False, most_noise)
    envelope = _best_envelope(lambda prior: judge.deviance(prior[first:]), levels.energies)
    posterior, coefficients = regression.solve(envelope, free_size=True), np.zeros((size + 1, data.shape[1]))
    coefficients[:, active] = posterior.coefficients
    return posterior._replace(coefficients=coefficients)


def _best_envelope(deviance: Callable[[Array], float], energies: Array) -> Array:
    """The sizes of the weights: a flat spectrum that falls as some power beyond some width."""
    spacing = np.gradient(energies)

    def envelope(width: float, power: int) -> Array:
        return spacing * (1 + (energies / width) ** 2) ** (-power / 2)

    widths = spacing.min() * 4.0 ** np.arange(np.emath.logn(4, energies[-1] / spacing.min()) + 1)
    deviances = []
    for width in widths:
        deviances.append(deviance(envelope(width, 4)))
        if len(deviances) - np.argmin(deviances) > 2 and deviances[-1] > min(deviances) + SIGNIFICANT**2:
            break  # the last two were worse, and wider ones would be too
    width = widths[np.argmin(deviances)]
    rivals = (1, 4), (1 / 4, 2), (1, 2), (1, 10), (2.5, 10), (3, 30), (7, 30)  # a steeper fall begins later
    return min((envelope(factor * width, power) for factor, power in rivals), key=deviance)


def _assemble(
    beta: float, levels: Levels, posterior: Posterior, roundoff: float, omega: Array
) -> Hybridization:
    matrices = unpack(posterior.coefficients)
    bath = Hybridization(beta, 0.0, matrices[-1], False, levels, matrices[:-1], posterior.errors, roundoff)
    delta = bath.at(1j * omega)
    uncertainty = SIGNIFICANT * bath.size * bath.uncertainty(1j * omega) + MARGIN * roundoff
    damping = np.linalg.eigvalsh(-imaginary_part(delta))
    if (np.abs(damping).max(axis=1) <= uncertainty).all() and posterior.noise > _NOISY:
        raise ValueError(
            "The hybridization cannot be told from its noise: no bath gives these data. Check the input, "
            "or give Δ = 0 for an isolated atom."
        )
    wrong = damping[:, 0] < -ACAUSALITY * np.abs(damping).max() - uncertainty
    if wrong.any():
        raise ValueError(
            f"The hybridization has the wrong sign: Im Δ(iω) is {-damping[wrong, 0].min():+.3g} at ω > 0. "
            "A bath has Im Δ(iω) ≤ 0 there and Δ(τ) ≤ 0; check the sign in G0⁻¹ = iω − h − Δ."
        )
    sentence = (
        "Δ is not causal: no spectrum that is positive gives it. A causal bath is solved in its place, "
        "which differs by at least {}."
    )
    return bath.noting(*repair(_acausality(omega, delta, uncertainty), magnitude(delta).max(), sentence))


def _acausality(omega: Array, delta: Array, uncertainty: Array) -> float:
    """The least change, beyond `uncertainty`, that makes the Pick matrix of Δ(iω) positive, like a bath's."""
    error = uncertainty + uncertainty.min() + 1e-6 * magnitude(delta).max()
    values, vectors = np.linalg.eigh(pick_matrix(omega, delta, error))
    lengths = np.linalg.norm(vectors[:, 0].reshape(len(omega), -1), axis=1) * np.sqrt(omega / error)
    reach = 2 * lengths * (lengths / (omega[:, None] + omega)).sum(axis=1)  # of a change at each frequency
    wrong_sign = np.linalg.eigvalsh(imaginary_part(delta))[:, -1] - uncertainty
    return float(max((-values[0] - reach @ uncertainty) / reach.sum(), wrong_sign.max()))

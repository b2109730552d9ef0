"""The broadening that real-axis codes add as a matter of course, found and taken out.

From G0(ω + iη) one reads Δ(ω + iη) − iη for the hybridization. The constant would act as a band without
end, and the rest is the true spectrum folded with a Lorentzian of width η.
"""

from dataclasses import replace

import numpy as np
import scipy

from ...numerics.arrays import ROUND_OFF, SQRT_EPS, TINY, Array
from ...numerics.matrices import imaginary_part, magnitude, positive_part, real_part
from ..discrete import Samples, find_levels
from ..hybridization import Hats, Hybridization, superpose
from .checks import not_finite
from .imaginary_axis import from_levels
from .real_axis import from_real_axis

_AGREEMENT = 0.1  # within this share, estimates of η from other orbitals or by other means are the same
_ITERATIONS = 64  # they undo the broadening for times up to ln(64)/η, and amplify noise as many times


def from_broadened(
    w: Array, delta: Array, beta: float, *, roundoff: Array | float, is_propagator: bool
) -> Hybridization:
    """Like `from_real_axis` on an even mesh, but without a broadening. `repairs` says what was done.

    In a G0 (`is_propagator`) any constant damping beside a stronger bath is a broadening. Whoever gives
    Δ itself may mean a flat band, so there the rest of it must be broadened by just as much.
    """
    eta = _constant_damping(w, delta)
    if not eta:
        return from_real_axis(w, delta, beta, roundoff=roundoff)
    rest = delta + 1j * eta * np.eye(delta.shape[1])
    trace = np.einsum("zii->z", rest[~not_finite(rest)]) / delta.shape[1]
    has_bath = -trace.imag.min() > _AGREEMENT * eta
    width = _least_width(w[1] - w[0], trace, _AGREEMENT * eta) if has_bath else 0.0
    if not (abs(width / eta - 1) < _AGREEMENT or (is_propagator and -trace.imag.min() > eta)):
        bath = from_real_axis(w, delta, beta, roundoff=roundoff)
        notice = (
            f"The constant damping {eta:.3g} was kept, as a flat band without end. If it is a broadening "
            "(ω + iη), give the input without it, or on the Matsubara axis."
        )
        return bath.noting(notice) if is_propagator or -trace.imag.min() > eta else bath

    bath = from_real_axis(w, rest, beta, roundoff=roundoff)
    width = eta if width > (1 - _AGREEMENT) * eta else width
    if width > _AGREEMENT * eta:
        bath = _as_levels(bath, w, rest, width) or _sharpened(bath, w, width)
    return bath.noting(
        f"It holds the broadening η = {eta:.3g} of a function at ω + iη, which would act as a flat bath and "
        "was taken out. If a flat band is meant, give it as a Lead."
    )


def _constant_damping(w: Array, delta: Array) -> float:
    """The limit of −Im Δ far from the bath, if that is one positive number for all orbitals; else zero."""
    w, delta = w[~not_finite(delta)], delta[~not_finite(delta)]
    count, identity, damping = len(w) // 8, np.eye(delta.shape[1]), -imaginary_part(delta)
    mean = np.einsum("zii->z", damping).real / len(identity)
    if count < 5 or np.median(mean) <= SQRT_EPS * np.abs(mean).max():
        return 0.0
    centre = np.average(w, weights=(mean - mean.min()) ** 2 + TINY)

    def judged(estimates: Array, extrapolation: float) -> tuple[float, float]:
        """The uncertainty of η and its value, from matrices that should all equal it."""
        eta = float(np.trace(estimates[-1]).real) / len(identity)
        return extrapolation * np.abs(estimates - eta * identity).max(), eta

    # The tails of a bath fall off as powers.
    ends = np.r_[:count, -count:0]
    powers = (np.ptp(w) / (w[ends, None] - centre)) ** np.array([0, 2, 3, 4])
    limits = np.array([np.linalg.pinv(powers[:, :terms])[0] for terms in (3, 4)])
    results = [judged(np.tensordot(limits, damping[ends], 1), 1)]
    # Outside the bands, however near, ω + iη in place of ω gives −Im Δ = η (1 − Re Δ′).
    for end in (np.s_[: count // 2 + 1], np.s_[-count // 2 :]):
        slope = np.gradient(real_part(delta[end]), w[end], axis=0, edge_order=2)
        results.append(judged(np.linalg.pinv(identity - slope) @ damping[end], 4))
    spread, eta = min(results)
    return eta if spread < _AGREEMENT * eta and mean.min() > (1 - _AGREEMENT) * eta else 0.0


def _least_width(step: float, values: Array, least: float) -> float:
    """How far from the real axis the values can at most have been taken, by the Schwarz–Pick lemma."""
    damping = np.maximum(-values.imag, 0)
    counts = np.maximum(damping[1:], damping[:-1]) > least
    change = np.abs(np.diff(values))[counts]
    return float(step / np.max(change / np.sqrt(damping[1:] * damping[:-1] + TINY)[counts]))


def _as_levels(broadened: Hybridization, w: Array, delta: Array, width: float) -> Hybridization | None:
    """The sharp levels whose Lorentzians make up `delta`, if there are any."""
    z = 1j * np.geomspace(width, 10 * np.ptp(w), 24)
    values = broadened.at(z) + broadened.constant
    samples = Samples(z.imag + width, values, broadened.uncertainty(z) + ROUND_OFF * magnitude(values).max())
    levels = find_levels(samples)
    if levels is None:
        return None
    misfit = magnitude(levels.at(width - 1j * w) - delta).max()
    is_close = misfit < 0.01 * magnitude(imaginary_part(delta)).max()
    return from_levels(levels, samples, broadened.beta) if is_close else None


def _sharpened(bath: Hybridization, w: Array, width: float) -> Hybridization:
    """Undo the folding with a Lorentzian by van Cittert's iteration, keeping the spectrum positive."""
    assert isinstance(bath.shapes, Hats)
    nodes, step = bath.shapes.nodes, w[1] - w[0]
    inside = (nodes >= w[0]) & (nodes <= w[-1])
    given = bath.weights[inside]
    offsets = step * np.arange(1 - len(given), len(given))
    kernel = -Hats(step * np.array([-1.0, 0, 1]))(offsets + 1j * width)[:, 1, None, None].imag / np.pi

    def iterated(spectrum: Array) -> Array:
        for _ in range(_ITERATIONS // 2):
            folded = scipy.signal.fftconvolve(spectrum, kernel, "same", axes=0)
            spectrum = positive_part(spectrum + given - folded)
        return spectrum

    halfway = iterated(given)
    spectrum = iterated(halfway)
    weights = bath.weights.copy()
    spilled = superpose(Hats(nodes[inside]), nodes[~inside] + 1j * width, spectrum)
    weights[inside] = spectrum
    weights[~inside] = positive_part(weights[~inside] - weights[-1] + imaginary_part(spilled) / np.pi)
    # At a sharp level the error falls as the root of the number of iterations.
    uncertainty = np.zeros(len(bath.errors))
    uncertainty[:-1][inside] = np.einsum("zii->z", spectrum - halfway).real / bath.size / (2**0.5 - 1)
    return replace(bath, weights=weights, errors=np.column_stack([bath.errors, uncertainty]), sampled=None)

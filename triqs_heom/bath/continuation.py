"""The real axis from imaginary-axis data: a best guess at Δ(ω), and how much of it they leave open.

The fewest poles that fit such data are often a few spikes. The fit is therefore guided along the smoothest
spectrum that is not negative. No Matsubara result depends on that beyond the fit's tolerance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from ..numerics.arrays import SIGNIFICANT, SQRT_EPS, TINY, Array, interpolated
from ..numerics.hilbert import retarded
from ..numerics.matrices import imaginary_part, magnitude, real_part
from ..numerics.rescaling import Rescaling
from .hybridization import Hats, Hybridization, sinh_grid, sparse_matsubara
from .recognition import Evidence

_PRECISION = 1e-5  # a misfit of this size weighs as much as one bend of the spectrum
_FINEST = 1e-7  # the same for results; a still smaller one hardly sharpens a band edge
_HIDDEN = 4.0  # the height of the peaks that an unresolved spectrum may hide, over its own
_FOLLOWED = 2e-3  # the misfit of Δ(iωₙ) that is worth doubling a stretch of a spectrum that is known
_STEP = 0.08  # of the nodes, in asinh(ω / 2T)


def continued(
    bath: Hybridization, omega: Array, extent: float, tolerance: float, precision: float = _PRECISION
) -> Hybridization | None:
    """The bath on the real axis, from its values at `omega`; None if none is within `tolerance` of them.

    Most of the bath's weight lies within `extent` of the Fermi level.
    """
    shapes = Hats(sinh_grid(2 / bath.beta, 10 * omega[-1], _STEP))
    delta, transforms = bath.at(1j * omega), shapes(1j * omega)
    height, uncertainty = magnitude(delta).max(), bath.uncertainty(1j * omega)
    u = np.arcsinh(shapes.nodes / extent)
    slopes = np.diff(np.eye(len(u)), axis=0) / np.diff(u)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt(np.gradient(u))[1:-1, None] * np.pi / height

    error = np.tile(np.hypot(min(precision, tolerance / 2) * height, uncertainty), 2)[:, None]
    kernel = np.vstack([transforms.real, transforms.imag]) / error
    data = np.vstack([real_part(delta), imaginary_part(delta)]) / error[:, None]
    design = np.vstack([kernel, bends])
    lengths = np.linalg.norm(design, axis=0)
    wanted = np.append(np.einsum("zii->z", data).real / bath.size, np.zeros(len(bends)))
    try:
        spectrum = scipy.optimize.nnls(design / lengths, wanted, maxiter=50 * len(u))[0] / lengths
    except RuntimeError:  # the iteration limit
        return None
    weights = spectrum[:, None, None] * _orbital_structure(kernel * spectrum, data, u)
    misfit = magnitude(np.tensordot(transforms, weights, 1) - delta)
    if (misfit > tolerance * height + SIGNIFICANT * bath.size * uncertainty).any():
        return None
    return replace(bath, shapes=shapes, weights=weights, errors=np.zeros((len(u) + 1, 0)))


def best_guess(bath: Hybridization, extent: float) -> Hybridization | None:
    """The bath on the real axis, as well as its data tell; None if no smooth spectrum gives them.

    Unless a model is recognized, the guess is the smoothest spectrum or the one with the fewest poles,
    whichever bends less. The first misses narrow peaks and the second invents them, so their difference
    is part of the `doubt`. Where that nears half of the spectrum, the data do not resolve it at all, and it
    may in truth be a few peaks that are several times higher.
    """
    if bath.on_real_axis:
        return bath
    omega = sparse_matsubara(bath.beta, 100 * extent)
    if (smooth := continued(bath, omega, extent, 1e-3, _FINEST)) is None:
        return None
    assert isinstance(smooth.shapes, Hats)
    nodes = smooth.shapes.nodes
    smooth = replace(smooth, on_real_axis=True, samples=None)
    evidence = Evidence(bath, omega, smooth)
    rational, is_valid, is_proven = evidence.resonances()
    if recognized := rational if is_proven else evidence.bands():
        return recognized
    guesses, mass = [smooth, *[rational] * is_valid], magnitude(smooth.weights) * np.gradient(nodes)
    best = min(guesses, key=lambda guess: mass @ magnitude(left_open(bath, guess.at, nodes)))
    highest = np.pi * magnitude(smooth.weights).max()

    def doubt(w: Array) -> Array:
        spread = np.minimum(abs(smooth.retarded(w) - rational.retarded(w)), 2 * highest)
        seen, height = np.maximum(left_open(bath, best.at, w), spread), abs(imaginary_part(best.retarded(w)))
        return np.asarray(np.maximum(seen, _HIDDEN * height * np.minimum(1, 2 * seen / (height + TINY)) ** 2))

    return replace(best, doubt=doubt)


def left_open(bath: Hybridization, guess: Callable[[Array], Array], w: Array) -> Array:
    """By how much the elements of Δ(ω) may differ from a `guess` at it that agrees with the bath's data.

    What bends within their resolution may in truth be sharp, as band edges are. The factors cover 95% of the
    frequencies of flat, gapped and three-peaked bands to within twice the result.
    """
    resolution = 1j * _resolution(bath, w)
    on_axis = guess(w + SQRT_EPS * resolution)
    bend = on_axis - 2 * guess(w + resolution) + guess(w + 2 * resolution)
    # Far outside the bands Re Δ bends too, but is known well.
    return np.asarray(2 * np.minimum(abs(bend), abs(imaginary_part(bend)) + 2 * abs(imaginary_part(on_axis))))


def _resolution(bath: Hybridization, w: Array) -> Array:
    """Of imaginary-axis data: a share of ω that falls with the logarithm of their precision."""
    z = bath.probes()[:3]
    precision = np.clip(bath.uncertainty(z).max() / magnitude(bath.at(z)).max(), _FINEST, 0.1)
    return np.asarray(3.2 * np.hypot(w, np.pi / bath.beta) / -np.log(precision))


def _orbital_structure(kernel: Array, data: Array, u: Array) -> Array:
    """The matrices by which the mean spectrum is multiplied at each node, varying as little as they can."""
    size = data.shape[1]
    if size == 1:
        return np.ones((len(u), 1, 1))
    design = np.vstack([kernel, np.diff(np.eye(len(u)), axis=0) / np.sqrt(np.diff(u))[:, None]])
    wanted = np.vstack([data.reshape(len(data), -1), np.zeros((len(u) - 1, size**2))])
    return np.linalg.lstsq(design, wanted, rcond=None)[0].reshape(-1, size, size)


def with_spectrum(
    bath: Hybridization,
    w: Array,
    spectrum: Array,
    doubt: Array,
    delta: Array | None = None,
    is_final: bool = False,
) -> Hybridization:
    """The bath with a spectrum that is known from elsewhere, with its `doubt` and perhaps its whole Δ(ω).

    Unless that `is_final`, a smooth factor gives it the bath's Matsubara values, and is in doubt too.
    """
    matched, z = spectrum + 0j, 1j * np.pi / bath.beta * (2 * np.round(1.5 ** np.arange(-2, 12)) + 1)
    if not is_final:
        weights = np.tile(np.eye(bath.size), (len(z), 1, 1)) / (_FOLLOWED * abs(bath.at(z)).max())
        matched = Rescaling(w, z, np.pi / bath.beta)(spectrum, bath.at(z), weights)
    values = retarded(matched) if delta is None else delta + retarded(matched - spectrum)
    errors, doubt = np.zeros((len(w) + 1, 0)), np.pi * (abs(matched - spectrum) + doubt)
    found = replace(bath, on_real_axis=True, shapes=Hats(w), weights=matched, errors=errors, samples=None)
    return replace(found, sampled=(w, values), doubt=lambda x: interpolated(x, w, doubt))

"""The real axis from imaginary-axis data: the smoothest non-negative spectrum, or a few sharp bands.

Such data leave the real axis open, and the fewest poles that fit them are often a few spikes. The fit is
therefore guided along this spectrum. No Matsubara result depends on it beyond the fit's tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from ..numerics.arrays import MARGIN, NOTICEABLE, ROUND_OFF, SIGNIFICANT, SQRT_EPS, TINY, Array
from ..numerics.matrices import imaginary_part, magnitude, pack, real_part, unpack
from .hybridization import Bands, Hats, Hybridization, sinh_grid, sparse_matsubara

_PRECISION = 1e-5  # a misfit of this size weighs as much as one bend of the spectrum
_FINEST = 1e-7  # the same for results; a still smaller one hardly sharpens a band edge
_STEP = 0.08  # of the nodes, in asinh(ω / 2T)
# The number of bands and the terms of each, as in `Bands`, by ascending number of parameters
_MODELS = (1, 1), (1, 0), (1, 4), (2, 1), (2, 0), (3, 1), (3, 0), (2, 3)
_SURPLUS = 1e5  # the least size, over its error, of the first feature that is not spent on a parameter
_STAGES = 3e-2, 1e-3, 1e-5, 1e-7  # the faintest feature that counts in full, over the strongest
_PROMISING = 1e-2  # the relative misfit after one stage at which the next is worth while
_STOP = {"ftol": 1e-3, "xtol": ROUND_OFF, "gtol": None, "max_nfev": 40}  # when a stage ends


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

    It is `on_real_axis` if they leave nothing open.
    """
    if bath.on_real_axis:
        return bath
    omega = sparse_matsubara(bath.beta, 100 * extent)
    smooth = continued(bath, omega, extent, 1e-3, _FINEST)
    return smooth and (_sharp_bands(bath, omega, smooth) or smooth)


def left_open(bath: Hybridization, guess: Callable[[Array], Array], w: Array) -> Array:
    """By how much the elements of Δ(ω) may differ from a `guess` at it that agrees with the bath's data.

    Imaginary-axis data resolve the spectrum to a share of the frequency that falls with the logarithm of
    their precision. What bends on that scale may in truth be sharp, as band edges are. The two factors cover
    95% of the frequencies of flat, gapped and three-peaked bands to within twice the result.
    """
    if bath.on_real_axis:
        return np.zeros((len(w), bath.size, bath.size))
    z = bath.probes()[:3]
    precision = np.clip(bath.uncertainty(z).max() / magnitude(bath.at(z)).max(), _FINEST, 0.1)
    resolution = 3.2j * np.hypot(w, np.pi / bath.beta) / -np.log(precision)
    on_axis = guess(w + SQRT_EPS * resolution)
    bend = on_axis - 2 * guess(w + resolution) + guess(w + 2 * resolution)
    # Far outside the bands Re Δ bends too, but is known well.
    return np.asarray(2 * np.minimum(abs(bend), abs(imaginary_part(bend)) + 2 * abs(imaginary_part(on_axis))))


def _orbital_structure(kernel: Array, data: Array, u: Array) -> Array:
    """The matrices by which the mean spectrum is multiplied at each node, varying as little as they can."""
    size = data.shape[1]
    if size == 1:
        return np.ones((len(u), 1, 1))
    design = np.vstack([kernel, np.diff(np.eye(len(u)), axis=0) / np.sqrt(np.diff(u))[:, None]])
    wanted = np.vstack([data.reshape(len(data), -1), np.zeros((len(u) - 1, size**2))])
    return np.linalg.lstsq(design, wanted, rcond=None)[0].reshape(-1, size, size)


def _sharp_bands(bath: Hybridization, omega: Array, smooth: Hybridization) -> Hybridization | None:
    """The bath on the real axis, if its values at `omega` are those of bands. `smooth` continues them.

    No smooth or rational continuation finds a sharp edge. But a band has few parameters, and precise data fix
    many more numbers than that. Bands are believed if they give the surplus numbers too, to many digits.
    """
    assert isinstance(smooth.shapes, Hats)
    z, nodes = 1j * omega, smooth.shapes.nodes
    delta, mass = bath.at(z), np.einsum("kii->k", smooth.weights).real * np.gradient(nodes)
    error = np.tile(MARGIN * ROUND_OFF * magnitude(delta).max() + bath.uncertainty(z), 2)[:, None]
    data = np.vstack([pack(real_part(delta)), pack(imaginary_part(delta))]) / error

    def in_errors(values: Array) -> Array:
        return np.asarray(np.vstack([values.real, values.imag]) / error)

    # What the data can tell of spectra like this one: independent features, and their size over their error.
    kernel = in_errors(np.sqrt(mass * mass.sum()) / (z[:, None] - nodes))
    features, sizes, _ = np.linalg.svd(kernel, full_matrices=False)
    unit = float(mass @ abs(nodes) / mass.sum())

    def solved(x: Array, terms: int, metric: Array) -> tuple[Bands, Array, Array]:
        """The best weights, and the misfit, for the centres and the logarithms of the widths in `x`."""
        shapes = Bands(unit * x[::2], unit * np.exp(x[1::2].clip(-20, 20)), terms)
        design = metric @ in_errors(np.column_stack([shapes(z), np.ones(len(z))]))
        lengths, wanted = np.linalg.norm(design, axis=0), metric @ data
        weights = np.linalg.lstsq(design / lengths, wanted, rcond=None)[0] / lengths[:, None]
        return shapes, weights[:-1], (design @ weights - wanted).ravel()

    def misfit(x: Array, terms: int, metric: Array) -> Array:
        return solved(x, terms, metric)[2]

    def search(x: Array, terms: int) -> Hybridization | None:
        """Fit the bands in stages, each of which gives fainter features of the data their full weight."""
        for faintest in (*(share * sizes[0] for share in _STAGES if share * sizes[0] > 30), sizes[0]):
            metric = (features / np.hypot(sizes, faintest)).T
            best = scipy.optimize.least_squares(misfit, x, "3-point", args=(terms, metric), **_STOP)
            x, noise = best.x, 3 * data.size**0.5 / faintest
            if np.linalg.norm(best.fun) > _PROMISING * np.linalg.norm(metric @ data) + noise:
                return None
        shapes, weights, left = solved(x, terms, np.eye(len(data)))
        errors = np.zeros((len(weights) + 1, 0))
        found = replace(smooth, on_real_axis=True, shapes=shapes, weights=unpack(weights), errors=errors)
        return found if abs(left).max() < 5 and _is_causal(found, shapes) else None

    for count, terms in _MODELS:
        if sizes[count * (2 + max(terms, 1)) + 1 :].max(initial=0) < _SURPLUS:
            break
        for start in _starts(nodes / unit, mass, count):
            if found := search(start, terms):
                return found
    return None


def _starts(nodes: Array, mass: Array, count: int) -> Iterator[Array]:
    """Bands with the mean and the variance of parts of a spectrum: equally heavy ones, then clusters."""

    def bands(shares: Array) -> Array:
        weights = mass * shares + TINY
        mean = weights @ nodes / weights.sum(axis=1)
        variance = (weights * (nodes - mean[:, None]) ** 2).sum(axis=1) / weights.sum(axis=1)
        return np.column_stack([mean, np.log(4 * variance) / 2]).ravel()

    part = np.minimum(count * (np.cumsum(mass) - mass / 2) // mass.sum(), count - 1)
    shares = part == np.arange(count)[:, None]
    yield bands(shares)
    if count > 1:
        for _ in range(30):  # a mixture of Gaussians
            mean, width = bands(shares).reshape(-1, 2).T[:, :, None]
            odds = np.log(shares @ mass + TINY)[:, None] - width - 2 * ((nodes - mean) / np.exp(width)) ** 2
            shares = scipy.special.softmax(odds, axis=0)
        yield bands(shares)


def _is_causal(bath: Hybridization, shapes: Bands) -> bool:
    w = shapes.centres + shapes.half_widths * np.polynomial.chebyshev.chebpts1(40)[:, None]
    spectrum = np.linalg.eigvalsh(-imaginary_part(bath.retarded(w.ravel())))
    return bool(spectrum.min() > -NOTICEABLE * spectrum.max())

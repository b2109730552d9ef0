"""Recognize data on the imaginary axis that are a few bands with sharp edges, to within their own error.

No smooth continuation finds a sharp edge, and no rational one. But a band has few parameters, and precise
data fix many more numbers than that. Bands are believed if they give the surplus numbers too, to many digits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from ...numerics.arrays import Array
from ...numerics.matrices import imaginary_part, magnitude, pack, real_part, unpack
from ..hybridization import Hybridization
from ..precision import MARGIN, NOTICEABLE, ROUNDOFF, TINY
from ..shapes import Bands, Hats

# The number of bands and the terms of each, as in `Bands`, by ascending number of parameters
_MODELS = (1, 1), (1, 0), (1, 4), (2, 1), (2, 0), (3, 1), (3, 0), (2, 3)
_SURPLUS = 1e5  # the least size, over its error, of the first feature that is not spent on a parameter
_STAGES = 3e-2, 1e-3, 1e-5, 1e-7  # the faintest feature that counts in full, over the strongest
_PROMISING = 1e-2  # the relative misfit after one stage at which the next is worth while
_STOP = {"ftol": 1e-3, "xtol": ROUNDOFF, "gtol": None, "max_nfev": 40}  # when a stage ends


def sharp_bands(bath: Hybridization, omega: Array, smooth: Hybridization) -> Hybridization | None:
    """The bath on the real axis, if its values at `omega` are those of bands. `smooth` continues them."""
    assert isinstance(smooth.shapes, Hats)
    z, nodes = 1j * omega, smooth.shapes.nodes
    delta, mass = bath.at(z), np.einsum("kii->k", smooth.weights).real * np.gradient(nodes)
    error = np.tile(MARGIN * ROUNDOFF * magnitude(delta).max() + bath.uncertainty(z), 2)[:, None]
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

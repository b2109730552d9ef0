"""Imaginary-axis data as a few sharp bands, or as a few resonances.

No smooth continuation finds a sharp edge or a narrow peak. But such a model has few parameters, and precise
data fix many more numbers than that. It is believed if it gives the surplus numbers too, to many digits.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from ..numerics.arrays import MARGIN, NOTICEABLE, ROUND_OFF, TINY, Array
from ..numerics.matrices import imaginary_part, magnitude, pack, real_part, unpack
from .hybridization import Bands, Hats, Hybridization, Resonances

# The number of bands and the terms of each, as in `Bands`, by ascending number of parameters
_MODELS = (1, 1), (1, 0), (1, 4), (2, 1), (2, 0), (3, 1), (3, 0), (2, 3)
_SURPLUS = 1e5  # the least size, over its error, of the first feature that is not spent on a parameter
_STAGES = 3e-2, 1e-3, 1e-5, 1e-7  # the faintest feature that counts in full, over the strongest
_PROMISING = 1e-2  # the relative misfit after one stage at which the next is worth while
_STOP = {"ftol": 1e-3, "xtol": ROUND_OFF, "gtol": None, "max_nfev": 40}  # when a stage ends
_RIPPLE = 1e-2  # the negative part that a rational function may leave beside an edge, over its largest value


class Evidence:
    """What the values of a bath at the frequencies `omega` can tell of spectra like the `smooth` one."""

    def __init__(self, bath: Hybridization, omega: Array, smooth: Hybridization) -> None:
        assert isinstance(smooth.shapes, Hats)
        self._smooth, self._z, self._nodes = smooth, 1j * omega, smooth.shapes.nodes
        self._delta = delta = bath.at(self._z)
        self._mass = mass = np.einsum("kii->k", smooth.weights).real.clip(0) * np.gradient(self._nodes)
        self._error = np.tile(MARGIN * ROUND_OFF * magnitude(delta).max() + bath.uncertainty(self._z), 2)
        self._data = np.vstack([pack(real_part(delta)), pack(imaginary_part(delta))]) / self._error[:, None]
        # The independent features of the data, and their size over their error.
        kernel = self._in_errors(np.sqrt(mass * mass.sum()) / (self._z[:, None] - self._nodes))
        self._features, self._sizes, _ = np.linalg.svd(kernel, full_matrices=False)

    def _in_errors(self, values: Array) -> Array:
        return np.asarray(np.vstack([values.real, values.imag]) / self._error[:, None])

    def _has_surplus(self, n_parameters: int) -> bool:
        return bool(self._sizes[n_parameters + 1 :].max(initial=0) >= _SURPLUS)

    def _solved(self, shapes: Bands | Resonances, metric: Array) -> tuple[Array, Array]:
        """The best weights, and the misfit."""
        design = metric @ self._in_errors(np.column_stack([shapes(self._z), np.ones(len(self._z))]))
        lengths, wanted = np.linalg.norm(design, axis=0), metric @ self._data
        weights = np.linalg.lstsq(design / lengths, wanted, rcond=None)[0] / lengths[:, None]
        return weights[:-1], (design @ weights - wanted).ravel()

    def _model(self, shapes: Bands | Resonances, w: Array, ripple: float) -> tuple[Hybridization, bool]:
        """The best bath of these shapes, and whether it gives the data and has a positive spectrum at `w`."""
        weights, misfit = self._solved(shapes, np.eye(len(self._data)))
        errors = np.zeros((len(weights) + 1, 0))
        found = replace(self._smooth, shapes=shapes, weights=unpack(weights), errors=errors)
        spectrum = np.linalg.eigvalsh(-imaginary_part(found.retarded(w.ravel())))
        return found, bool(abs(misfit).max() < 5 and spectrum.min() > -ripple * spectrum.max())

    def resonances(self) -> tuple[Hybridization, bool, bool]:
        """The function with the fewest poles, whether it is a bath with these data, and if they prove it.

        The poles are those of the AAA algorithm for the trace, without any above the real axis. Each further
        pole fits any bath better, and a warm one by much. So the proof is one pole that gains far more than
        all others.
        """
        trace = np.einsum("zii->z", self._delta)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of poles that cancel, and of too few points
            found = scipy.interpolate.AAA(self._z, trace, rtol=np.median(self._error) / abs(trace).max())
        poles = found.poles()
        if not len(poles := poles[poles.imag < 0]):
            return self._smooth, False, False
        w = np.append(self._nodes, poles.real + poles.imag * np.linspace(-3, 3, 13)[:, None])
        model, is_valid = self._model(Resonances(poles), w, _RIPPLE)
        errors = found.errors + np.spacing(found.errors[0])
        *_, usual, largest = np.sort(np.append(errors[:-1] / errors[1:], 1))
        return model, is_valid, is_valid and bool(largest >= _SURPLUS * usual)

    def bands(self) -> Hybridization | None:
        unit = float(self._mass @ abs(self._nodes) / self._mass.sum())
        for count, terms in _MODELS:
            if not self._has_surplus(count * (2 + max(terms, 1))):
                break
            for start in _starts(self._nodes / unit, self._mass, count):
                if found := self._searched(start, terms, unit):
                    return found
        return None

    def _searched(self, x: Array, terms: int, unit: float) -> Hybridization | None:
        """Fit the bands in stages, each of which gives fainter features of the data their full weight."""
        sizes, data = self._sizes, self._data

        def bands(x: Array) -> Bands:
            """For the centres and the logarithms of the widths in `x`."""
            return Bands(unit * x[::2], unit * np.exp(x[1::2].clip(-20, 20)), terms)

        def misfit(x: Array, metric: Array) -> Array:
            return self._solved(bands(x), metric)[1]

        for faintest in (*(share * sizes[0] for share in _STAGES if share * sizes[0] > 30), sizes[0]):
            metric = (self._features / np.hypot(sizes, faintest)).T
            best = scipy.optimize.least_squares(misfit, x, "3-point", args=(metric,), **_STOP)
            x, noise = best.x, 3 * data.size**0.5 / faintest
            if np.linalg.norm(best.fun) > _PROMISING * np.linalg.norm(metric @ data) + noise:
                return None
        shapes = bands(x)
        weights, left = self._solved(shapes, np.eye(len(data)))
        heights = abs(shapes(self._z)).max(0) * abs(weights).max(1)
        heights = heights.reshape(-1, len(x) // 2).max(0)
        # Where bands overlap, other ones give nearly the same data. Then some change of `x` hardly shows.
        slopes = faintest * best.jac[:, np.repeat(heights > heights.max() / _SURPLUS, 2)]
        if scipy.linalg.svdvals(slopes)[-1] < _SURPLUS * abs(left).max():
            return None
        w = shapes.centres + shapes.half_widths * np.polynomial.chebyshev.chebpts1(40)[:, None]
        model, is_valid = self._model(shapes, w, NOTICEABLE)
        return model if is_valid else None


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

"""From a retarded interaction to the few phonons that have it on the Matsubara axis.

A phonon gives D(iν) = −s Ω²/(ν² + Ω²), where s = 2g²/Ω is the static screening. Every causal D is a sum of
such terms with s ≥ 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.arrays import Array

_MOST_LINES = 6
_POINTS = 60  # frequencies at which D is compared, and at which the search for lines begins
_BINS = 400  # of a continuum
_HIDDEN = 20  # K lines of relative width σ leave a relative misfit of about σ²ᴷ over this
_WORST = 3  # times the tolerance: a misfit that no causal interaction has
_SIGN = (
    "D0 is what screening adds to U, also between a spin-orbital and itself. It is negative at iν = 0, and "
    "vanishes at high frequency."
)


class Retarded(NamedTuple):
    """D(iν) as far as the input gives it, and the same for phonons with s = 1 at any frequencies Ω."""

    values: Array  # [ν, ...]
    of_lines: Callable[[Array], Array]  # [ν, Ω]
    span: tuple[float, float]  # the Ω that it can show
    spectrum: tuple[Array, Array] | None = None  # frequencies and their g²[ω, ...], if it was given

    def along(self, vector: Array) -> "Retarded":
        """One channel of a matrix over the modes."""
        spectrum = self.spectrum and (self.spectrum[0], self.spectrum[1] @ vector @ vector)
        return self._replace(values=self.values @ vector @ vector, spectrum=spectrum)


def _indices(count: int) -> Array:
    return np.unique(np.append(0, np.geomspace(1, count, _POINTS).astype(int)))


def _lines_at(nu: Array) -> Callable[[Array], Array]:
    return lambda frequencies: -1 / (1 + (nu[:, None] / frequencies) ** 2)


def from_bosonic_frequencies(nu: Array, values: Array, beta: float) -> Retarded:
    kept = np.flatnonzero(nu >= 0)
    kept = kept[_indices(len(kept) - 1)] if len(kept) > _POINTS else kept
    return Retarded(values[kept], _lines_at(nu[kept]), (0.1 / beta, nu.max()))


def from_bosonic_times(tau: Array, values: Array, beta: float) -> Retarded:
    """Data and lines go through one and the same quadrature, whose error then cancels."""
    nu = 2 * np.pi / beta * _indices(len(tau) // 2)
    transform = np.exp(1j * np.outer(nu, tau)) * np.convolve(np.diff(tau), [0.5, 0.5])

    def of_lines(frequencies: Array) -> Array:
        waves = np.exp(-np.outer(tau, frequencies)) + np.exp(-np.outer(beta - tau, frequencies))
        return np.asarray(transform.real @ waves * frequencies / (2 * np.expm1(-beta * frequencies)))

    return Retarded(np.tensordot(transform, values, 1), of_lines, (0.1 / beta, nu[-1] / 2))


def from_bosonic_spectrum(w: Array, values: Array, beta: float) -> Retarded:
    """The imaginary part at ω > 0 says everything. The real part only shows whether the input is whole."""
    w, values = w[w >= 0], values[w >= 0]
    if len(w) < 4:
        raise ValueError("Its mesh must cover the positive frequencies.")
    density = -values.imag / np.pi
    if abs(2 * density[0] - density[1] * 2 * w[0] / w[1]).max() > abs(density).max() / 10:
        raise ValueError("Its spectrum does not vanish at ω = 0, so the screening is unbounded.")
    weights = np.einsum("w,w...->w...", np.gradient(w), density)[w > 0]
    positive = w[w > 0]
    screening = np.einsum("w,w...->w...", 2 / positive, weights)
    static = -screening.sum(axis=0)
    if abs(static - values[0].real).max() > 0.05 * abs(static).max():
        raise ValueError(
            f"It is not causal: its spectrum gives {static.flat[0]:.3g} at ω = 0, but it is "
            f"{values[0].real.flat[0]:.3g} there. The mesh must hold the whole spectrum, and resolve it. "
            + _SIGN
        )
    of_lines = _lines_at(2 * np.pi / beta * _indices(max(int(beta * w[-1]), 2)))
    starts = np.arange(0, len(positive), 1 + len(positive) // _BINS)
    centres = np.add.reduceat(positive, starts) / np.diff(starts, append=len(positive))
    spectrum = centres, np.add.reduceat(weights, starts)
    return Retarded(np.tensordot(of_lines(positive), screening, 1), of_lines, (0.1 / beta, w[-1]), spectrum)


def lines(given: Retarded, tolerance: float) -> tuple[Array, Array, tuple[Array, Array]]:
    """The Ω and the g² of the fewest phonons for one channel, and the signed spectrum that they miss."""
    grid = np.geomspace(*given.span, _POINTS)
    weights = scipy.optimize.nnls(given.of_lines(grid), given.values.real, maxiter=100 * _POINTS)[0]
    misfit = abs(given.values).max()
    for count in range(1, 1 + _MOST_LINES * weights.any()):
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
        start = np.log([grid[places] * (1 + np.arange(count) / 10), np.full(count, weights.sum() / count)])
        lowest = np.repeat([np.log(given.span[0] / 2), -np.inf], count)
        highest = np.repeat([np.log(4 * given.span[1]), np.inf], count)

        def residual(logarithms: Array) -> Array:
            frequencies, screening = np.exp(logarithms).reshape(2, -1)
            return np.asarray((given.of_lines(frequencies) @ screening - given.values.real) / tolerance)

        best = scipy.optimize.least_squares(residual, start.ravel(), bounds=(lowest, highest))
        if (misfit := tolerance * abs(best.fun).max() + abs(given.values.imag).max()) <= tolerance:
            break
    if misfit > _WORST * tolerance or not weights.any():
        raise ValueError(
            f"It is not causal, or too noisy for this accuracy: at a Matsubara frequency it is {misfit:.2g} "
            f"from the nearest causal interaction, and {_WORST * tolerance:.2g} is allowed. {_SIGN}"
        )
    frequencies, screening = np.exp(best.x).reshape(2, -1)
    squares = frequencies * screening / 2
    if given.spectrum:
        w, true = given.spectrum
    else:  # the lines may be as wide as the misfit leaves open
        width = (_HIDDEN * misfit / screening.sum()) ** (1 / (2 * count))
        x, shares = np.polynomial.hermite_e.hermegauss(_POINTS // 2)
        w = np.outer(frequencies, np.exp(width * x / 2)).ravel()
        true = np.outer(squares, shares / shares.sum()).ravel()
    return frequencies, squares, (np.append(w, frequencies), np.append(true, -squares))

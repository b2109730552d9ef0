"""Self-consistency at each real frequency by itself, for the edges of Mott bands.

In an insulator Σ(ω) echoes Δ(ω), and at a band edge the loop returns a change of Δ(ω) undiminished. Iterating
would take hundreds of solves to sharpen an edge, and no measure on the imaginary axis would see it move. The
solver measures the echo, so the way that is left can be gone without solving again. The result gets the sharp
edge, and the next bath a slightly rounded one, which a fit can follow.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ..lattice.shells import Shells
from ..model import Scales
from ..numerics.arrays import Array
from ..numerics.hilbert import retarded
from ..spectra.echoes import ECHO_ERROR
from ..spectra.self_energy import nearest_causal
from .cell import Blocks
from .impurity_step import Solved

_STEPS = 2.0 ** np.arange(12)  # each does the work of so many iterations
_FAINT, _LOUD = 0.2, 0.6  # the shares of a change that come back where this begins to act, and acts in full
_RESOLUTION = 0.004  # in half bandwidths; the place of an edge is known hardly better
_ROUNDING = 0.015  # of the next bath, likewise


class BandEdges:
    """Σ(ω), its error and Δ(ω) as a run hands them out. Without an echo from the solver they are its own.

    Only a paramagnet of one orbital is treated so. The error is NaN unless the run `has_errors`.
    """

    def __init__(self, solved: Solved, accuracy: float, has_errors: bool) -> None:
        self._sums, self._mu, sums = solved.sums, solved.mu, solved.sums
        self.sigma: Callable[[Array], Blocks] = solved.self_energy
        self.sigma_w = self.solver_sigma_w = solved.self_energy(sums.w)
        unknown = [np.nan * sigma.real for sigma in self.sigma_w]
        self.sigma_w_error = solved.self_energy_error() if has_errors else unknown
        self.delta_w, self.sigma_iw = solved.delta_w, solved.sigma_iw
        self.share: Array | float = 0.0  # of each frequency's mixing that is left to `step`
        self.step: Array | float = 0.0  # from the bath to the next one
        is_one_band = [x.shape[1] for x in self.sigma_w] == [1] and not isinstance(sums.model.lattice, Shells)
        if has_errors and is_one_band and (echo := solved.solutions[0].echo(sums.w)):
            self._sharpen(solved, accuracy, *echo)

    def _sharpen(self, solved: Solved, accuracy: float, static: float, response: Array) -> None:
        sums, functions = self._sums, (self.sigma_w, self.sigma_w_error, self.delta_w)
        sigma_w, error_w, delta_w = (function[0].ravel().copy() for function in functions)
        self._static, self._dynamic, self._response = static, sigma_w - static, response
        self._where = np.flatnonzero(response)
        least = max(_RESOLUTION * sums.scale, sums.spacing * (not sums.model.lattice.is_smooth))
        comes_back = abs(_slope(self._lattice(least), np.zeros(len(self._where)), sums.spacing))
        self.share = shares = np.zeros(len(sums.w))
        shares[self._where] = ((comes_back - _FAINT) / (_LOUD - _FAINT)).clip(0, 1)
        self._where = where = np.flatnonzero(shares)
        if not len(where):
            return
        # As in `SelfConsistency.bath`, two dampings make a kernel without long tails.
        damped = self._settled(least)
        change = shares[where] * (2 * damped - self._settled(2 * least))
        sigma = self._sigma(change)
        # An error of Σ is amplified as any other change is.
        error = error_w[where] + ECHO_ERROR * abs(sigma - sigma_w[where])
        if np.isfinite(error).all():
            further = shares[where] * (self._settled(least + error) - damped)
            error_w[where] = error + abs(self._sigma(change + further) - sigma)
        bath, moved = -delta_w.imag / np.pi, np.zeros(len(sums.w), complex)
        moved[where] = response[where] * change
        delta_w[where] += change
        width = _ROUNDING * sums.scale / sums.spacing
        self.step = scipy.ndimage.gaussian_filter1d(-delta_w.imag / np.pi, width) - bath
        # Frequency by frequency nothing stays analytic. So Δ and Σ keep their values away from the real axis.
        sharp, given = ([x[:, None, None]] for x in (-delta_w.imag / np.pi, bath))
        (sharp_bath,) = sums.contour.rescaled(sums.physical(sharp), sums.contour.transform(given))
        scales = Scales(1 / sums.model.beta, 0.0, sums.scale, sums.scale, (sums.w[0], sums.w[-1]), 0.0)

        def own(z: Array) -> Array:
            return solved.self_energy(z)[0]

        def sharpened(w: Array) -> Array:
            """It is 1/(Σ − Σ_H) that has `moved` smoothly. In a gap, Σ has a pole narrower than a step."""
            dynamic = own(w) - static
            return np.asarray(static + dynamic / (1 + dynamic * np.interp(w, sums.w, moved)[:, None, None]))

        causal = nearest_causal(sharpened, own, scales, accuracy)
        self.sigma = lambda z: [causal(z + 0j)]
        self.sigma_w, self.sigma_iw = self.sigma(sums.w), self.sigma(sums.iw)
        self.sigma_w_error, self.delta_w = [error_w[:, None, None]], [retarded(sharp_bath)]

    def _sigma(self, change: Array) -> Array:
        """Σ(ω) after this change of Δ(ω)."""
        dynamic = self._dynamic[self._where]
        sigma = self._static + dynamic / (1 + dynamic * self._response[self._where] * change)
        return np.asarray(sigma.real - 1j * abs(sigma.imag))

    def _lattice(self, damping: Array | float) -> Callable[[Array], Array]:
        """The Δ that comes back for a change of the impurity's, if −Im Σ is larger by `damping`."""
        sums, z = self._sums, self._sums.w[self._where] + 1j * damping
        return lambda change: sums.hybridization(z, self._mu, [self._sigma(change)[:, None, None]])[0].ravel()

    def _settled(self, damping: Array | float) -> Array:
        """The change of Δ up to the fixed point, by implicit steps, which keep to the causal one."""
        returned, delta = self._lattice(damping), self.delta_w[0][self._where, 0, 0]
        change = np.zeros(len(delta), complex)
        for length in _STEPS:
            slope = _slope(returned, change, self._sums.spacing)
            slope /= np.maximum(abs(slope), 1)
            change += (returned(change) - delta - change) / (1 / length + 1 - slope)
            change -= 1j * (delta + change).imag.clip(0)
        return change


def _slope(function: Callable[[Array], Array], x: Array, spacing: float) -> Array:
    nudge = -1e-3j * spacing
    return np.asarray((function(x + nudge) - function(x)) / nudge)

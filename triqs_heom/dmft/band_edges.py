"""Self-consistency at each real frequency by itself, for the edges of Mott bands.

In an insulator Σ(ω) echoes Δ(ω), and at a band edge the loop returns a change of Δ(ω) undiminished. Iterating
would take hundreds of solves to sharpen an edge, and no measure on the imaginary axis would see it move. The
solver measures the echo, so the way that is left can be gone without solving again. The result gets the sharp
edge, and the next bath a slightly rounded one, which a fit can follow.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ..numerics.arrays import Array
from ..numerics.hilbert import retarded
from .impurity_step import ImpuritySolution
from .self_consistency import SelfConsistency, causal_zeta

_STEPS = 2.0 ** np.arange(12)  # each does the work of so many iterations
_FAINT, _LOUD = 0.2, 0.6  # the shares of a change that come back where this begins to act, and acts in full
_RESOLUTION = 0.004  # in half bandwidths; the place of an edge is known hardly better
_ROUNDING = 0.015  # of the next bath, likewise
_DOUBT = 0.1  # the relative error of the echo


class BandEdges:
    """After the impurity was solved in `bath` at `mu`. Without `solution.echo` nothing is changed."""

    def __init__(self, sums: SelfConsistency, solution: ImpuritySolution, bath: Array, mu: float) -> None:
        self._sums, self._solution, self._mu = sums, solution, mu
        self.sigma_w, self.sigma_w_error = solution.sigma_w.copy(), solution.sigma_w_error.real.copy()
        self.delta_w = retarded(bath)
        self.share = np.zeros((len(sums.w), 1, 1))  # of each frequency's mixing that is left to `step`
        self.step = np.zeros(bath.shape)  # from `bath` to the next one
        if solution.echo is None or sums.model.afm:
            return
        self._where = np.flatnonzero(solution.echo[1])
        least = max(_RESOLUTION * sums.lattice.scale, sums.spacing * (not sums.lattice.is_smooth))
        comes_back = abs(_slope(self._lattice(least), np.zeros(len(self._where)), sums.spacing))
        self.share[self._where, 0, 0] = ((comes_back - _FAINT) / (_LOUD - _FAINT)).clip(0, 1)
        self._where = where = np.flatnonzero(self.share)
        if not len(where):
            return
        share, here = self.share[where, 0, 0], np.s_[:, where, 0, 0]
        # As in `SelfConsistency.bath`, two dampings make a kernel without long tails.
        damped = self._settled(least)
        change = share * (2 * damped - self._settled(2 * least))
        sigma = self._sigma(change)
        # An error of Σ is amplified as any other change is.
        error = self.sigma_w_error[here][0] + _DOUBT * abs(sigma - self.sigma_w[here][0])
        if np.isfinite(error).all():
            further = share * (self._settled(least + error) - damped)
            self.sigma_w_error[here] = error + abs(self._sigma(change + further) - sigma)
        self.sigma_w[here] = sigma.real - 1j * abs(sigma.imag)
        self.delta_w[here] += change
        width = _ROUNDING * sums.lattice.scale / sums.spacing
        self.step = scipy.ndimage.gaussian_filter1d(-self.delta_w.imag / np.pi, width, axis=1) - bath.real

    def _sigma(self, change: Array) -> Array:
        """For a change of Δ."""
        assert self._solution.echo is not None
        static, response = self._solution.echo
        dynamic = self._solution.sigma_w[0, self._where, 0, 0] - static
        return np.asarray(static + dynamic / (1 + dynamic * response[self._where] * change))

    def _lattice(self, damping: Array | float) -> Callable[[Array], Array]:
        """The Δ that comes back for a change of the impurity's, if −Im Σ is larger by `damping`."""
        sums = self._sums

        def returned(change: Array) -> Array:
            sigma = (self._sigma(change) - 1j * damping)[:, None, None]
            zeta = causal_zeta(sums.w[self._where] + self._mu, sigma, sums.lattice.scale)
            return sums.hybridization(zeta[None])[0, :, 0, 0]

        return returned

    def _settled(self, damping: Array | float) -> Array:
        """The change of Δ up to the fixed point, by implicit steps, which keep to the causal one."""
        returned, delta = self._lattice(damping), self.delta_w[0, self._where, 0, 0]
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

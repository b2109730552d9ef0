"""How far a trial bath is from its target, and how that changes with its poles and amplitudes."""

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, pack, real_part
from . import kernels
from .factors import Factors
from .target import Target, occupation

_SMOOTHNESS = 0.5  # the weight of the curvature of ln A(ω)
_WALL = 10.0  # the weight of the limits on the poles
_NO_SLOPES = np.zeros((0, 0))


class Residuals:
    """The residuals of one trial bath, less `goal`. `level`, the error expected, weighs the regularization.

    They are those of Δ(z), of the distribution function, of the curvature of ln A(ω), and of the walls.
    """

    def __init__(self, target: Target, factors: Factors, level: float, goal: Array | None = None) -> None:
        self.target, self.factors, self.level = target, factors, level
        self.values = self._evaluate(_NO_SLOPES)
        if goal is not None:
            self.values -= goal
        self.cost = float(self.values.dot(self.values))

    def _evaluate(self, slopes: Array) -> Array:
        """The residuals; their derivatives go into `slopes`, if that has rows."""
        target, points, poles = self.target, len(self.target.grid.omega), self.factors.poles
        grid = 2 * target.delta.size
        walls = grid + points * target.size**2 + points - 2
        out = np.empty(walls + 3 * len(poles))
        self._hybridization(out[:grid], slopes[:grid])
        self._spectrum(out[grid:walls], slopes[grid:walls])
        limits = target.narrowest, target.sharpest, target.fastest
        kernels.walls(poles, *limits, _WALL * self.level, out[walls:], slopes[walls:])
        return out

    def _hybridization(self, out: Array, slopes: Array) -> None:
        target, factors = self.target, self.factors
        misfit = (factors.hybridization(target.z) - target.delta) * target.weight[:, None, None]
        out[:] = np.append(misfit.real, misfit.imag)
        if len(slopes):
            change = factors.hybridization_slopes(target.z, target.weight).reshape(misfit.size, -1)
            slopes[: misfit.size], slopes[misfit.size :] = change.real, change.imag

    def _spectrum(self, out: Array, slopes: Array) -> None:
        grid, poles, identity = self.target.grid, self.factors.poles, np.eye(self.target.size)
        roots = self.factors.roots(grid.omega)
        self._density, self._inverse, filled = occupation(roots)
        deviation, weight = (
            pack(real_part(filled - grid.fermi[:, None, None] * identity)),
            grid.weight(self._density),
        )
        self._deviation = np.linalg.norm(deviation, axis=1) / len(identity) ** 0.5
        smoothness = _SMOOTHNESS * self.level * grid.smoothness[1:-1]
        out[:] = np.append(weight[:, None] * deviation, smoothness * np.diff(np.log(self._density), 2))
        if not len(slopes):
            return
        # δS changes ln tr A by Re(growth · δS), and A⁻¹A^< by A⁻¹ (δS S† + S δS†) shares.
        fractions, shares = 1 / (grid.omega[:, None] - poles), np.stack([-filled, identity - filled])
        growth = 2 * roots.conj().swapaxes(0, 1)[:, :, None] / self._density[:, None, None, None, None]
        change = np.einsum("zca,szbd->zcdsab", self._inverse, dagger(roots) @ shares)
        change += np.einsum("szdb,szac->zcdsab", self._inverse @ roots, shares).conj()
        packed = ((1 - 1j) * change + (1 + 1j) * change.swapaxes(1, 2)).reshape(
            *deviation.shape, *growth.shape[1:]
        ) / 2
        effects = np.concatenate([packed * weight.reshape(-1, 1, 1, 1, 1, 1), growth[:, None]], axis=1)
        by_amplitude = (effects * fractions[:, None, None, :, None, None]).reshape(*effects.shape[:2], -1)
        by_pole = np.zeros((*effects.shape[:2], len(poles)), complex)
        by_pole[:, -1] = -2 * poles.imag * (fractions + 1 / (poles - 1j))  # a pole acts through tr A alone
        rows = np.concatenate([by_amplitude.real, -by_amplitude.imag, by_pole.real, by_pole.imag], axis=2)
        rows[:, :-1] += ((grid.tails * self._density)[:, None] * deviation)[:, :, None] * rows[:, -1:]
        slopes[: deviation.size] = rows[:, :-1].reshape(deviation.size, -1)
        slopes[deviation.size :] = smoothness[:, None] * np.diff(rows[:, -1], 2, axis=0)

    def slopes(self) -> Array:
        """The transposed Jacobian."""
        slopes = np.zeros((len(self.values), self.factors.n_parameters))
        self._evaluate(slopes)
        return slopes.T

    def forms(self) -> Array:
        """The metric and the stiffness, as quadratic forms in the step.

        The metric is the mean squared relative change of S on the grid, and that of the poles. The stiffness
        is the curvature that Gauss–Newton misses where S^> or S^< should vanish, and the error is |S|².
        """
        grid, poles, count = self.target.grid, self.factors.poles, self.factors.n_parameters
        forms, fractions = np.zeros((2, count, count)), np.empty((len(poles), len(grid.omega)), complex)
        kernels.forms(poles, grid.table, self._inverse, self._density, self._deviation, fractions, forms)
        return forms


class ScalarResiduals(Residuals):
    """The same for one orbital, in compiled loops."""

    @property
    def _inverse(self) -> Array:  # type: ignore[override]
        return np.reciprocal(self._density, dtype=complex).reshape(-1, 1, 1)

    def _hybridization(self, out: Array, slopes: Array) -> None:
        target, poles, amplitudes = self.target, self.factors.poles, self.factors.amplitudes
        work = np.empty((len(poles) + 5, len(poles)), complex)
        kernels.scalar_hybridization(
            poles, amplitudes, target.z, target.delta, target.weight, work, out, slopes
        )

    def _spectrum(self, out: Array, slopes: Array) -> None:
        grid, poles, amplitudes = self.target.grid, self.factors.poles, self.factors.amplitudes
        work = np.empty((2, len(grid.omega)))
        kernels.scalar_spectrum(poles, amplitudes, grid.table, _SMOOTHNESS * self.level, work, out, slopes)
        self._density, self._deviation = work[0], work[1]


def residuals_of(target: Target, factors: Factors, level: float, goal: Array | None = None) -> Residuals:
    return (ScalarResiduals if target.size == 1 else Residuals)(target, factors, level, goal)

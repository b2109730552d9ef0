"""How far a trial bath is from its target, and how that changes with its poles and amplitudes."""

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import dagger, pack, real_part
from . import kernels
from .factors import Factors
from .target import Target, occupation

_SMOOTHNESS = 0.5  # the weight of the curvature of ln A(ω)
_WALL = 10.0  # the weight of the limits on the poles
_NO_SLOPES = np.zeros((0, 0), complex)


class Residuals:
    """The residuals of one trial bath, less `goal`.

    They are the errors of Δ(z) and of the distribution function, and a regularization: the curvature of
    ln A(ω), and by how much the poles pass their limits. Its weight `penalty` is about the error expected.
    """

    def __init__(self, target: Target, factors: Factors, penalty: float, goal: Array | None = None) -> None:
        self.target, self.factors, self.penalty = target, factors, penalty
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
        self._hybridization(out[:grid].view(complex), slopes[:grid])
        self._spectrum(out[grid:walls], slopes[grid:walls])
        limits = target.narrowest, target.sharpest, target.fastest
        kernels.walls(poles, *limits, _WALL * self.penalty, out[walls:], slopes[walls:])
        return out

    def _hybridization(self, out: Array, slopes: Array) -> None:
        target, weight = self.target, self.target.weight[:, None, None]
        out[:] = ((self.factors.hybridization(target.z) - target.delta) * weight).ravel()
        if len(slopes):
            changes = self.factors.hybridization_slopes(target.z)
            own, other = ((weight[..., None] * x).reshape(len(out), -1) for x in changes)
            slopes[::2], slopes[1::2] = own.conj() + other, 1j * (own.conj() - other)

    def _spectrum(self, out: Array, slopes: Array) -> None:
        grid, poles, identity = self.target.grid, self.factors.poles, np.eye(self.target.size)
        roots = self.factors.roots(grid.omega)
        self._density, self._inverse, filled = occupation(roots)
        deviation = pack(real_part(filled - grid.fermi[:, None, None] * identity))
        weight = grid.weight(self._density)
        self._deviation = np.linalg.norm(deviation, axis=1) / len(identity) ** 0.5
        smoothness = _SMOOTHNESS * self.penalty * grid.smoothness[1:-1]
        out[:] = np.append(weight[:, None] * deviation, smoothness * np.diff(np.log(self._density), 2))
        if not len(slopes):
            return
        # δS changes ln tr A by Re(growth · δS), and A⁻¹A^< by A⁻¹ (δS S† + S δS†) shares.
        fractions, shares = 1 / (grid.omega[:, None] - poles), np.stack([-filled, identity - filled])
        growth = 2 * roots.conj().swapaxes(0, 1)[:, :, None] / self._density[:, None, None, None, None]
        change = np.einsum("zca,szbd->zcdsab", self._inverse, dagger(roots) @ shares)
        change += np.einsum("szdb,szac->zcdsab", self._inverse @ roots, shares).conj()
        packed = ((1 - 1j) * change + (1 + 1j) * change.swapaxes(1, 2)) / 2
        packed = np.einsum("z,z...->z...", weight, packed).reshape(*deviation.shape, *growth.shape[1:])
        effects = np.concatenate([packed, growth[:, None]], axis=1)
        by_amplitude = (effects * fractions[:, None, None, :, None, None]).reshape(*effects.shape[:2], -1)
        by_pole = np.zeros((*effects.shape[:2], len(poles)), complex)
        by_pole[:, -1] = -2 * poles.imag * (fractions + 1 / (poles - 1j))  # a pole acts through tr A alone
        rows = np.concatenate([by_amplitude, by_pole], axis=2).conj()
        rows[:, :-1] += ((grid.tails * self._density)[:, None] * deviation)[:, :, None] * rows[:, -1:]
        slopes[: deviation.size] = rows[:, :-1].reshape(deviation.size, -1)
        slopes[deviation.size :] = smoothness[:, None] * np.diff(rows[:, -1], 2, axis=0)

    def slopes(self) -> Array:
        """The transposed Jacobian."""
        slopes = np.zeros((len(self.values), self.factors.n_parameters))
        self._evaluate(slopes.view(complex))
        return slopes.T

    def forms(self) -> Array:
        """The metric and the stiffness, as quadratic forms in the step.

        The metric is the mean squared relative change of S on the grid, and that of the poles. The stiffness
        is the curvature that Gauss–Newton misses where S^> or S^< should vanish, and the error is |S|².
        """
        grid, poles, count = self.target.grid, self.factors.poles, self.factors.n_parameters
        forms, fractions = np.zeros((2, count, count)), np.empty((len(poles), len(grid.omega)), complex)
        weight, out = grid.weight(self._density), forms.view(complex)
        kernels.forms(poles, grid.table, self._inverse, weight, self._deviation, fractions, out)
        return forms


class ScalarResiduals(Residuals):
    """The same for one orbital, in compiled loops."""

    @property
    def _inverse(self) -> Array:  # type: ignore[override]
        return np.reciprocal(self._density, dtype=complex).reshape(-1, 1, 1)

    def _hybridization(self, out: Array, slopes: Array) -> None:
        target, poles, amplitudes = self.target, self.factors.poles, self.factors.amplitudes[:, :, 0, 0]
        work = np.empty((len(poles) + 5, len(poles)), complex)
        kernels.scalar_hybridization(poles, amplitudes, target.z, target.weight, work, out, slopes)
        out -= target.weight * target.delta.ravel()

    def _spectrum(self, out: Array, slopes: Array) -> None:
        grid, poles, amplitudes = self.target.grid, self.factors.poles, self.factors.amplitudes[:, :, 0, 0]
        work = np.empty((2, len(grid.omega)))
        kernels.scalar_spectrum(poles, amplitudes, grid.table, _SMOOTHNESS * self.penalty, work, out, slopes)
        self._density, self._deviation = work[0], work[1]


def residuals_of(target: Target, factors: Factors, penalty: float, goal: Array | None = None) -> Residuals:
    return (ScalarResiduals if target.size == 1 else Residuals)(target, factors, penalty, goal)

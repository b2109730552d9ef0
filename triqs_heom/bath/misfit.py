"""How far a trial bath is from its target, and how that changes with its poles and amplitudes."""

import numpy as np

from ..arrays import Array
from . import kernels
from .factors import Factors, product
from .target import Target

_SMOOTHNESS = 0.5  # the weight of the curvature of ln A(ω)
_WALL = 10.0  # the weight of the limits on the poles
_NO_SLOPES = np.zeros((0, 0))


class Misfit:
    """The residuals of one trial bath. `level`, the error expected of it, weighs the regularization."""

    def __init__(self, target: Target, factors: Factors, level: float, goal: Array | float = 0.0) -> None:
        self.target, self.factors, self.level = target, factors, level
        grid = target.grid
        self._roots = factors.roots(grid.omega)
        spectrum, self._inverse, self._deviation = grid.occupation(self._roots)
        self._density = np.einsum("zii->z", spectrum).real
        self._weight = grid.weight(self._density)[:, None, None]
        self.residuals = self._stack(
            factors.hybridization(target.z) - target.delta,
            self._weight * self._deviation,
            np.log(self._density),
            self._walls(np.empty(3 * len(factors.poles)), _NO_SLOPES),
        )
        self.residuals -= goal
        self.cost = float(self.residuals @ self.residuals)

    def _stack(self, delta: Array, deviation: Array, log_density: Array, walls: Array) -> Array:
        """Weigh and join the four kinds of residual, or their derivatives along a leading axis."""
        target, lead = self.target, walls.shape[:-1]
        delta = (delta * target.weight[:, None, None]).reshape(*lead, -1)
        deviation = deviation.reshape(*lead, -1)
        curvature = log_density[..., 2:] - 2 * log_density[..., 1:-1] + log_density[..., :-2]
        parts = [delta.real, delta.imag, deviation.real] + ([deviation.imag] if target.size > 1 else [])
        smoothness = _SMOOTHNESS * self.level * target.grid.smoothness[1:-1]
        return np.concatenate([*parts, smoothness * curvature, walls], axis=-1)

    def _walls(self, out: Array, slopes: Array) -> Array:
        target = self.target
        limits = target.narrowest, target.sharpest, target.fastest
        kernels.walls(self.factors.poles, *limits, _WALL * self.level, out, slopes)
        return out

    def slopes(self) -> Array:
        """The transposed Jacobian."""
        factors, grid = self.factors, self.target.grid
        by_amplitude, by_pole = factors.spectrum_slopes(grid.omega, self._roots)
        identity = np.eye(self.target.size)
        filled = self._deviation + grid.fermi[:, None, None] * identity
        shares = np.stack([-filled, identity - filled])[:, None]
        deviation = product(product(self._inverse, by_amplitude), shares).reshape(-1, *filled.shape)
        log_density = np.einsum("...ii->...", by_amplitude).real.reshape(-1, len(filled)) / self._density
        log_density = np.concatenate([log_density, by_pole])
        walls = np.zeros((3 * len(factors.poles), len(log_density)))
        self._walls(np.empty(len(walls)), walls)
        weighted = (log_density * (grid.tails * self._density))[:, :, None, None] * self._deviation
        weighted[: len(deviation)] += self._weight * deviation
        return self._stack(factors.hybridization_slopes(self.target.z), weighted, log_density, walls.T)

    def _on_grid(self) -> tuple[Array, Array, Array]:
        """A⁻¹, and the weight and the size of the error in the distribution function."""
        error = np.linalg.norm(self._deviation, axis=(1, 2)) / self.target.size**0.5
        return np.ascontiguousarray(self._inverse), self._weight[:, 0, 0], error

    def forms(self) -> Array:
        """The metric and the stiffness, as quadratic forms in the step.

        The metric is the mean squared relative change of S on the grid, and that of the poles. The stiffness
        is the curvature that Gauss–Newton misses where S^> or S^< should vanish, and the error is |S|².
        """
        (inverse, weight, error), grid, poles = self._on_grid(), self.target.grid, self.factors.poles
        error = weight * error
        weights = weight * (2 * error + 0.3 * (error @ error / len(error)) ** 0.5) * grid.extremes
        forms = np.zeros((2, *2 * [2 * self.factors.amplitudes.size + 2 * len(poles)]))
        kernels.forms(poles, grid.omega, inverse, weights, np.empty((len(poles), len(error)), complex), forms)
        return forms


class ScalarMisfit(Misfit):
    """The same for one orbital, in compiled loops."""

    def __init__(self, target: Target, factors: Factors, level: float, goal: Array | float = 0.0) -> None:
        self.target, self.factors, self.level = target, factors, level
        self._spectrum = np.empty((2, len(target.grid.omega)))
        self.residuals = self._evaluate(_NO_SLOPES) - goal
        self.cost = float(self.residuals @ self.residuals)

    def _evaluate(self, slopes: Array) -> Array:
        target, poles, amplitudes = self.target, self.factors.poles, self.factors.amplitudes[:, :, 0, 0]
        grid, work = 2 * len(target.z), np.empty((len(poles) + 5, len(poles)), complex)
        walls = grid + 2 * len(target.grid.omega) - 2
        out = np.empty(walls + 3 * len(poles))
        samples = target.z, target.delta[:, 0, 0], target.weight
        kernels.scalar_hybridization(poles, amplitudes, *samples, work, out, slopes)
        kernels.scalar_spectrum(
            poles,
            amplitudes,
            target.grid.table,
            _SMOOTHNESS * self.level,
            self._spectrum,
            out[grid:],
            slopes[grid:],
        )
        self._walls(out[walls:], slopes[walls:])
        return out

    def slopes(self) -> Array:
        slopes = np.zeros((len(self.residuals), 6 * len(self.factors.poles)))
        self._evaluate(slopes)
        return slopes.T

    def _on_grid(self) -> tuple[Array, Array, Array]:
        density, deviation = self._spectrum
        return (1 / density + 0j)[:, None, None], self.target.grid.weight(density), np.abs(deviation)


def misfit_of(target: Target, factors: Factors, level: float, goal: Array | float = 0.0) -> Misfit:
    return (ScalarMisfit if target.size == 1 else Misfit)(target, factors, level, goal)

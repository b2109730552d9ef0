"""Levenberg–Marquardt refinement of the poles and amplitudes of a fit."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ..arrays import Array
from .factors import Factors, product
from .target import Target

_SMOOTHNESS = 0.5  # the weight of the curvature of ln A(ω)
_WALL = 10.0  # the weight of the limits on the poles
_CLOSEST = 0.25  # the least |p − q| / |p − q*| of two poles; below it their residues grow and cancel


class Misfit:
    """The residuals of one trial bath. `level`, the error expected of it, weighs the regularization."""

    def __init__(self, target: Target, factors: Factors, level: float, goal: Array | float = 0.0) -> None:
        self.target, self.factors, self.level = target, factors, level
        grid = target.grid
        self._roots = factors.roots(grid.omega)
        spectrum, self._inverse, self._deviation = grid.occupation(self._roots)
        self._density = np.einsum("zii->z", spectrum).real
        self._weight = grid.weight(self._density)[:, None, None]
        self._walls = _walls(factors.poles, target)
        self.residuals = self._stack(
            factors.hybridization(target.z) - target.delta,
            self._weight * self._deviation,
            np.log(self._density),
            np.maximum(self._walls, 0),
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
        smoothness = _SMOOTHNESS * self.level * target.grid.inside[1:-1] ** 0.25
        return np.concatenate([*parts, smoothness * curvature, _WALL * self.level * walls], axis=-1)

    def slopes(self) -> Array:
        """The transposed Jacobian."""
        factors, grid = self.factors, self.target.grid
        by_amplitude, by_pole = factors.spectrum_slopes(grid.omega, self._roots)
        identity = np.eye(self.target.size)
        filled = self._deviation + grid.fermi[:, None, None] * identity
        shares = np.stack([-filled, identity - filled])[:, None]
        deviation = product(product(self._inverse, by_amplitude), shares).reshape(-1, *filled.shape)
        log_density = np.einsum("...ii->...", by_amplitude).real.reshape(-1, len(filled)) / self._density
        walls = _wall_slopes(factors.poles, self.target) * (self._walls > 0)
        walls = np.concatenate([np.zeros((len(deviation), len(self._walls))), walls])
        log_density = np.concatenate([log_density, by_pole])
        weighted = (log_density * (grid.tails * self._density))[:, :, None, None] * self._deviation
        weighted[: len(deviation)] += self._weight * deviation
        return self._stack(factors.hybridization_slopes(self.target.z), weighted, log_density, walls)

    def _gram(self, weights: Array) -> Array:
        """Σ_ω weights · δS† A⁻¹ δS as a quadratic form in the step; `weights` has a row for each of S^≷."""
        poles, size = self.factors.poles, self.target.size
        fractions = 1 / (self.target.grid.omega[:, None] - poles)
        count = len(poles) * size**2
        form = np.zeros((4 * count + 2 * len(poles),) * 2)
        for first, weight in zip((0, count), weights, strict=True):
            if size == 1:
                gram = (fractions.conj().T * (weight / self._density)) @ fractions
            else:
                left = (fractions.conj().T * weight)[:, None, None] * self._inverse.transpose(1, 2, 0)
                gram = (left @ fractions).transpose(0, 1, 3, 2).reshape(len(poles) * size, -1)
                gram = np.kron(gram, np.eye(size))
            gram.flat[:: count + 1] *= 1 + 1e-9
            real, imag = slice(first, first + count), slice(first + 2 * count, first + 3 * count)
            form[real, real] = form[imag, imag] = gram.real
            form[real, imag], form[imag, real] = -gram.imag, gram.imag
        return form

    def metric(self) -> Array:
        """The squared length of a step: the mean relative change of S on the grid, and of the poles."""
        metric = self._gram(np.full((2, len(self._density)), 1 / len(self._density)))
        moves = np.arange(-2 * len(self.factors.poles), 0)
        metric[moves, moves] = 1
        return metric

    def stiffness(self) -> Array:
        """The curvature that Gauss–Newton misses where S^> or S^< should vanish, and the error is |S|²."""
        fermi, weight = self.target.grid.fermi, self._weight[:, 0, 0]
        error = weight * np.sqrt(np.sum(np.abs(self._deviation) ** 2, axis=(1, 2)) / self.target.size)
        error = 2 * error + 0.3 * np.sqrt(np.mean(error**2))
        return self._gram(weight * error * np.stack([fermi, 1 - fermi]) ** 8)


def _narrowest(poles: Array, target: Target) -> Array:
    return target.narrowest**2 + (target.sharpest * poles.real) ** 2


def _walls(poles: Array, target: Target) -> Array:
    """Positive where a pole is too narrow, too fast, or too close to another."""
    closeness = np.abs((poles[:, None] - poles) / (poles[:, None] - poles.conj()))
    closeness.flat[:: len(poles) + 1] = 1
    crowding = np.maximum(np.log(_CLOSEST / closeness), 0).sum(axis=1)
    narrow = 0.5 * np.log(_narrowest(poles, target) / poles.imag**2)
    return np.concatenate([narrow, np.log(np.abs(poles) / target.fastest), crowding])


def _wall_slopes(poles: Array, target: Target) -> Array:
    count, width = len(poles), -poles.imag
    apart, across = poles[:, None] - poles, poles[:, None] - poles.conj()
    apart.flat[:: count + 1] = across.diagonal()
    close = np.abs(apart) < _CLOSEST * np.abs(across)
    pull = close * (1 / across - 1 / apart)
    # Each wall changes by Re(slope · δp), and δp = width · (shift − i δ ln width).
    narrow = target.sharpest**2 * poles.real / _narrowest(poles, target) - 1j / width
    slopes = (
        np.hstack([np.diag(narrow), np.diag(1 / poles), pull + np.diag(pull.sum(axis=1))]) * width[:, None]
    )
    return np.concatenate([slopes.real, slopes.imag])


def normal_equations(misfit: Misfit, directions: Array | None) -> tuple[Array, Array, Array]:
    """The transposed Jacobian, the Gauss–Newton matrix and the metric, within the given directions."""
    slopes, metric, stiffness = misfit.slopes(), misfit.metric(), misfit.stiffness()
    if directions is not None:
        slopes = directions.T @ slopes
        metric, stiffness = directions.T @ np.stack([metric, stiffness]) @ directions
    return slopes, slopes @ slopes.T + stiffness, metric


def promise(target: Target, factors: Factors, level: float) -> float:
    """The cost that one cautious step would reach if the problem were linear."""
    misfit = Misfit(target, factors, level)
    slopes, curvature, metric = normal_equations(misfit, factors.free_directions())
    gradient = slopes @ misfit.residuals
    cholesky, failed = dpotrf(curvature + 3 * misfit.cost * metric)
    return misfit.cost if failed else misfit.cost - float(gradient @ dpotrs(cholesky, gradient)[0])


def refine(
    target: Target, factors: Factors, level: float, steps: int, gain: float, goal: Array | float = 0.0
) -> Factors:
    """Bring the residuals towards `goal`, until three steps running gain less than the fraction `gain`."""
    directions = factors.free_directions()
    best = Misfit(target, factors, level, goal)
    least = float(np.sum(np.square(goal)))  # keeps a fit with a goal from sliding along its valley
    damping, idle = 3 * (best.cost + least), 0

    def attempt(step: Array) -> Misfit | None:
        step = step if directions is None else directions @ step
        if not np.abs(step[-2 * len(factors.poles) :]).max() < 1.5:
            return None
        return Misfit(target, best.factors.moved(step), level, goal)

    for _ in range(steps if best.cost > 1e-20 * least else 0):
        slopes, curvature, metric = normal_equations(best, directions)
        gradient = slopes @ best.residuals
        for _ in range(12):
            cholesky, failed = dpotrf(curvature + damping * metric)
            step = -dpotrs(cholesky, gradient)[0]
            trial = None if failed else attempt(step)
            expected = -float(step @ (2 * gradient + curvature @ step))
            total = step
            for _ in range(3):
                if trial is None or best.cost - trial.cost > 0.7 * expected:
                    break
                # The valleys are curved: cancel what the step did beyond first order.
                bend = trial.residuals - best.residuals - total @ slopes
                total = step - dpotrs(cholesky, slopes @ bend)[0]
                second = attempt(total)
                if second is None or second.cost > trial.cost:
                    break
                trial = second
            if trial is not None and trial.cost < best.cost:
                break
            damping *= 4
        else:
            break
        achieved = best.cost - trial.cost
        damping *= 0.3 if achieved > 0.6 * expected else 1.0 if achieved > 0.25 * expected else 2.0
        damping = max(damping, 1e-3 * trial.cost, 3 * least)
        idle = idle + 1 if achieved < gain * best.cost else 0
        best = trial
        if idle == 3:
            break
    return best.factors.symmetrized()

"""The search for the fewest poles: add one where it promises most, and refine by Levenberg–Marquardt."""

from itertools import zip_longest

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...numerics.arrays import EPSILON, SQRT_EPS, Array
from ...numerics.matrices import dagger, imaginary_part, magnitude, pack, real_part
from ...runtime.deadline import check_deadline, is_late
from ..exponentials import MOST_POLES, Goal
from . import kernels
from .factors import NO_SLOPES, Factors
from .target import Stage, Target, occupation

_SMOOTHNESS = 0.5  # the weight of the curvature of ln A(ω)
_WALL = 10.0  # the weight of the limits on the poles
_OPERATIONS = 2 * 10**9  # between two looks at the clock, which is about a twentieth of a second
_MOST_STEPS, _MOST_ATTEMPTS = 40, 12  # of a refinement, and at one step with ever more damping
_ROUGH_GAIN, _FINAL_GAIN = 4e-2, 5e-3  # a step that lowers the cost by a smaller share gains little
_LONGEST_MOVE = 1.5  # of a pole in one step, in units of its width
_TRIALS = 3  # places that are refined for each new pole; with fewer, fits come out a pole longer
_GOOD_GAIN = 0.45  # a pole that lowers the error by this factor ends the trials
_SLIGHT_GAIN = 0.8  # a factor in the error that is not worth a pole
_PLACES = 6  # distances from the Fermi level at which a new pole is considered
_SLANT = 0.8 - 0.6j  # the direction in which poles off the imaginary axis are first placed
_FIRST_PENALTY = 0.03  # for one or two poles: about the error to expect of them
_PATIENCE, _PROGRESS = 5, 0.7  # the search ends if so many poles do not lower the error by this factor


class Residuals:
    """The residuals of one trial bath, less `goal`.

    They are the errors of Δ(z) and of the distribution function, and a regularization: the curvature of
    ln A(ω), and by how much the poles pass their limits. Its weight `penalty` is about the error expected.
    """

    def __init__(self, target: Target, factors: Factors, penalty: float, goal: Array | None = None) -> None:
        self.target, self.factors, self.penalty = target, factors, penalty
        self.values = self._evaluate(NO_SLOPES)
        if goal is not None:
            self.values -= goal
        self.cost = float(self.values.dot(self.values))

    def _evaluate(self, slopes: Array) -> Array:
        """The residuals; their derivatives go into `slopes`, if that has rows."""
        target, (poles, amplitudes, _), points = self.target, self.factors, self.target.grid.shape[1]
        first, smoothness = 2 * target.delta.size, _SMOOTHNESS * self.penalty
        walls = first + points * target.size**2 + points - 2
        out = np.empty(walls + 3 * len(poles))
        values = self.factors.hybridization(target.z, target.weight, slopes[:first])
        np.subtract(values, target.weighted, out=out[:first].view(complex).reshape(values.shape))
        spectrum = out[first:walls], slopes[first:walls]
        if target.size == 1:
            work = np.empty((3, points))
            kernels.scalar_spectrum(poles, amplitudes, target.grid, smoothness, work, *spectrum)
            self._inverse, self._errors = work[0], work[1:]
        else:
            self._spectrum(smoothness, *spectrum)
        limits = target.narrowest, target.sharpest, target.fastest
        kernels.walls(poles, *limits, _WALL * self.penalty, out[walls:], slopes[walls:])
        return out

    def _spectrum(self, smoothness: float, out: Array, slopes: Array) -> None:
        """`kernels.scalar_spectrum` for matrices."""
        (omega, fermi, inside, tails, bends), poles = self.target.grid, self.factors.poles
        roots, identity, bends = self.factors.roots(omega), np.eye(self.target.size), smoothness * bends[1:-1]
        density, inverse, filled = occupation(roots)
        deviation = pack(real_part(filled - fermi[:, None, None] * identity))
        weight = inside + tails * density
        out[:] = np.append(weight[:, None] * deviation, bends * np.diff(np.log(density), 2))
        self._inverse = inverse
        self._errors = np.array([weight, weight * np.linalg.norm(deviation, axis=1) / len(identity) ** 0.5])
        if not len(slopes):
            return
        # δS changes ln tr A by Re(growth · δS), and A⁻¹A^< by A⁻¹ (δS S† + S δS†) shares.
        fractions, shares = 1 / (omega[:, None] - poles), np.stack([-filled, identity - filled])
        growth = 2 * roots.conj().swapaxes(0, 1)[:, :, None] / density[:, None, None, None, None]
        change = np.einsum("zca,szbd->zcdsab", inverse, dagger(roots) @ shares)
        change += np.einsum("szdb,szac->zcdsab", inverse @ roots, shares).conj()
        packed = ((1 - 1j) * change + (1 + 1j) * change.swapaxes(1, 2)) / 2
        packed = np.einsum("z,z...->z...", weight, packed).reshape(*deviation.shape, *growth.shape[1:])
        effects = np.concatenate([packed, growth[:, None]], axis=1)
        by_amplitude = (effects * fractions[:, None, None, :, None, None]).reshape(*effects.shape[:2], -1)
        by_pole = np.zeros((*effects.shape[:2], len(poles)), complex)
        by_pole[:, -1] = -2 * poles.imag * (fractions + 1 / (poles - 1j))  # a pole acts through tr A alone
        rows = np.concatenate([by_amplitude, by_pole], axis=2).conj()
        rows[:, :-1] += ((tails * density)[:, None] * deviation)[:, :, None] * rows[:, -1:]
        slopes[: deviation.size] = rows[:, :-1].reshape(deviation.size, -1)
        slopes[deviation.size :] = bends[:, None] * np.diff(rows[:, -1], 2, axis=0)

    def normal_equations(self, directions: Array | None) -> tuple[Array, Array, Array]:
        """The transposed Jacobian, the Gauss–Newton matrix and the metric, within the given directions.

        The metric is the mean squared relative change of S on the grid, and that of the poles. The matrix
        gains the stiffness that Gauss–Newton misses where S^> or S^< should vanish, and the error is |S|².
        """
        target, (poles, amplitudes, _) = self.target, self.factors
        count = 2 * (amplitudes.size + len(poles))
        slopes, forms = np.zeros((len(self.values), count)), np.zeros((2, count, count))
        self._evaluate(slopes.view(complex))
        inverse = self._inverse.astype(complex, "C").reshape(-1, target.size, target.size)
        fractions = np.empty((len(poles), len(inverse)), complex)
        kernels.forms(poles, target.grid, inverse, self._errors, fractions, forms.view(complex))
        if directions is not None:
            slopes, forms = slopes.dot(directions), directions.T @ forms @ directions
        (metric, curvature), height = forms, 1 + _OPERATIONS // slopes.shape[1] ** 2
        for first in range(0, len(slopes), height):
            check_deadline()
            block = slopes[first : first + height]
            curvature += block.T @ block
        return slopes.T, curvature, metric


def _promise(target: Target, factors: Factors, penalty: float) -> float:
    """The cost that one cautious step would reach if the problem were linear."""
    residuals = Residuals(target, factors, penalty)
    slopes, curvature, metric = residuals.normal_equations(factors.free_directions())
    gradient = slopes @ residuals.values
    cholesky, failed = dpotrf(curvature + 3 * residuals.cost * metric)
    return residuals.cost if failed else residuals.cost - float(gradient @ dpotrs(cholesky, gradient)[0])


def refine(
    target: Target, factors: Factors, penalty: float, *, final: bool, goal: Array | None = None
) -> Factors:
    """Bring the residuals towards `goal`, roughly or for good, until three steps in a row gain little."""
    directions = factors.free_directions()
    best = Residuals(target, factors, penalty, goal)
    least = 0.0 if goal is None else float(goal @ goal)  # keeps such a fit from sliding along its valley
    damping, idle = 3 * (best.cost + least), 0

    def attempt(step: Array) -> Residuals | None:
        step = step if directions is None else directions.dot(step)
        if not abs(step[-2 * len(factors.poles) :]).max() < _LONGEST_MOVE:
            return None
        return Residuals(target, best.factors.moved(step), penalty, goal)

    for _ in range(_MOST_STEPS if best.cost > EPSILON * least else 0):
        slopes, curvature, metric = best.normal_equations(directions)
        gradient = slopes.dot(best.values)
        for _ in range(_MOST_ATTEMPTS):
            check_deadline()
            cholesky, failed = dpotrf(curvature + damping * metric)
            step = -dpotrs(cholesky, gradient)[0]
            trial = None if failed else attempt(step)
            expected = -float(2 * step.dot(gradient) + step.dot(curvature.dot(step)))
            total = step
            for _ in range(3):
                if trial is None or best.cost - trial.cost > 0.7 * expected:
                    break
                # The valleys are curved: cancel what the step did beyond first order.
                bend = trial.values - best.values - total.dot(slopes)
                total = step - dpotrs(cholesky, slopes.dot(bend))[0]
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
        damping /= 3 if achieved > expected / 2 else 1
        damping = max(damping, 1e-3 * trial.cost, 3 * least)
        idle = idle + 1 if achieved < (_FINAL_GAIN if final else _ROUGH_GAIN) * best.cost else 0
        best = trial
        if idle == 3 or (target.size > 1 and is_late()):
            break
    return best.factors.symmetrized()


def settle(target: Target, factors: Factors, penalty: float, *, final: bool) -> Stage:
    """Refine roughly, or for good."""
    return target.stage(refine(target, factors, penalty, final=final), penalty)


def _root(target: Target) -> Array:
    """The square root of a typical value of the spectrum."""
    on_axis = np.flatnonzero(target.z.real == 0)
    index = on_axis[np.argmin(np.abs(np.log(target.z[on_axis].imag)))]
    values, vectors = np.linalg.eigh(-imaginary_part(target.delta[index]) / np.pi)
    least = 1e-3 * np.abs(values).max() + SQRT_EPS  # for gaps and for weakly coupled orbitals
    return np.asarray((vectors * np.sqrt(np.abs(values) + least)) @ dagger(vectors), complex)


def seeds(target: Target) -> list[Stage]:
    """Baths to grow from, with successive numbers of poles."""
    root = _root(target)
    if target.size > 1 and not target.symmetric and target.goal.order is None:
        # A rough fit of one mixture of the orbitals places the first poles at a fraction of the cost.
        mixture = (root / np.linalg.norm(root, axis=0)) @ np.cos(np.arange(target.size))[:, None]
        bath = target.bath.projected(mixture / np.linalg.norm(mixture))
        scalar = Target(bath, Goal(target.goal.window, 4 * target.tolerance), target.guide is not None)
        rough = search(scalar, seeds(scalar))
        factors = Factors(rough.factors.poles, rough.factors.amplitudes * root / _root(scalar))
        stage = settle(target, factors, max(rough.excess, target.tolerance), final=False)
        return [settle(target, stage.factors, stage.excess / 2, final=False)]
    both = np.stack([root, -root.conj() if target.symmetric else -root])[:, None]
    width = 0.5 + 2 * target.narrowest
    single = Factors(np.array([-1j * width]), width * both, np.array([0]) if target.symmetric else None)
    # S^> has its zero below the Fermi level and S^< above it.
    poles = width * np.array([_SLANT, -_SLANT.conjugate()])
    amplitudes = width * (poles + poles.real[:, None]) / (poles - poles[::-1])
    mirror = np.array([1, 0]) if target.symmetric else None
    double = Factors(poles, amplitudes[:, :, None, None] * both, mirror)
    return [settle(target, factors, _FIRST_PENALTY, final=False) for factors in (single, double)]


def _ranked(target: Target, stage: Stage, directions: list[complex]) -> list[Factors]:
    """The bath with a new pole at each of some places, the most promising first."""
    poles = stage.factors.poles
    lowest, highest = 2.5 * target.narrowest, min(0.8 * target.fastest, 3 * max(1, np.abs(poles).max()))
    places = np.outer(np.geomspace(lowest, max(highest, 4 * lowest), _PLACES), directions).ravel()
    if target.goal.sharpness and directions[0].real:  # a band edge needs poles close to it
        places = np.append(places, _below_worst(target, stage.factors))
    # A place beside a present pole promises much, but leads to a fit that is a pole longer.
    distance = np.abs((places[:, None] - poles) / (places[:, None] - poles.conj())).min(axis=1)
    trials = map(stage.factors.extended, places[distance >= min(kernels.CLOSEST, distance.max())])
    return sorted(trials, key=lambda factors: _promise(target, factors, stage.penalty))


def _below_worst(target: Target, factors: Factors) -> Array:
    """Two places below the point of the contour at which the fit is worst."""
    misfit = magnitude(factors.hybridization(target.z, target.weight) - target.weighted)
    worst = target.z[np.argmax(misfit * (target.z.real != 0))]
    return np.asarray(worst.real - 1j * np.maximum(worst.imag * np.array([1, 3]), 1.5 * target.narrowest))


def _grown(target: Target, stages: list[Stage], tolerance: float) -> Stage:
    """A bath with one pole more than the last of `stages`."""
    last = stages[-1]
    if target.symmetric:  # a pair of poles joins the bath before the last, or one on the axis joins the last
        pairs = _ranked(target, stages[-2], [_SLANT]) if len(stages) > 1 else []
        trials = [x for both in zip_longest(pairs, _ranked(target, last, [-1j])) for x in both if x]
    else:
        trials = _ranked(target, last, [_SLANT, -_SLANT.conjugate()])
    # The regularization must weaken with each pole, or it could hold the error on a plateau.
    found, penalty = [], max(min(last.excess / 4, _SLIGHT_GAIN * last.penalty), SQRT_EPS)
    for trial in trials[: _TRIALS if target.size == 1 else 1]:  # a matrix is too costly to try twice
        found.append(settle(target, trial, penalty, final=False))
        if found[-1].excess < max(_GOOD_GAIN * last.excess, tolerance):
            break
    best = min(found, key=lambda stage: stage.excess)
    if best.excess < 2 * tolerance:
        return settle(target, best.factors, best.excess / 2, final=True)
    return best


def search(target: Target, stages: list[Stage]) -> Stage:
    """The first bath to meet the tolerance or to have the poles asked for; if neither comes, the best."""
    if n_poles := target.goal.order:
        while len(stages[-1].factors.poles) < n_poles:
            stages = [*stages, _grown(target, stages, 0.0)]
        chosen = next(stage for stage in stages if len(stage.factors.poles) == n_poles)
        return settle(target, chosen.factors, chosen.excess / 2, final=True)
    while True:
        excess = np.array([stage.excess for stage in stages])
        if excess.min() <= target.tolerance:
            return stages[int(np.argmax(excess <= target.tolerance))]
        has_stalled = excess[-_PATIENCE:].min() > _PROGRESS * excess[:-_PATIENCE].min(initial=np.inf)
        if has_stalled or len(stages[-1].factors.poles) >= (4 if is_late() else MOST_POLES):
            return stages[int(np.argmax(_SLIGHT_GAIN * excess <= excess.min()))]
        stages = [*stages, _grown(target, stages, target.tolerance)]

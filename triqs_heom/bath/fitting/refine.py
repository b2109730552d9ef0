"""Levenberg–Marquardt refinement of the poles and amplitudes of a fit."""

from scipy.linalg.lapack import dpotrf, dpotrs

from ...numerics.arrays import Array
from ...numerics.matrices import EPSILON
from ...runtime.deadline import check_deadline, is_late
from .factors import Factors
from .residuals import Residuals, residuals_of
from .target import Target

_OPERATIONS = 2 * 10**9  # between two looks at the clock, which is about a twentieth of a second
_MOST_STEPS, _MOST_ATTEMPTS = 40, 12  # of a refinement, and at one step with ever more damping
_ROUGH_GAIN, _FINAL_GAIN = 4e-2, 5e-3  # a step that lowers the cost by a smaller share gains little
_LONGEST_MOVE = 1.5  # of a pole in one step, in units of its width


def normal_equations(residuals: Residuals, directions: Array | None) -> tuple[Array, Array, Array]:
    """The transposed Jacobian, the Gauss–Newton matrix and the metric, within the given directions."""
    slopes, forms = residuals.slopes(), residuals.forms()
    if directions is not None:
        slopes, forms = slopes.T.dot(directions).T, directions.T @ forms @ directions
    metric, curvature = forms
    width = 1 + _OPERATIONS // len(slopes) ** 2
    for first in range(0, slopes.shape[1], width):
        check_deadline()
        block = slopes[:, first : first + width]
        curvature += block @ block.T
    return slopes, curvature, metric


def promise(target: Target, factors: Factors, penalty: float) -> float:
    """The cost that one cautious step would reach if the problem were linear."""
    residuals = residuals_of(target, factors, penalty)
    slopes, curvature, metric = normal_equations(residuals, factors.free_directions())
    gradient = slopes @ residuals.values
    cholesky, failed = dpotrf(curvature + 3 * residuals.cost * metric)
    return residuals.cost if failed else residuals.cost - float(gradient @ dpotrs(cholesky, gradient)[0])


def refine(
    target: Target, factors: Factors, penalty: float, *, final: bool, goal: Array | None = None
) -> Factors:
    """Bring the residuals towards `goal`, roughly or for good, until three steps in a row gain little."""
    directions = factors.free_directions()
    best = residuals_of(target, factors, penalty, goal)
    least = 0.0 if goal is None else float(goal @ goal)  # keeps such a fit from sliding along its valley
    damping, idle = 3 * (best.cost + least), 0

    def attempt(step: Array) -> Residuals | None:
        step = step if directions is None else directions.dot(step)
        if not all(abs(move) < _LONGEST_MOVE for move in step[-2 * len(factors.poles) :].tolist()):
            return None
        return residuals_of(target, best.factors.moved(step), penalty, goal)

    for _ in range(_MOST_STEPS if best.cost > EPSILON * least else 0):
        slopes, curvature, metric = normal_equations(best, directions)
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

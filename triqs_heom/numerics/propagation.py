"""Propagation in real time, by SciPy's Dormand–Prince method of order 8. No past step is kept."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ..runtime.deadline import check_deadline
from .arrays import ROUND_OFF, RUNAWAY, Array

VECTORS = 36  # how many the integrator and its interpolation hold

Derivative = Callable[[float, Array], Array]


class Unstable(ArithmeticError):
    """The truncated hierarchy has a solution that grows, or the integrator cannot follow the drive."""


def steps(
    derivative: Derivative, start: Array, span: tuple[float, float], tolerance: float, max_step: float
) -> Iterator["scipy.integrate.DOP853"]:
    """The integrator after each step. The error of a step is at most `tolerance` times the first norm."""
    size = float(np.linalg.norm(start))
    each = max(tolerance / np.sqrt(len(start)), ROUND_OFF)  # SciPy bounds the mean square of the errors
    integrator = scipy.integrate.DOP853(derivative, span[0], start, span[1], max_step, each, each * size)
    try:
        while integrator.status == "running":
            failure = integrator.step()
            if failure or not np.linalg.norm(integrator.y) < RUNAWAY * size:
                raise Unstable(f"At t = {integrator.t:.4g}: {failure or 'the solution grows without bound.'}")
            yield integrator
    finally:
        vars(integrator).clear()  # it refers to itself, so its vectors would wait for the garbage collector


def trajectory(
    derivative: Derivative, start: Array, times: Array, tolerance: float, max_step: float = np.inf
) -> Iterator[Array]:
    """The solution at each of the increasing `times`."""
    yield start
    if len(times) == 1:
        return
    done = 1
    for integrator in steps(derivative, start, (times[0], times[-1]), tolerance, max_step):
        check_deadline((integrator.t - times[0]) / (times[-1] - times[0]))
        reached = int(np.searchsorted(times, integrator.t, side="right"))
        if reached > done:
            yield from map(integrator.dense_output(), times[done:reached])
            done = reached

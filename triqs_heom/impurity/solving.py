"""The solution of an impurity problem, part by part."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ..convergence.driver import Driver
from ..convergence.observable import Observable
from ..convergence.outcome import Outcome, Restart
from ..engines.controls import Controls
from ..engines.task import MemoryBudget, Task
from ..later import amended, later
from ..model import Green, Problem
from ..runtime.blas import one_blas_thread
from ..runtime.deadline import clock, seconds_left, solve_within, time_limit
from .green import GreensFunction
from .part import Report
from .solution import Solution

_MOST_MODES = 20


def solve(problem: Problem, controls: Controls, previous: Solution | None = None) -> Solution:
    """Solve to the accuracy of `controls`, or say in `report.message` why not.

    `previous` is the solution of a similar problem, whose bath fit and resolution serve as a start.
    """
    if problem.n_modes > _MOST_MODES:
        raise MemoryError(
            f"The Fock space of {problem.n_modes} modes cannot be held; use at most {_MOST_MODES}."
        )
    began = clock()
    earlier = dict(zip(previous.modes, previous.parts, strict=True)) if previous else {}
    with limits(controls) as memory:
        problem = problem.simplified()
        groups = dict(problem.independent_parts(controls.plain_cut))
        observables = [GreensFunction(Task(piece, Green(), controls, memory)) for piece in groups.values()]
        outcomes = in_turn(
            observables, [earlier[modes].restart if modes in earlier else None for modes in groups]
        )
        parts = [
            observable.solution(outcome) for observable, outcome in zip(observables, outcomes, strict=True)
        ]
    report = amended(_combined([part.report for part in parts]), seconds=controls.team.agree(clock() - began))
    return Solution(problem.levels, list(groups), parts, report)


@contextmanager
def limits(controls: Controls) -> Iterator[MemoryBudget]:
    with one_blas_thread(), solve_within(controls.max_time, controls.team.agree):
        yield MemoryBudget(controls)


def in_turn(observables: Sequence[Observable], restarts: Sequence[Restart | None]) -> Iterator[Outcome]:
    """Converge independent parts, each in its share of the time that is left."""
    for done, (observable, restart) in enumerate(zip(observables, restarts, strict=True)):
        with time_limit(seconds_left() / (len(observables) - done), grace=inf):
            outcome = Driver(observable).converge(restart)
        yield outcome


def _combined(reports: list[Report]) -> Report:
    """The worst of each entry."""

    def worst(name: str) -> Any:
        return np.max([getattr(r, name) for r in reports]).item()

    def checks() -> dict[str, float]:
        names = dict.fromkeys(name for r in reports for name in r.checks)
        return {name: max(r.checks.get(name, 0.0) for r in reports) for name in names}

    numbers = "tier", "n_poles", "error_estimate", "fit_error", "unknowns"
    spectral = "spectral_error_estimate", "scattering_error_estimate", "broadening"
    return Report(
        **{name: worst(name) for name in numbers},
        **{name: later(partial(worst, name)) for name in spectral},
        converged=all(r.converged for r in reports),
        continued=any(r.continued for r in reports),
        checks=later(checks),
        message=" ".join(dict.fromkeys(r.message for r in reports if r.message)),
        engine=max(reports, key=lambda r: (r.engine != "exact", r.unknowns)).engine,
    )

"""The solution of an impurity problem, part by part."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ..convergence.observable import Observable
from ..convergence.outcome import Outcome
from ..convergence.plan import Plan
from ..convergence.refinement import refine
from ..engines.task import MemoryBudget, SolveControls, Task
from ..model import Green, Problem
from ..runtime.deadline import clock, seconds_left, solve_within, time_limit
from ..runtime.threads import one_blas_thread
from .green import GreensFunction
from .report import Report
from .solution import PartialSolution, Plans, Solution

_MOST_MODES = 20


def solve(problem: Problem, controls: SolveControls, plans: Plans | None = None) -> Solution:
    """Solve to the accuracy of `controls`, or say in `report.message` why not.

    `plans` are those of an earlier solution. The same problem, controls and plans give the same numbers.
    """
    if (n_modes := problem.n_modes) > _MOST_MODES:
        raise MemoryError(f"The Fock space of {n_modes} modes cannot be held; use at most {_MOST_MODES}.")
    began, parts, new_plans = clock(), list[PartialSolution](), Plans()
    with limits(controls) as memory:
        problem = problem.simplified()
        groups = dict(problem.independent_parts(controls.plain_cut))
        own = [
            replace(controls, continuation=partial(controls.continuation, modes=modes)) for modes in groups
        ]
        observables = [
            GreensFunction(Task(x, Green(), c, memory)) for x, c in zip(groups.values(), own, strict=True)
        ]
        outcomes = in_turn(observables, [(plans or {}).get(modes) for modes in groups])
        for modes, observable, outcome in zip(groups, observables, outcomes, strict=True):
            parts.append(observable.solution(outcome))
            new_plans[modes] = outcome.plan
        if controls.spectral_accuracy and controls.seeks_spectrum:  # whoever names it wants the real axis
            parts = [replace(part, axis=part.real_axis) for part in parts]
    report = _combined(parts, controls.ranks.agree(clock() - began))
    return Solution(problem.levels, list(groups), parts, report, new_plans, bool(problem.phonons))


@contextmanager
def limits(controls: SolveControls) -> Iterator[MemoryBudget]:
    with one_blas_thread(), solve_within(controls.max_time, controls.ranks.agree):
        yield MemoryBudget(controls)


def in_turn(observables: Sequence[Observable], plans: Sequence[Plan | None]) -> Iterator[Outcome]:
    """Converge independent parts, each in its share of the time that is left."""
    for done, (observable, plan) in enumerate(zip(observables, plans, strict=True)):
        with time_limit(seconds_left() / (len(observables) - done), grace=inf):
            outcome = refine(observable, plan)
        yield outcome


def _combined(parts: list[PartialSolution], seconds: float) -> Report:
    """The worst of each entry. The errors of the real axis count once they have been read."""
    reports = [part.report for part in parts]

    def worst(name: str) -> Any:
        return np.max([getattr(r, name) for r in reports]).item()

    def on_real_axis(name: str, least: float) -> float:
        return np.max([least, *(getattr(part.real_axis, name) for part in parts if part.real_axis)]).item()

    names = dict.fromkeys(name for r in reports for name in r.checks)
    numbers = "tier", "n_poles", "error_estimate", "fit_error", "unknowns", "broadening"
    return Report(
        **{name: worst(name) for name in numbers},
        spectral_error_estimate=lambda: on_real_axis("error", worst("spectral_error_estimate")),
        scattering_error_estimate=lambda: on_real_axis("scattering_error", 0.0),
        spectral_accuracy=lambda: on_real_axis("accuracy", 0.0),
        converged=lambda: all(part.verdict.converged for part in parts),
        continued=any(r.continued for r in reports),
        checks={name: max(r.checks.get(name, 0.0) for r in reports) for name in names},
        message=lambda: " ".join(dict.fromkeys(filter(None, (part.verdict.message for part in parts)))),
        seconds=seconds,
        engine=max(reports, key=lambda r: (r.engine != "exact", r.unknowns)).engine,
    )

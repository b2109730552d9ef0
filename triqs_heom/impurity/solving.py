"""The solution of an impurity problem, part by part."""

from dataclasses import replace

import numpy as np

from ..blas import one_blas_thread
from .baths import expand
from .budget import Budget
from .controls import Controls
from .exact import diagonalize
from .model import Model, liouville_memory
from .part import Part, Report
from .problem import Problem
from .refinement import Refinement, Workings
from .scales import Scales
from .solution import Solution

_MOST_MODES = 20
_MOST_FITS = 3


def solve(problem: Problem, controls: Controls, previous: Solution | None = None) -> Solution:
    """Solve to the accuracy of `controls`, or say in `report.message` why not.

    `previous` is the solution of a similar problem, whose bath fit and truncation serve as a start.
    """
    if problem.n_modes > _MOST_MODES:
        raise MemoryError(
            f"The Fock space of {problem.n_modes} modes cannot be held; use at most {_MOST_MODES}."
        )
    budget = Budget(controls)
    with one_blas_thread():
        problem = problem.simplified()
        earlier = dict(zip(previous.modes, previous.parts, strict=True)) if previous else {}
        groups, problems = zip(
            *problem.independent_parts(keep_baths_together=controls.plain_cut), strict=True
        )
        parts = []
        for modes, piece in zip(groups, problems, strict=True):
            workings = earlier[modes].workings if modes in earlier else None
            parts.append(
                diagonalize(piece, controls, budget) or _by_hierarchy(piece, controls, budget, workings)
            )
    report = _combined([part.report for part in parts])
    return Solution(
        problem.levels, list(groups), parts, replace(report, seconds=controls.team.agree(budget.elapsed))
    )


def _by_hierarchy(problem: Problem, controls: Controls, budget: Budget, previous: Workings | None) -> Part:
    budget.require(
        liouville_memory(problem),
        f"A hierarchy for {problem.n_modes} modes",
        "Allow more memory, or use fewer orbitals.",
    )
    scales = Scales.of(problem)
    sensitivity = previous.sensitivity if previous else 1.0
    for _ in range(_MOST_FITS):
        baths = expand(
            problem, scales, controls, previous.baths if previous else None, sensitivity=sensitivity
        )
        part = Refinement(Model(problem, scales, baths, controls, budget), previous).run()
        previous = part.workings
        # The state may turn out to respond to the fit's error more strongly than the fit allowed for.
        is_fit_to_blame = not part.report.converged and part.report.fit_error > controls.accuracy / 2
        can_do_better = previous.sensitivity > 1.5 * sensitivity and not (controls.n_poles or controls.n_pade)
        if not (is_fit_to_blame and can_do_better and budget.has_time_for(2 * budget.elapsed)):
            break
        sensitivity = previous.sensitivity
    return part


def _combined(reports: list[Report]) -> Report:
    """The worst of each entry."""
    numbers = ("tier", "n_poles", "error_estimate", "spectral_error_estimate", "fit_error", "unknowns")
    worst = {name: np.max([getattr(r, name) for r in reports]).item() for name in (*numbers, "broadening")}
    names = dict.fromkeys(name for r in reports for name in r.checks)
    return Report(
        **worst,
        converged=all(r.converged for r in reports),
        continued=any(r.continued for r in reports),
        checks={name: max(r.checks.get(name, 0.0) for r in reports) for name in names},
        message=" ".join(dict.fromkeys(r.message for r in reports if r.message)),
    )

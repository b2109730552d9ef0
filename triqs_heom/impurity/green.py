"""The stationary state and G as the observable of a refinement. Resolutions are compared at iωₙ."""

from dataclasses import replace

import numpy as np

from ..convergence.observable import Answer, BathDemand, Observable, Others
from ..convergence.outcome import FIT_WEIGHT, Outcome
from ..convergence.refinement import refine
from ..engines import State
from ..engines.task import Task
from ..numerics.arrays import Array
from .completion import KRYLOV_SHARE, Completion
from .report import Report
from .solution import PartialSolution

_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G


class GreensFunction(Observable):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        indices = np.unique(np.round(1.5 ** np.arange(-2, 14)))
        self._matsubara = 1j * np.pi / task.problem.beta * (2 * indices + 1)
        self._completion = Completion(
            task, self._matsubara, lambda other: refine(GreensFunction(other), None)
        )
        self.completion, self.is_frugal = self._completion.cost, self._completion.is_frugal

    def demand(self) -> BathDemand:
        completion, problem = self._completion, self.task.problem
        is_checked = (
            completion.is_sought
            and completion.is_small
            and self.task.controls.spectra
            and not problem.is_free
        )
        if problem.equilibrium:
            return BathDemand(is_checked=is_checked)
        return BathDemand(is_checked=is_checked, misfit=lambda misfit: FIT_WEIGHT * misfit.of_currents())

    def measure(self, state: State) -> Answer:
        problem, controls = self.task.problem, self.task.controls
        rho, currents, fock = state.density_matrix(), state.currents(), problem.fock_space()
        report = Report(
            tier=state.tier,
            n_poles=state.baths.n_poles,
            error_estimate=np.nan,
            converged=False,
            unknowns=state.unknowns,
            broadening=state.broadening,
            continued=bool(state.baths.fits) and not problem.is_on_real_axis,
        )
        levels, baths = problem.levels, state.baths.modes
        part = PartialSolution(levels, baths, rho, currents, None, problem.is_restricted, report)
        if controls.spectra and (state.broadening or not controls.all_fixed):
            part = replace(part, propagator=state.green(self._matsubara, KRYLOV_SHARE * controls.accuracy))
        if state.broadening:  # sharp lines are exact, and may be too many to compare or to check
            return Answer(np.zeros(1), result=part)

        populations, n = rho.diagonal()[fock.states], fock.occupations
        pairs = np.einsum("s,si,sj->ij", populations, n, n)
        values = [_OCCUPATION_WEIGHT * pairs, rho - np.diag(rho.diagonal())]
        if not problem.equilibrium:
            values.append(_relative(np.array(list(currents.values())), self.task.scales.least_current))
        least = np.linalg.eigvalsh(rho)[0] if np.isfinite(rho).all() else -np.inf
        negativity = report.checks["positive density matrix"] = max(0.0, -float(least))
        error = _OCCUPATION_WEIGHT * negativity * (not controls.all_fixed)
        if part.propagator:
            values.append(_relative(part.green(self._matsubara)))
            error += part.propagator.error
        return Answer(np.concatenate([x.ravel() for x in values]), 1.0, error, part)

    def complete(self, state: State, answer: Answer, error: float, others: Others) -> Answer:
        has_more = self.task.controls.spectra and not state.broadening
        return self._completion(state, answer, error, others) if has_more else answer

    def solution(self, outcome: Outcome) -> PartialSolution:
        best, part = outcome.best, outcome.best.answer.result
        report = replace(
            part.report,
            error_estimate=outcome.error,
            spectral_error_estimate=outcome.error if self.task.controls.spectra else np.nan,
            fit_error=best.fit_error,
            converged=not (np.isnan(outcome.error) or outcome.message),
            message=outcome.message,
            engine=best.engine,
        )
        return replace(part, report=report)


def _relative(values: Array, least: float = 0.0) -> Array:
    """The values over the largest, and its logarithm, which turns a relative change into an absolute one."""
    largest = max(abs(values).max(), least)
    return np.append(values / largest, np.log(largest))

"""The stationary state and its Green's function as the driver's observable."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..convergence.observable import Answer, BathDemand, Observable
from ..convergence.outcome import FIT_WEIGHT, Outcome
from ..engines import State
from ..later import amended, later
from ..numerics.arrays import Array
from . import checks
from .examination import KRYLOV_SHARE, Examination
from .part import PartialSolution, Report

_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G


class GreensFunction(Observable):
    """Resolutions are compared on the Matsubara axis; the real axis is added to the one that is returned."""

    @property
    def completion(self) -> float:  # type: ignore[override]
        return 2.0 * (self.task.controls.spectra and not self._examination.can_wait)

    @cached_property
    def matsubara(self) -> Array:
        indices = np.unique(np.round(1.5 ** np.arange(-2, 14)))
        return 1j * np.pi / self.task.problem.beta * (2 * indices + 1)

    @cached_property
    def _examination(self) -> Examination:
        return Examination(self.task, self.matsubara)

    def demand(self) -> BathDemand:
        if self.task.problem.equilibrium:
            return BathDemand()
        return BathDemand(misfit=lambda misfit: FIT_WEIGHT * misfit.of_currents())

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
        part = PartialSolution(
            problem.levels, state.baths.modes, rho, currents, None, problem.is_restricted, report
        )
        if controls.spectra and (state.broadening or not controls.all_fixed):
            part = replace(part, propagator=state.green(self.matsubara, KRYLOV_SHARE * controls.accuracy))
        if state.broadening:  # sharp lines are exact, and may be too many to compare or to check
            return Answer(np.zeros(1), result=part)

        populations, n = rho.diagonal()[fock.states], fock.occupations
        values = [
            _OCCUPATION_WEIGHT * np.einsum("s,si,sj->ij", populations, n, n),
            rho - np.diag(rho.diagonal()),
        ]
        if not problem.equilibrium:
            values.append(_relative(np.array(list(currents.values())), self.task.scales.least_current))
        if part.propagator:
            values.append(_relative(part.green(self.matsubara)))
        negativity = report.checks["positive density matrix"] = checks.negativity(rho)
        error = (part.propagator.error if part.propagator else 0) + _OCCUPATION_WEIGHT * negativity * (
            not controls.all_fixed
        )
        return Answer(np.concatenate([x.ravel() for x in values]), 1.0, error, part)

    def examine(self, state: State, answer: Answer, neighbour: tuple[State, Answer] | None) -> Answer:
        return self._examination(state, answer, neighbour)

    def solution(self, outcome: Outcome) -> PartialSolution:
        best, is_judged = outcome.best, not np.isnan(outcome.error)
        part: PartialSolution = best.answer.result
        error = outcome.error
        spectral = error if best.state.broadening else np.nan
        if is_judged and self.task.controls.spectra and not best.state.broadening:
            spectral = later(
                lambda: max(part.report.spectral_error_estimate, error) if part.real_axis else np.inf
            )
        report = amended(
            part.report,
            error_estimate=error,
            spectral_error_estimate=spectral,
            fit_error=best.fit_error,
            converged=is_judged and not outcome.message,
            message=outcome.message,
            engine=best.engine,
        )
        return amended(part, report=report, restart=outcome.restart)


def _relative(values: Array, least: float = 0.0) -> Array:
    """The values over the largest, and its logarithm, which turns a relative change into an absolute one."""
    largest = max(abs(values).max(), least)
    return np.append(values / largest, np.log(largest))

"""The stationary state and its Green's function as the driver's observable."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..bath.matrices import imaginary_part
from ..deadline import OutOfTime, is_late
from ..engines import State
from . import checks
from .observable import REAL_AXIS_SLACK, Answer, BathDemand, Observable
from .outcome import FIT_WEIGHT, Outcome
from .part import PartialSolution, Report

_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G
_CAUSAL = 0.05  # times the accuracy and the spectrum's width: an Im Σ that is not worth any further work
_KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_ROUND_OFF = 1e-8  # the tolerance where no truncation limits the accuracy


class GreensFunction(Observable):
    """Resolutions are compared on the Matsubara axis; the real axis is added to the one that is returned."""

    @property
    def completion(self) -> float:  # type: ignore[override]
        return 2.0 * self.task.controls.spectra

    @cached_property
    def matsubara(self) -> Array:
        indices = np.unique(np.round(1.5 ** np.arange(-2, 14)))
        return 1j * np.pi / self.task.problem.beta * (2 * indices + 1)

    @cached_property
    def real_frequencies(self) -> Array:
        """The user's mesh, and a grid on which `evaluate` is good wherever the impurity has weight."""
        scales, mesh = self.task.scales, self.task.controls.frequencies
        (low, high), step = scales.window, scales.temperature / 4
        reach = np.arcsinh(2 * (high - low) / step)
        near = scales.centre + step * np.sinh(np.linspace(-reach, reach, 201))
        inside = mesh[(mesh >= low) & (mesh <= high)]
        return np.unique([*np.linspace(low, high, 300), *near, *inside[:: 1 + len(inside) // 600]]) + 0j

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
            part = replace(part, propagator=state.green(self.matsubara, _KRYLOV_SHARE * controls.accuracy))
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

    def examine(self, state: State, answer: Answer) -> Answer:
        """Converge G on the real axis too, and run all checks."""
        controls, part = self.task.controls, answer.result
        if state.broadening or not controls.spectra:
            return answer
        accuracy, w = controls.accuracy, self.real_frequencies
        tolerance = accuracy * (_KRYLOV_SHARE if state.is_cheap else 1 / REAL_AXIS_SLACK)
        try:
            green = state.green(
                np.append(w, self.matsubara),
                _ROUND_OFF if controls.all_fixed or state.is_exact else tolerance,
            )
        except OutOfTime:
            if part.propagator is None:
                raise
            return replace(answer, faults=("max_time left no time for the real axis",))
        faults, finished = [], replace(part, propagator=green)
        if not green.error <= accuracy:
            faults.append(f"G is solved on the real axis only to {green.error:.1e}")
            if part.propagator:  # at least keep a G that is right on the Matsubara axis
                new, old = finished.green(self.matsubara), part.green(self.matsubara)
                finished = finished if abs(new - old).max() <= accuracy / 10 * abs(old).max() else part

        spectral, thermal = checks.on_real_axis(finished, w), checks.on_matsubara_axis(finished, self.task)
        limit = np.inf if controls.all_fixed else REAL_AXIS_SLACK * accuracy
        faults += [
            f"the check '{name}' fails by {size:.1e}" for name, size in spectral.items() if size > limit
        ]
        harmless = _CAUSAL * accuracy * self.task.scales.width
        if not controls.all_fixed:
            finished = self._off_the_poles(finished, harmless)
        acausality = checks.acausality(finished, w)
        found = part.report.checks | spectral | thermal | {"largest Im Σ": acausality}
        report = replace(finished.report, checks=found, spectral_error_estimate=green.error)
        return replace(
            answer,
            result=replace(finished, report=report),
            violation=max(thermal["spectral weight"], thermal.get("detailed balance", 0.0)),
            faults=tuple(faults),
            unease=max(max(spectral.values()) / limit, state.is_cheap * acausality / harmless),
        )

    def _off_the_poles(self, part: PartialSolution, harmless: float) -> PartialSolution:
        """Move off the real axis if a pole of Σ lies on it within the error.

        In a gap Σ has a pole whose width is exponentially small, so the truncation decides on which side
        of the axis it falls. A distance within the accuracy that passes above it is taken, and reported.
        If none does, the violation is of another kind, and stands.
        """

        def at(distance: float) -> PartialSolution:
            return replace(part, report=replace(part.report, broadening=float(distance)))

        scales = self.task.scales
        farthest = min(self.task.controls.accuracy * scales.width / 2, scales.temperature / 10)
        for distance in np.append(0, farthest / 2.0 ** np.arange(8, -1, -1)):
            if checks.acausality(at(distance), self.real_frequencies) <= harmless:
                return at(min(1.5 * distance, farthest))
            if is_late():
                break
        return part

    def solution(self, outcome: Outcome) -> PartialSolution:
        best, is_judged = outcome.best, not np.isnan(outcome.error)
        part: PartialSolution = best.answer.result
        spectral = outcome.error if best.state.broadening else np.nan
        if is_judged and self.task.controls.spectra and not best.state.broadening:
            spectral = np.inf
            with suppress(OutOfTime):
                if "positive spectrum" in part.report.checks:
                    error = (
                        part.report.spectral_error_estimate
                        + self._change(outcome)
                        + self._misfit(best.state, part)
                    )
                    spectral = max(error, part.report.checks["positive spectrum"], outcome.error)
        report = replace(
            part.report,
            error_estimate=outcome.error,
            spectral_error_estimate=spectral,
            fit_error=best.fit_error,
            converged=is_judged and not outcome.message,
            message=outcome.message,
            engine=best.engine,
        )
        return replace(part, report=report, restart=outcome.restart)

    def _change(self, outcome: Outcome) -> float:
        """The largest change in A(ω) from the neighbouring resolution, over the largest A(ω)."""
        part, other, w = outcome.best.answer.result, outcome.neighbour, self.real_frequencies
        if outcome.best.state.is_exact:
            return 0.0
        if other is None or is_late():
            return np.inf
        green = (
            other.answer.result.propagator
            if other.is_examined
            else other.state.green(w, 2 * self.task.controls.accuracy)
        )
        new, old = imaginary_part(part.green(w)), imaginary_part(green(w + 1j * part.report.broadening)[0])
        return float(abs(new - old).max() / abs(new).max())

    def _misfit(self, state: State, part: PartialSolution) -> float:
        """The change in A(ω) that the misfit of Δ(ω) makes, over the largest A(ω)."""
        if part.report.continued:
            return max(fit.error_real for fit in state.baths.fits)
        scales, w = self.task.scales, self.real_frequencies[::4].real
        z = w + 1j * np.hypot(scales.temperature / 10, (w - scales.centre) / 100)
        misfit, green = part.hybridization(z) - self.task.problem.hybridization(z), part.green(z)
        # In a Hubbard band, which has half of the weight, δG is twice G δΔ G.
        return 2 * float(abs(green @ misfit @ green).max() / abs(imaginary_part(green)).max())


def _relative(values: Array, least: float = 0.0) -> Array:
    """The values over the largest, and its logarithm, which turns a relative change into an absolute one."""
    largest = max(abs(values).max(), least)
    return np.append(values / largest, np.log(largest))

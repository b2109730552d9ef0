"""The stationary state and its Green's function as the driver's observable."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..deadline import OutOfTime, is_late
from ..engines import State
from ..numerics.propagation import Unstable
from . import checks
from .observable import REAL_AXIS_SLACK, Answer, BathDemand, Observable, SecondTarget
from .outcome import FIT_WEIGHT, Outcome
from .part import PartialSolution, Report
from .real_axis import Spectra

_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G
_CAUSAL = 0.05  # times the accuracy and the spectrum's width: an Im Σ that is not worth any further work
_KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_ROUND_OFF = 1e-8  # the tolerance where no truncation limits the accuracy
_SPECTRAL_ACCURACY = 0.02
_RATE_SLACK = 5.0  # times the spectral accuracy, for the relative error of Im Σ at the Fermi level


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

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.task)

    @cached_property
    def spectral_accuracy(self) -> float | None:
        """What is asked, or else the default where it is affordable; None if the error is only reported."""
        controls, problem = self.task.controls, self.task.problem
        if controls.spectral_accuracy or not (problem.is_on_real_axis and problem.n_modes <= 2):
            return controls.spectral_accuracy
        return max(_SPECTRAL_ACCURACY, REAL_AXIS_SLACK * controls.accuracy)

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

    def examine(self, state: State, answer: Answer, neighbour: tuple[State, Answer] | None) -> Answer:
        """Converge G on the real axis too, and run all checks."""
        controls, part = self.task.controls, answer.result
        if state.broadening or not controls.spectra:
            return answer
        accuracy, w = controls.accuracy, self.real_frequencies
        tolerance = accuracy * (_KRYLOV_SHARE if state.is_cheap else 1 / REAL_AXIS_SLACK)
        if self.spectral_accuracy:  # Im Σ at the Fermi level is of order T²
            thermal_rate = (np.pi * self.task.scales.temperature / self.task.scales.width) ** 2
            tolerance = min(tolerance, self.spectral_accuracy * np.clip(2 * thermal_rate, 5e-5, 0.05))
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
        finished = replace(finished, report=replace(finished.report, checks=found))
        second = None
        if not controls.all_fixed:
            other = finished if state.is_exact else self._on_real_axis(neighbour, finished, tolerance)
            finished, second = self._with_error_bars(finished, other, state)
        return replace(
            answer,
            result=finished,
            second=second,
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
            spectral = max(part.report.spectral_error_estimate, outcome.error) if part.real_axis else np.inf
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

    def _on_real_axis(
        self, neighbour: tuple[State, Answer] | None, part: PartialSolution, tolerance: float
    ) -> PartialSolution | None:
        """The result of the neighbouring resolution in the place of `part`, if there is time for it."""
        if neighbour is None or neighbour[1].result is None:
            return None
        state, other = neighbour[0], neighbour[1].result
        if other.real_axis:
            return replace(part, propagator=other.propagator)
        with suppress(OutOfTime, Unstable):
            if not is_late():
                rough = tolerance if self.spectral_accuracy else 2 * self.task.controls.accuracy
                return replace(part, propagator=state.green(self.real_frequencies, rough))
        return None

    def _with_error_bars(
        self, part: PartialSolution, other: PartialSolution | None, state: State
    ) -> tuple[PartialSolution, SecondTarget | None]:
        controls, wanted = self.task.controls, self.spectral_accuracy
        part, errors = self.spectra.judged(part, other, state.baths)
        truncation, total, rate = controls.team.agree((errors.truncation, errors.total, errors.rate))
        part = replace(
            part, report=replace(part.report, spectral_error_estimate=total, scattering_error_estimate=rate)
        )
        if wanted is None:
            return part, None
        rate *= bool(self.task.problem.equilibrium) / _RATE_SLACK
        if rate > total:
            reason = f"Im Σ at the Fermi level has an estimated relative error of {errors.rate:.1e}."
        else:
            reason = f"the estimated error of A(ω) is {total:.1e}."
            if part.report.continued:
                reason += " Imaginary-axis input leaves much of that open; give the bath on the real axis."
            elif truncation < total / 2:
                reason += " The bath has sharper features than its expansion can follow."
        complaint = (
            f"spectral_accuracy={wanted:g} was missed: {reason} G_w_error and Sigma_w_error show where."
        )
        # Whoever fixes the tier or the poles, and names no spectral accuracy, has overruled the default.
        is_binding = controls.spectral_accuracy or not (controls.tier or controls.n_poles or controls.n_pade)
        worst = max(total, rate) / wanted
        second = SecondTarget(
            max(truncation, rate) / wanted,
            lambda baths: errors.fit(baths) / wanted,
            worst,
            complaint * bool(worst > 1 and is_binding),
        )
        return part, second


def _relative(values: Array, least: float = 0.0) -> Array:
    """The values over the largest, and its logarithm, which turns a relative change into an absolute one."""
    largest = max(abs(values).max(), least)
    return np.append(values / largest, np.log(largest))

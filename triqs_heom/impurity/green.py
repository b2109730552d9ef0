"""The stationary state and its Green's function as the observable of a refinement.

Resolutions are compared on the Matsubara axis. The one that is returned is taken to the real axis, from
which its causal Σ(z) is made. The error bars of the real axis are one further step, `RealAxis`. It is taken
at once if the spectrum has a say in the resolution, and else when someone asks for a real frequency.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..convergence.observable import REAL_AXIS_SLACK, Answer, BathDemand, Observable, SpectralTarget
from ..convergence.outcome import FIT_WEIGHT, Outcome
from ..engines import State
from ..model import ONE_ORBITAL
from ..numerics.arrays import Array
from ..numerics.propagation import Unstable
from ..runtime.blas import one_blas_thread
from ..runtime.deadline import OutOfTime, is_late
from ..spectra import checks
from ..spectra.errors import Causes, RealAxis, real_axis
from ..spectra.estimate import Estimate, Raw
from ..spectra.given_bath import GivenBath
from ..spectra.self_energy import Function, nearest_causal
from .part import PartialSolution
from .report import Report

_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G
KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_SPECTRAL_ACCURACY = 0.02
_UNSOUGHT = 0.05  # an acausality that is left to the error bars, where the spectrum is not sought
_RATE_SLACK = 5.0  # times the spectral accuracy, for the relative error of Im Σ at the Fermi level
_NO_TIME = "max_time left no time for the real axis"


def usual_spectral_accuracy(accuracy: float) -> float:
    return max(_SPECTRAL_ACCURACY, REAL_AXIS_SLACK * accuracy)


class GreensFunction(Observable):
    @cached_property
    def _matsubara(self) -> Array:
        indices = np.unique(np.round(1.5 ** np.arange(-2, 14)))
        return 1j * np.pi / self.task.problem.beta * (2 * indices + 1)

    @cached_property
    def _given(self) -> GivenBath:
        return GivenBath(self.task)

    @cached_property
    def _spectral_accuracy(self) -> float | None:
        """What is asked, or else the default where it is affordable; None if the error is only reported."""
        controls, problem = self.task.controls, self.task.problem
        is_affordable = problem.is_on_real_axis and problem.n_modes <= ONE_ORBITAL
        usual = usual_spectral_accuracy(controls.accuracy) if is_affordable else None
        return (controls.spectral_accuracy or usual) if controls.seeks_spectrum else None

    @property
    def _is_judged(self) -> bool:
        """Whether the real axis has a say in the resolution and the verdict."""
        controls, is_given = self.task.controls, self.task.problem.is_on_real_axis
        return bool(self._spectral_accuracy or controls.all_fixed or (is_given and controls.seeks_spectrum))

    @property
    def _is_pressing(self) -> bool:
        """Whether the error bars take all ranks, or so long that `max_time` must cover them."""
        controls = self.task.controls
        return controls.team.size > 1 or bool(controls.max_time and self.task.problem.n_modes > ONE_ORBITAL)

    @property
    def completion(self) -> float:  # type: ignore[override]
        return self.task.controls.spectra * (1.0 + (self._is_judged or self._is_pressing))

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
            part = replace(part, propagator=state.green(self._matsubara, KRYLOV_SHARE * controls.accuracy))
        if state.broadening:  # sharp lines are exact, and may be too many to compare or to check
            return Answer(np.zeros(1), result=part)

        populations, n = rho.diagonal()[fock.states], fock.occupations
        values = [
            _OCCUPATION_WEIGHT * np.einsum("s,si,sj->ij", populations, n, n),
            rho - np.diag(rho.diagonal()),
        ]
        if not problem.equilibrium:
            values.append(_relative(np.array(list(currents.values())), self.task.scales.least_current))
        negativity = report.checks["positive density matrix"] = checks.negativity(rho)
        error = _OCCUPATION_WEIGHT * negativity * (not controls.all_fixed)
        if part.propagator:
            values.append(_relative(part.green(self._matsubara)))
            error += part.propagator.error
        return Answer(np.concatenate([x.ravel() for x in values]), 1.0, error, part)

    def complete(self, state: State, answer: Answer, error: float, neighbour: State | None) -> Answer:
        """Take G to the real axis, check it, and make Σ causal."""
        controls, part = self.task.controls, answer.result
        if state.broadening or not controls.spectra:
            return answer
        raw, fault = self._continued(state, part, is_rough=not self._is_judged)
        spectral = checks.on_real_axis(raw, self._given.w)
        thermal = checks.on_matsubara_axis(raw, part.density_matrix, self.task)
        report = replace(part.report, checks=part.report.checks | spectral | thermal)
        part = replace(part, propagator=raw.propagator, report=report)
        violation = max(thermal["spectral weight"], thermal.get("detailed balance", 0.0))
        answer = replace(answer, violation=violation, faults=(fault,) * bool(fault and self._is_judged))
        if controls.all_fixed:
            return replace(answer, result=part)

        fock = self.task.problem.fock_space()
        fillings = part.density_matrix.diagonal()[fock.states].real @ fock.occupations
        estimate = Estimate(self.task, raw, fillings, error, self._given.w)
        if wanted := self._spectral_accuracy:
            axis, causes = self._real_axis(state, estimate, estimate, neighbour)
            part = replace(part, sigma=axis.sigma, axis=axis)
            answer = replace(answer, spectral=self._target(axis, causes, wanted))
        else:
            if not (raw.is_restricted or self.task.problem.is_free):
                part = replace(
                    part, sigma=nearest_causal(estimate, estimate, self.task.scales, controls.accuracy)
                )
            step = partial(self._later, state, estimate, part.sigma or estimate, neighbour)
            part = replace(part, axis=step() if self._is_pressing else step)
            if self._is_judged:
                answer = replace(answer, spectral=self._causality_target(spectral))
        if part.sigma:  # the engine's own functions are of no further use, but show how far Σ was moved
            z = self._matsubara
            green = raw.green(z)
            moved = abs(green @ (part.sigma(z) - estimate(z)) @ green).max() / abs(green).max()
            part, answer = replace(part, propagator=None), replace(answer, violation=max(violation, moved))
        return replace(answer, result=part)

    def _continued(self, state: State, part: PartialSolution, is_rough: bool) -> tuple[Raw, str]:
        """G converged on the real axis too, and what went wrong with that, if anything did."""
        accuracy, z = self.task.controls.accuracy, self._matsubara
        try:
            green = state.green(np.append(self._given.w, z), self._tolerance(state), is_rough)
        except OutOfTime:
            if part.propagator is None:
                raise
            return part.raw, _NO_TIME
        raw = replace(part, propagator=green).raw
        if green.error <= accuracy:
            return raw, ""
        if part.propagator:  # at least keep a G that is right on the Matsubara axis
            old = part.raw.green(z)
            raw = (
                raw
                if abs(raw.green(z) - old).max() <= 3 * KRYLOV_SHARE * accuracy * abs(old).max()
                else part.raw
            )
        return raw, f"G is solved on the real axis only to {green.error:.1e}"

    def _tolerance(self, state: State) -> float:
        """Of G on the real axis. In a cold metal it must resolve a scattering rate of the order of T²."""
        controls, scales = self.task.controls, self.task.scales
        if controls.all_fixed or state.is_exact:
            return self.task.ROUND_OFF
        tolerance = controls.accuracy * (KRYLOV_SHARE if state.is_cheap else 1 / REAL_AXIS_SLACK)
        if not (
            self._spectral_accuracy or (controls.seeks_spectrum and self.task.problem.n_modes <= ONE_ORBITAL)
        ):
            return tolerance
        wanted = self._spectral_accuracy or usual_spectral_accuracy(controls.accuracy)
        rate = 2 * (np.pi * scales.temperature / scales.width) ** 2
        return min(tolerance, wanted * float(np.clip(rate, 5e-5, 0.05)))

    def _real_axis(
        self, state: State, estimate: Estimate, anchor: Function, neighbour: State | None
    ) -> tuple[RealAxis, Causes]:
        """Without time for the neighbouring resolution there are no error bars."""
        other = estimate.raw if state.is_exact else None
        with suppress(OutOfTime, Unstable):
            if neighbour and not (other or is_late()):
                is_sought = self._spectral_accuracy or self.task.problem.n_modes <= ONE_ORBITAL
                tolerance = self._tolerance(state) if is_sought else 2 * self.task.controls.accuracy
                other = replace(estimate.raw, propagator=neighbour.green(self._given.w + 0j, tolerance))
        return real_axis(estimate, anchor, other, self._given, state.baths)

    def _later(self, state: State, estimate: Estimate, anchor: Function, neighbour: State | None) -> RealAxis:
        """The same step after the solve. A run that was cut short on the real axis is finished first."""
        with one_blas_thread():
            if estimate.raw.propagator.error > self._tolerance(state):
                with suppress(OutOfTime):
                    green = state.green(np.append(self._given.w, self._matsubara), self._tolerance(state))
                    estimate = replace(estimate, raw=replace(estimate.raw, propagator=green))
            return self._real_axis(state, estimate, anchor, neighbour)[0]

    def _causality_target(self, found: dict[str, float]) -> SpectralTarget:
        """All that is asked of a spectrum that is too costly to be sought."""
        name = max(("positive spectrum", "causal self-energy"), key=lambda name: found.get(name, 0.0))
        excess = found[name] / max(_UNSOUGHT, REAL_AXIS_SLACK * self.task.controls.accuracy)
        complaint = f"On the real axis the check {name!r} fails by {found[name]:.1e}; try a tighter accuracy."
        return SpectralTarget(excess, lambda baths: 0.0, excess, complaint * bool(excess > 1))

    def _target(self, axis: RealAxis, causes: Causes, wanted: float) -> SpectralTarget:
        controls = self.task.controls
        truncation, total, rate = controls.team.agree((causes.truncation, axis.error, axis.scattering_error))
        rate *= bool(self.task.problem.equilibrium) / _RATE_SLACK
        if rate > total:
            reason = (
                f"Im Σ at the Fermi level has an estimated relative error of {axis.scattering_error:.1e}."
            )
        else:
            reason = f"the estimated error of A(ω) is {total:.1e}."
            if causes.has_line:
                reason += " It has a line outside the bands that is narrower than the mesh."
            elif causes.left_open > total / 4:
                reason += " Imaginary-axis input leaves much of that open; give the bath on the real axis."
            elif truncation < total / 2:
                reason += " The bath has sharper features than its expansion can follow."
        # Whoever fixes the tier or the poles, and names no spectral accuracy, has overruled the default.
        is_binding = controls.spectral_accuracy or not (controls.tier or controls.n_poles or controls.n_pade)
        worst = max(total, rate) / wanted
        complaint = (
            f"spectral_accuracy={wanted:g} was missed: {reason} G_w_error and Sigma_w_error show where."
        )
        complaint *= bool(worst > 1 and is_binding)
        if causes.has_line:  # no fit and no resolution would bring it onto the mesh, however long they took
            return SpectralTarget(0.0, lambda baths: 0.0, worst, complaint)
        return SpectralTarget(
            max(truncation, rate) / wanted, lambda baths: causes.fit(baths) / wanted, worst, complaint
        )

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

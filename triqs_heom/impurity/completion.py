"""What is done to the answer for G that is about to be returned.

It is taken to the real axis and checked, and its causal Σ(z) is made. The error bars of the real axis are one
further step, which is taken at once if the spectrum has a say in the resolution, and else when someone asks
for a real frequency.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..convergence.observable import REAL_AXIS_SLACK, Answer, SpectralTarget
from ..engines import State
from ..engines.task import Task
from ..model import ONE_ORBITAL
from ..numerics.arrays import Array
from ..numerics.propagation import Unstable
from ..runtime.deadline import OutOfTime, is_late
from ..runtime.threads import one_blas_thread
from ..spectra.errors import Causes, RealAxis, real_axis
from ..spectra.estimate import Estimate
from ..spectra.given_bath import GivenBath
from ..spectra.raw import Raw, checks_on_matsubara_axis, checks_on_real_axis
from ..spectra.self_energy import SelfEnergy
from .solution import PartialSolution

KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_SPECTRAL_ACCURACY = 0.02
_UNSOUGHT = 0.05  # an acausality that is left to the error bars, where the spectrum is not sought
_RATE_SLACK = 5.0  # times the spectral accuracy, for the relative error of Im Σ at the Fermi level
_NO_TIME = "max_time left no time for the real axis"


def usual_spectral_accuracy(accuracy: float) -> float:
    return max(_SPECTRAL_ACCURACY, REAL_AXIS_SLACK * accuracy)


class Completion:
    def __init__(self, task: Task, matsubara: Array) -> None:
        """`matsubara` are the frequencies at which G was converged."""
        self.task, self._matsubara, controls, problem = task, matsubara, task.controls, task.problem
        is_small, is_given = problem.n_modes <= ONE_ORBITAL, problem.is_on_real_axis
        # The spectral accuracy for which the numerical methods are set, and the one that is also sought.
        usual = usual_spectral_accuracy(controls.accuracy) * is_small
        self._aim = (controls.spectral_accuracy or usual) * controls.seeks_spectrum
        self._wanted = self._aim * bool(controls.spectral_accuracy or is_given)
        self._is_judged = bool(self._wanted or controls.all_fixed or (is_given and controls.seeks_spectrum))
        # The error bars cannot wait if they take all ranks, or so long that `max_time` must cover them.
        self._is_pressing = controls.ranks.size > 1 or bool(controls.max_time and not is_small)
        self.effort = controls.spectra * (1.0 + (self._is_judged or self._is_pressing))

    @cached_property
    def _given(self) -> GivenBath:
        return GivenBath(self.task)

    def __call__(self, state: State, answer: Answer, error: float, neighbour: State | None) -> Answer:
        controls, part = self.task.controls, answer.result
        raw, fault = self._continued(state, part)
        spectral = checks_on_real_axis(raw, self._given.w)
        thermal = checks_on_matsubara_axis(raw, part.density_matrix, self.task)
        report = replace(part.report, checks=part.report.checks | spectral | thermal)
        part, target = replace(part, propagator=raw.propagator, report=report), None
        violation = max(thermal["spectral weight"], thermal.get("detailed balance", 0.0))
        fock = self.task.problem.fock_space()
        fillings = part.density_matrix.diagonal()[fock.states].real @ fock.occupations
        estimate = Estimate(self.task, raw, fillings, 0.0 if controls.all_fixed else error, self._given.w)
        if controls.all_fixed:  # one given hierarchy is taken literally, unless a loop needs a causal Σ
            part = part if controls.seeks_spectrum else replace(part, sigma=estimate.causal)
        elif self._wanted:
            axis, causes = self._real_axis(state, estimate, None, neighbour)
            part = replace(part, sigma=axis.sigma, axis=axis)
            target = self._target(axis, causes)
        else:
            step = partial(self._later, state, estimate, neighbour)
            part = replace(part, sigma=estimate.causal, axis=step() if self._is_pressing else step)
            target = self._causality_target(spectral) if self._is_judged else None
        if part.sigma:  # the engine's own functions are of no further use, but show how far Σ was moved
            green = raw.green(self._matsubara)
            change = part.sigma(self._matsubara) - estimate(self._matsubara)
            violation = max(violation, abs(green @ change @ green).max() / abs(green).max())
            part = replace(part, propagator=None)
        faults = (fault,) * bool(fault and (self._is_judged or (self._is_pressing and fault == _NO_TIME)))
        return replace(answer, result=part, violation=violation, faults=faults, spectral=target)

    def _continued(self, state: State, part: PartialSolution) -> tuple[Raw, str]:
        """G converged on the real axis too, and what went wrong with that, if anything did."""
        accuracy, z = self.task.controls.accuracy, self._matsubara
        try:
            green = state.green(np.append(self._given.w, z), self._tolerance(state), not self._is_judged)
        except OutOfTime:
            if part.propagator is None:
                raise
            return part.raw, _NO_TIME
        raw = replace(part, propagator=green).raw
        if green.error <= accuracy:
            return raw, ""
        if part.propagator:  # at least keep a G that is right on the Matsubara axis
            old = part.raw.green(z)
            if abs(raw.green(z) - old).max() > 3 * KRYLOV_SHARE * accuracy * abs(old).max():
                raw = part.raw
        return raw, f"G is solved on the real axis only to {green.error:.1e}"

    def _tolerance(self, state: State) -> float:
        """The tolerance of G(ω). In a cold metal it must resolve a scattering rate of the order of T²."""
        controls, scales = self.task.controls, self.task.scales
        if controls.all_fixed or state.is_exact:
            return self.task.ROUND_OFF
        tolerance = controls.accuracy * (KRYLOV_SHARE if state.is_cheap else 1 / REAL_AXIS_SLACK)
        rate = 2 * (np.pi * scales.temperature / scales.width) ** 2
        return min(tolerance, (self._aim or np.inf) * float(np.clip(rate, 5e-5, 0.05)))

    def _real_axis(
        self, state: State, estimate: Estimate, anchor: SelfEnergy | None, neighbour: State | None
    ) -> tuple[RealAxis, Causes]:
        """Without time for the neighbouring resolution there are no error bars."""
        other = estimate.raw if state.is_exact else None
        with suppress(OutOfTime, Unstable):
            if neighbour and not (other or is_late()):
                is_cheap = self._aim or self.task.problem.n_modes <= ONE_ORBITAL
                tolerance = self._tolerance(state) if is_cheap else 2 * self.task.controls.accuracy
                other = replace(estimate.raw, propagator=neighbour.green(self._given.w + 0j, tolerance))
        return real_axis(estimate, anchor, other, self._given, state.baths)

    def _later(self, state: State, estimate: Estimate, neighbour: State | None) -> RealAxis:
        """The same step after Σ(iωₙ) was handed out. A run that was cut short is finished first."""
        anchor, green, tolerance = estimate.causal, estimate.raw.propagator, self._tolerance(state)
        with one_blas_thread():
            with suppress(OutOfTime):
                if green.error > tolerance:
                    green = state.green(np.append(self._given.w, self._matsubara), tolerance)
            if green.error < estimate.raw.propagator.error:
                estimate = replace(estimate, raw=replace(estimate.raw, propagator=green))
            return self._real_axis(state, estimate, anchor, neighbour)[0]

    def _causality_target(self, found: dict[str, float]) -> SpectralTarget:
        """All that is asked of a spectrum that is too costly to be sought."""
        name = max(("positive spectrum", "causal self-energy"), key=lambda name: found.get(name, 0.0))
        excess = found[name] / max(_UNSOUGHT, REAL_AXIS_SLACK * self.task.controls.accuracy)
        complaint = f"On the real axis the check {name!r} fails by {found[name]:.1e}; try a tighter accuracy."
        return SpectralTarget(excess, lambda baths: 0.0, excess, complaint * bool(excess > 1))

    def _target(self, axis: RealAxis, causes: Causes) -> SpectralTarget:
        controls, wanted = self.task.controls, self._wanted
        errors = causes.truncation, axis.error, axis.scattering_error
        truncation, total, scattering = controls.ranks.agree(errors)
        rate = scattering * (bool(self.task.problem.equilibrium) / _RATE_SLACK)
        reason = f"the estimated error of A(ω) is {total:.1e}."
        if rate > total:
            reason = f"Im Σ at the Fermi level has an estimated relative error of {scattering:.1e}."
        elif causes.has_line:
            reason += " It has a line outside the bands that is narrower than the mesh."
        elif causes.left_open > total / 4:
            reason += " Imaginary-axis input leaves much of that open; give the bath on the real axis."
        elif truncation < total / 2:
            reason += " The bath has sharper features than its expansion can follow."
        # Whoever fixes the tier or the poles, and names no spectral accuracy, has overruled the default.
        is_binding = controls.spectral_accuracy or not (controls.tier or controls.n_poles or controls.n_pade)
        worst = max(total, rate) / wanted
        missed = f"spectral_accuracy={wanted:g} was missed: {reason} G_w_error and Sigma_w_error show where."
        complaint = missed if worst > 1 and is_binding else ""
        if causes.has_line:  # no fit and no resolution would bring it onto the mesh, however long they took
            return SpectralTarget(0.0, lambda baths: 0.0, worst, complaint)
        excess = max(truncation, rate) / wanted
        return SpectralTarget(excess, lambda baths: causes.fit(baths) / wanted, worst, complaint)

"""What is done to the answer for G that is about to be returned.

It is taken to the real axis and checked, and its causal Σ(z) is made. The error bars of the real axis are one
further step. With real-axis input it is taken at once, since the spectrum has a say in the resolution.
Otherwise it waits until someone asks for a real frequency, and the spectrum is sought only then.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ..convergence.observable import REAL_AXIS_SLACK, Answer, Others, SpectralTarget
from ..convergence.outcome import Outcome
from ..engines import State
from ..engines.baths import Baths
from ..engines.task import Task
from ..model import ONE_ORBITAL
from ..numerics.arrays import Array
from ..numerics.propagation import Unstable
from ..runtime.deadline import OutOfTime, is_late, solve_within
from ..runtime.processes import ALONE
from ..runtime.ranks import Ranks
from ..runtime.threads import one_blas_thread
from ..spectra.errors import Causes, Neighbours, RealAxis, held_to, real_axis, settled_axis
from ..spectra.estimate import Estimate
from ..spectra.given_bath import GivenBath
from ..spectra.raw import Raw, checks_on_matsubara_axis, checks_on_real_axis
from ..spectra.self_energy import SelfEnergy
from .solution import PartialSolution

KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_SPECTRAL_ACCURACY = 0.02
_COSTLY = 5.0  # times as much, where the spectrum may at most double the cost of a solve
_RATE_SLACK = 5.0  # times the spectral accuracy, for the relative error of a rate or of a narrow peak
_NO_TIME = "max_time left no time for the real axis"


def usual_spectral_accuracy(accuracy: float, is_costly: bool = False) -> float:
    """Several interacting orbitals are costly, and so are phonons."""
    slack = REAL_AXIS_SLACK * accuracy
    return max(_COSTLY * _SPECTRAL_ACCURACY, 2 * slack) if is_costly else max(_SPECTRAL_ACCURACY, slack)


class Completion:
    def __init__(self, task: Task, matsubara: Array, solve: Callable[[Task], Outcome]) -> None:
        """`matsubara` are the frequencies at which G was converged. `solve` refines G for another task."""
        self.task, self._matsubara, self._solve = task, matsubara, solve
        controls, problem = task.controls, task.problem
        self.is_small = problem.n_modes <= ONE_ORBITAL and not problem.phonons
        self.is_frugal = controls.is_frugal or not (
            self.is_small or controls.spectral_accuracy or problem.is_free
        )
        usual = usual_spectral_accuracy(controls.accuracy, self.is_frugal)
        self._aim = (controls.spectral_accuracy or usual) * controls.seeks_spectrum
        self.is_sought = bool(self._aim) and problem.is_on_real_axis and not controls.all_fixed
        self._is_judged = self.is_sought or controls.all_fixed
        # The error bars cannot wait if they take all ranks.
        self._is_pressing = controls.ranks.size > 1
        self.cost = controls.spectra * (1.0 + (self._is_judged or self._is_pressing))

    @cached_property
    def _given(self) -> GivenBath:
        return GivenBath(self.task)

    def __call__(self, state: State, answer: Answer, error: float, others: Others) -> Answer:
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
        elif self.is_sought:
            axis, target = self._real_axis(state, estimate, None, others, self._given)
            part = replace(part, sigma=axis.sigma, axis=axis)
        else:
            given = cache(partial(self._given.continued, estimate.causal))
            plain = (lambda: self._given) if self.is_small and self._is_pressing else given
            as_it_is = cache(partial(self._as_it_is, state, estimate, Others(others.coarser), plain))
            if self._is_pressing:
                as_it_is()
            part = replace(
                part, sigma=estimate.causal, axis=partial(self._later, estimate, state.baths, given, as_it_is)
            )
        if part.sigma:  # the engine's own functions are of no further use, but show how far Σ was moved
            green = raw.green(self._matsubara)
            change = part.sigma(self._matsubara) - raw.self_energy(self._matsubara)
            violation = max(violation, abs(green @ change @ green).max() / abs(green).max())
            part = replace(part, propagator=None)
        faults = (fault,) * bool(fault and (self._is_judged or (self._is_pressing and fault == _NO_TIME)))
        return replace(answer, result=part, violation=violation, faults=faults, spectral=target)

    def _continued(self, state: State, part: PartialSolution) -> tuple[Raw, str]:
        """G converged on the real axis too, and what went wrong with that, if anything did."""
        accuracy, z = self.task.controls.accuracy, self._matsubara
        try:
            green = state.green(
                np.append(self._given.w, z),
                self._tolerance(state, part.raw if part.propagator else None),
                not self._is_judged,
            )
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

    def _tolerance(self, state: State, raw: Raw | None) -> float:
        """The tolerance of G(ω). It must resolve a cold metal's scattering rate, of the order of U²T²."""
        controls, scales = self.task.controls, self.task.scales
        if controls.all_fixed or state.is_exact or raw is None:
            return self.task.ROUND_OFF
        tolerance = controls.accuracy * (KRYLOV_SHARE if state.is_cheap else 1 / REAL_AXIS_SLACK)
        if self.is_frugal or not self._aim:
            return tolerance
        rate = float(np.clip(2 * (np.pi * scales.temperature / scales.width) ** 2, 5e-5, 0.05))
        strength = min(1, REAL_AXIS_SLACK * raw.tail(scales)[1].max() / scales.width**2)
        # A nearly empty orbital hardly scatters, however large U is. That shows in 1/Z − 1.
        # A faint rate needs more digits, since the thermal correction magnifies the error of a run's plateau.
        (sigma,), first = raw.self_energy(scales.probes[:1]), np.pi * scales.temperature
        strength = float(np.clip(abs(sigma.imag).max() / first, strength / _RATE_SLACK, strength))
        return max(min(tolerance, self._aim * rate * strength**2), self.task.ROUND_OFF)

    def _real_axis(
        self, state: State, estimate: Estimate, anchor: SelfEnergy | None, others: Others, given: GivenBath
    ) -> tuple[RealAxis, SpectralTarget]:
        """Without time for the other states there are no error bars."""
        raw, neighbours = estimate.raw, Neighbours(None)
        tolerance = (
            self._tolerance(state, raw) if self.is_small or self._aim else 2 * self.task.controls.accuracy
        )

        def solved(other: State | None) -> Raw | None:
            return (
                None
                if other is None
                else replace(raw, baths=other.baths.modes, propagator=other.green(given.w + 0j, tolerance))
            )

        with suppress(OutOfTime, Unstable):
            if state.is_exact or not is_late():
                neighbours = Neighbours(
                    raw if state.is_exact else solved(others.coarser), solved(others.blunter())
                )
        axis, causes = real_axis(estimate, anchor, neighbours, given, state.baths)
        axis, target = (
            replace(axis, peak_error=_RATE_SLACK * self._aim or axis.peak_error),
            self._target(axis, causes),
        )
        if self._aim and axis.error > self._aim and (error := causes.as_lines(self._aim)) <= self._aim:
            # Only the height of a peak between two points is open. Unless refining mends that, it is a line.
            axis = replace(axis, error=error, peak_error=self._aim)
            target = target._replace(complaint=self._target(axis, causes).complaint)
        return replace(axis, accuracy=self._aim or np.nan), target

    def _as_it_is(
        self, state: State, estimate: Estimate, others: Others, given: Callable[[], GivenBath]
    ) -> tuple[RealAxis, SpectralTarget]:
        """The real axis of a state whose Σ(iωₙ) was handed out. A run that was cut short is finished."""
        anchor, green, controls = estimate.causal, estimate.raw.propagator, self.task.controls
        with solve_within(controls.max_time, controls.ranks.agree):
            with suppress(OutOfTime):
                if green.error > (tolerance := self._tolerance(state, estimate.raw)):
                    green = state.green(np.append(self._given.w, self._matsubara), tolerance)
            if green.error < estimate.raw.propagator.error:
                estimate = replace(estimate, raw=replace(estimate.raw, propagator=green))
            return self._real_axis(state, estimate, anchor, others, given())

    def _later(
        self,
        estimate: Estimate,
        baths: Baths,
        given: Callable[[], GivenBath],
        as_it_is: Callable[[], tuple[RealAxis, SpectralTarget]],
    ) -> RealAxis:
        """When a real frequency is first asked for, the problem is solved again in the continued baths.

        Several orbitals are spared that if the state at hand is good enough, or as good as the input allows.
        """
        task, controls = self.task, self.task.controls
        if not controls.spectral_accuracy:  # which is sought at once, and so by all ranks
            controls = replace(controls, ranks=Ranks(), processes=ALONE)
        is_possible = self._aim and estimate.causal and controls.processes is task.controls.processes
        with one_blas_thread():
            if is_possible and (settled := given().settled):
                axis, causes = settled_axis(estimate, given(), settled), Causes(0.0, lambda baths: 0.0)
                return replace(axis, accuracy=self._aim, complaint=self._target(axis, causes).complaint)
            if is_possible and given().is_known and (self.is_small or as_it_is()[1].can_improve(baths)):
                with suppress(OutOfTime, MemoryError), solve_within(controls.max_time, controls.ranks.agree):
                    best = self._solve(replace(task, problem=given().problem, controls=controls)).best
                    if best.answer.result.axis.error < np.inf:
                        return _adopted(best.answer, estimate, given())
            axis, target = as_it_is()
        return replace(axis, complaint=target.complaint)

    def _target(self, axis: RealAxis, causes: Causes) -> SpectralTarget:
        controls, wanted = self.task.controls, self._aim or np.inf
        errors = causes.truncation, axis.error, causes.rate
        truncation, total, scattering = controls.ranks.agree(errors) if self.is_sought else errors
        rate = scattering / _RATE_SLACK if self.task.problem.equilibrium and not self.is_frugal else 0.0
        reason = f"the estimated error of A(ω) is {total:.1e}."
        if total == np.inf:
            reason = f"{_NO_TIME}'s error bars, or it is not stable."
        elif rate > total:
            reason = f"Im Σ at the Fermi level has an estimated relative error of {scattering:.1e}."
        elif causes.left_open > total / 4 and (phonons := self.task.problem.phonons) and phonons.missing:
            reason += " A few phonons stand for the retarded interaction, so its side bands are too sharp."
        elif causes.of_mesh > total / 2:
            reason += " The mesh is too coarse for an edge or a peak of the bath; give it more points (n_w)."
        elif causes.left_open > total / 4:
            reason += " Imaginary-axis input leaves much of that open; give the bath on the real axis."
        elif truncation < total / 2:
            reason += " The bath has sharper features than its expansion can follow."
        # Whoever fixes the tier or the poles, and names no spectral accuracy, has overruled the default.
        is_binding = controls.spectral_accuracy or not (controls.tier or controls.n_poles or controls.n_pade)
        worst = max(total, rate) / wanted if self._aim else 0.0
        missed = f"spectral_accuracy={wanted:g} was missed: {reason} G_w_error and Sigma_w_error show where."
        complaint = missed if worst > 1 and is_binding else ""
        # Nothing is gained by making the solver's own error far smaller than what the input leaves open.
        unit = max(wanted, causes.left_open / 2)
        return SpectralTarget(
            max(truncation, rate) / unit, lambda baths: causes.fit(baths) / unit, worst, complaint
        )


def _adopted(answer: Answer, estimate: Estimate, given: GivenBath) -> RealAxis:
    """The real axis of a second solve, for the first one, which has this `estimate` and another fit."""
    assert estimate.causal and answer.spectral
    axis = held_to(estimate.causal, answer.result.axis, estimate, given)
    missing = given.on_axis(axis.mesh) - estimate.raw.hybridization(axis.mesh)
    return replace(axis, missing=missing, complaint=answer.spectral.complaint)

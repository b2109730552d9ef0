"""What is done to the answer that is about to be returned: its real axis, its checks and its error bars."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ..convergence.observable import REAL_AXIS_SLACK, Answer, SecondTarget
from ..engines import State
from ..engines.task import Task
from ..later import amended, later, once
from ..model import ONE_ORBITAL
from ..numerics.arrays import Array
from ..numerics.propagation import Unstable
from ..runtime.blas import one_blas_thread
from ..runtime.deadline import OutOfTime, is_late
from . import checks
from .part import PartialSolution, RealAxis
from .real_axis import Spectra, SpectralErrors

_CAUSAL = 0.05  # times the accuracy and the spectrum's width: an Im Σ that is not worth any further work
KRYLOV_SHARE = 1 / 30  # of the accuracy, which costs only a few steps more than all of it
_ROUND_OFF = 1e-8  # the tolerance where no truncation limits the accuracy
_SPECTRAL_ACCURACY = 0.02
_UNSOUGHT = 0.05  # a violation that is left to the error bars, where the spectrum is dear and not sought
_RATE_SLACK = 5.0  # times the spectral accuracy, for the relative error of Im Σ at the Fermi level
_NO_TIME = "max_time left no time for the real axis"


def usual_spectral_accuracy(accuracy: float) -> float:
    return max(_SPECTRAL_ACCURACY, REAL_AXIS_SLACK * accuracy)


class Examination:
    def __init__(self, task: Task, matsubara: Array) -> None:
        """`matsubara` are the frequencies at which G was converged."""
        self.task, self.matsubara = task, matsubara

    @property
    def _is_spectrum_judged(self) -> bool:
        """Whether the real axis has a say in the resolution and the verdict."""
        controls = self.task.controls
        return bool(self.task.problem.is_on_real_axis or controls.spectral_accuracy or controls.all_fixed)

    @property
    def _is_pressing(self) -> bool:
        """Whether the real axis takes all ranks, or so long that `max_time` must cover it."""
        controls = self.task.controls
        return controls.team.size > 1 or bool(controls.max_time and self.task.problem.n_modes > ONE_ORBITAL)

    @property
    def can_wait(self) -> bool:
        """Whether the real axis is left until it is read."""
        return not (self._is_spectrum_judged or self._is_pressing)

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
        if controls.spectral_accuracy or not (problem.is_on_real_axis and problem.n_modes <= ONE_ORBITAL):
            return controls.spectral_accuracy
        return usual_spectral_accuracy(controls.accuracy)

    def __call__(self, state: State, answer: Answer, neighbour: tuple[State, Answer] | None) -> Answer:
        """Run the checks. A script for the imaginary axis pays for the real one only if it reads it."""
        part = answer.result
        if state.broadening or not self.task.controls.spectra:
            return answer
        if self._is_spectrum_judged:
            answer = self._with_real_axis(state, answer, neighbour)
            is_excused = self.task.controls.is_draft and _NO_TIME not in answer.faults
            return replace(answer, faults=(), unease=0.0) if is_excused else answer

        @once
        def whole() -> PartialSolution:
            with one_blas_thread():
                return cast(PartialSolution, self._with_real_axis(state, answer, neighbour).result)

        def of_report(name: str) -> Any:
            return later(lambda: getattr(whole().report, name))

        faults = (_NO_TIME,) * (self._is_pressing and whole() is part)
        names = "checks", "broadening", "spectral_error_estimate", "scattering_error_estimate"
        finished = amended(
            part,
            report=amended(part.report, **{name: of_report(name) for name in names}),
            real_axis=later(lambda: whole().real_axis),
            on_axis=later(lambda: whole().on_axis or whole().propagator),
        )
        violation = _violation(checks.on_matsubara_axis(part, self.task))
        return replace(answer, result=finished, violation=violation, faults=faults)

    def _with_real_axis(self, state: State, answer: Answer, neighbour: tuple[State, Answer] | None) -> Answer:
        """Converge G on the real axis too, and run all checks."""
        controls, part = self.task.controls, answer.result
        accuracy, w = controls.accuracy, self.real_frequencies
        tolerance = self._tolerance(state, self.spectral_accuracy)
        try:
            green = state.green(np.append(w, self.matsubara), tolerance)
        except OutOfTime:
            if part.propagator is None:
                raise
            return replace(answer, faults=(_NO_TIME,))
        faults, finished = [], replace(part, propagator=green)
        if not green.error <= accuracy:
            faults.append(f"G is solved on the real axis only to {green.error:.1e}")
            if part.propagator:  # at least keep a G that is right on the Matsubara axis
                new, old = finished.green(self.matsubara), part.green(self.matsubara)
                finished = finished if abs(new - old).max() <= accuracy / 10 * abs(old).max() else part

        spectral, thermal = checks.on_real_axis(finished, w), checks.on_matsubara_axis(finished, self.task)
        limit = np.inf if controls.all_fixed else REAL_AXIS_SLACK * accuracy
        if self.task.problem.n_modes > ONE_ORBITAL and not self.spectral_accuracy:
            limit = max(limit, _UNSOUGHT)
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
            finished, errors = self._with_error_bars(finished, state, neighbour, green.error)
            if self.spectral_accuracy:
                second = self._second_target(errors(), self.spectral_accuracy)
        return replace(
            answer,
            result=finished,
            second=second,
            violation=_violation(thermal),
            faults=tuple(faults),
            unease=max(max(spectral.values()) / limit, state.is_cheap * acausality / harmless),
        )

    def _tolerance(self, state: State, spectral_accuracy: float | None) -> float:
        """Of the propagator on the real axis."""
        controls, scales = self.task.controls, self.task.scales
        if controls.all_fixed or state.is_exact:
            return _ROUND_OFF
        is_polished = state.is_cheap and not controls.is_draft
        tolerance = controls.accuracy * (KRYLOV_SHARE if is_polished else 1 / REAL_AXIS_SLACK)
        thermal_rate = (
            np.pi * scales.temperature / scales.width
        ) ** 2  # the order of Im Σ at the Fermi level
        return min(tolerance, (spectral_accuracy or np.inf) * float(np.clip(2 * thermal_rate, 5e-5, 0.05)))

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

    def _pair(
        self, part: PartialSolution, state: State, neighbour: tuple[State, Answer] | None
    ) -> tuple[PartialSolution, PartialSolution | None]:
        """`part` as fine as its error bars need it, and the neighbouring resolution if there is time."""
        if state.is_exact:
            return part, part
        wanted, w, other = self.spectral_accuracy, self.real_frequencies, None
        is_draft = self.task.controls.is_draft
        with suppress(OutOfTime, Unstable):
            if wanted is None and self.task.problem.n_modes <= ONE_ORBITAL:
                wanted = usual_spectral_accuracy(self.task.controls.accuracy)
                finer = state.green(w, self._tolerance(state, wanted))
                if part.propagator and finer.error < part.propagator.error:
                    part = replace(part, on_axis=finer)
            if neighbour and (examined := neighbour[1].result) and (neighbour[1].second or is_draft):
                other = replace(part, propagator=examined.propagator)
            elif neighbour and examined and not is_late():
                rough = self._tolerance(state, wanted) if wanted else 2 * self.task.controls.accuracy
                other = replace(part, propagator=neighbour[0].green(w, rough), on_axis=None)
        return part, other

    def _with_error_bars(
        self, part: PartialSolution, state: State, neighbour: tuple[State, Answer] | None, unsolved: float
    ) -> tuple[PartialSolution, Callable[[], SpectralErrors]]:
        """They are computed when they are first read, which on the imaginary axis may be never."""
        pair, baths = once(partial(self._pair, part, state, neighbour)), state.baths
        if self._is_pressing:
            pair()

        @once
        def judged() -> tuple[RealAxis, SpectralErrors]:
            with one_blas_thread():
                return self.spectra.judged(*pair(), baths)

        report = amended(
            part.report,
            spectral_error_estimate=later(lambda: max(judged()[1].total, unsolved)),
            scattering_error_estimate=later(lambda: judged()[1].rate),
        )
        real_axis, on_axis = later(lambda: judged()[0]), later(lambda: judged() and pair()[0].on_axis)
        return amended(part, report=report, real_axis=real_axis, on_axis=on_axis), lambda: judged()[1]

    def _second_target(self, errors: SpectralErrors, wanted: float) -> SecondTarget:
        controls = self.task.controls
        truncation, total, rate = controls.team.agree((errors.truncation, errors.total, errors.rate))
        rate *= bool(self.task.problem.equilibrium) / _RATE_SLACK
        if rate > total:
            reason = f"Im Σ at the Fermi level has an estimated relative error of {errors.rate:.1e}."
        else:
            reason = f"the estimated error of A(ω) is {total:.1e}."
            if errors.has_line:
                reason += " It has a line outside the bands that is narrower than the mesh."
            elif errors.left_open > total / 4:
                reason += " Imaginary-axis input leaves much of that open; give the bath on the real axis."
            elif truncation < total / 2:
                reason += " The bath has sharper features than its expansion can follow."
        complaint = (
            f"spectral_accuracy={wanted:g} was missed: {reason} G_w_error and Sigma_w_error show where."
        )
        # Whoever fixes the tier or the poles, and names no spectral accuracy, has overruled the default.
        is_binding = controls.spectral_accuracy or not (controls.tier or controls.n_poles or controls.n_pade)
        worst = max(total, rate) / wanted
        if errors.has_line:  # no fit and no resolution would bring it onto the mesh, however long they took
            return SecondTarget(0.0, lambda baths: 0.0, worst, complaint * bool(worst > 1 and is_binding))
        return SecondTarget(
            max(truncation, rate) / wanted,
            lambda baths: errors.fit(baths) / wanted,
            worst,
            complaint * bool(worst > 1 and is_binding),
        )


def _violation(thermal: dict[str, float]) -> float:
    return max(thermal["spectral weight"], thermal.get("detailed balance", 0.0))

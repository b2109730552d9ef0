"""The one refinement: any question is put to ever finer resolutions and baths until the answers agree.

It depends on the task and on the plan that it is given, and on nothing that was solved before. Engines are
compared by their forecasts alone, so that the load of the machine changes a result only under `max_time`.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import hypot, inf
from typing import Any

import numpy as np

from ..engines import Forecast, State, engines_for
from ..engines.baths import Baths
from ..model import Green
from ..numerics.propagation import Unstable
from ..runtime.deadline import OutOfTime, clock, is_late, seconds_left, time_limit, watched_by
from .expansion import REFITS, Expansion
from .observable import Answer, Observable, Others
from .outcome import Outcome, Trial, judged, truncation_error
from .plan import Plan

_PATIENCE = 4  # resolutions in a row that may fail to lower the error
_RETRIES = 3  # finer resolutions that are tried for the sake of the spectrum or of a failed check
_FIRST_GUESS = 10  # the factor by which a forecast may be too high before any has been put to the test
_HOPELESS = 3600  # seconds for the coarsest resolution, beyond which only an explicit budget leads
_EFFORT = 0.7  # the power of 1/error in the cost of a solve
_USELESS = 0.1  # an error at which the roughest answer of another engine would be better
_PROGRESS = 0.8  # the factor by which a retry must lower the error of the spectrum, for another to follow
_TRIFLE = 8.0  # seconds that any spectrum may take
_FRUGAL = "More would take over twice as long; name a spectral_accuracy to allow that."
_NO_TIME = "max_time allows no finer resolution."


def refine(observable: Observable, plan: Plan | None) -> Outcome:
    """The best answer within the limits. If an accurate plan was held and fails, a new one is made."""
    outcome, accuracy = Refinement(observable, plan).outcome(), observable.task.controls.accuracy
    has_failed = plan and plan.is_accurate and plan.holds_for(observable.task) and outcome.error > accuracy
    if has_failed and isinstance(observable.task.question, Green) and not is_late():
        with suppress(OutOfTime, MemoryError):
            return min(outcome, Refinement(observable, None).outcome(), key=Outcome.shortfall)
    return outcome


class Refinement:
    def __init__(self, observable: Observable, plan: Plan | None) -> None:
        self.observable, self.task, self.controls = observable, observable.task, observable.task.controls
        self.accuracy, self.name = self.controls.accuracy, self.task.question.name
        self.plan, self.is_held = plan, bool(plan and plan.holds_for(self.task))
        self.earlier: Trial | None = None  # the best one in the baths before
        self.spent, self.allowed = 0.0, inf  # forecast seconds: so far, and in all if the spectrum needs more
        self.engine = plan.engine if plan and self.is_held else ""

    def outcome(self) -> Outcome:
        """The baths are refitted for as long as they are what limits the answer."""
        with self._stage("the expansion of the bath"):
            self.engines = engines_for(self.task)
            is_exact = not any(engine.expands_baths for engine in self.engines.values())
            expansion = None if is_exact else Expansion(self.task, self.observable.demand())
            baths = expansion.first(self.plan, self.is_held) if expansion else Baths()
        began = clock()
        best = last = self._in_baths(baths)
        with suppress(OutOfTime, MemoryError):
            for count in range(2 * REFITS):
                if not expansion or self.controls.ranks.agree(2 * (clock() - began)) > seconds_left():
                    break
                if count >= REFITS and best is not last:
                    break
                with self._stage("the refit of the bath"), time_limit(seconds_left() / 2):
                    finer = expansion.finer(last.best)
                if finer is None:
                    break
                self.is_held, self.earlier = False, last.best
                best = min(best, last := self._in_baths(finer), key=Outcome.shortfall)
        return best

    def _in_baths(self, baths: Baths) -> Outcome:
        """By the engine with the lowest forecast, until that costs more than a steady one would."""
        self.baths, self._firsts, log = baths, dict[str, Any](), self.controls.log
        with self._stage("the choice of a resolution"):
            if self.engine not in self.engines:
                names = list(self.engines)
                self.engine = min(names, key=self._seconds) if len(names) > 1 else names[0]
        while (outcome := self._climb()) is None:
            log(f"  {self.name} goes on with the engine {self.engine!r}, which should do better.")
        return outcome

    def _first(self, name: str) -> Any:
        if name not in self._firsts:
            is_held = self.is_held and isinstance(self.task.question, Green)
            held = self.plan.resolution if self.plan and is_held and self.plan.engine == name else None
            self._firsts[name] = self.engines[name].start(self.baths, held)
        return self._firsts[name]

    def _seconds(self, name: str) -> float:
        return self.engines[name].seconds_to_converge(self._first(name))

    def _successor(self, seconds: float, is_lost: bool) -> str:
        """The steady engine that takes over from one which needs `seconds` more, if any.

        If that one `is_lost`, with no useful answer, the other need not have time to converge.
        """
        steady = [name for name, engine in self.engines.items() if engine.is_steady]
        if seconds < 1 or not steady or self.engine in steady:
            return ""
        name = min(steady, key=self._seconds)
        first, whole = self.engines[name].forecast(self._first(name)), self._seconds(name)
        has_time = (3 * first.seconds if is_lost else whole) < seconds_left()
        return name if whole < seconds and has_time and not self.task.memory.shortage(first.memory) else ""

    def _fallback(self) -> str:
        """The engine that takes over for good from one whose solves fail, if any."""
        others = [name for name in self.engines if name != self.engine and self._seconds(name) < inf]
        if others:
            del self.engines[self.engine]
        return min(others, key=self._seconds, default="")

    def _climb(self) -> Outcome | None:
        """None if another engine takes over. Only the best state and the one next to it are kept."""
        engine, answers, errors = self.engines[self.engine], list[Answer](), list[float]()
        with self._stage("the choice of a resolution"):
            resolution = self._first(self.engine)
        forecast = self._insist(engine.forecast(resolution))
        if self.spent + _RETRIES * forecast.seconds > self.allowed:
            raise OutOfTime(_FRUGAL)  # which only a refit can meet, and ends it
        best = trial = self._try(resolution, forecast, None, answers)
        neighbour, totals, stop = None, list[float](), ""
        completion = self.observable.completion * engine.completion
        while True:
            answers, errors = [*answers[-2:], trial.answer], [*errors, trial.truncation]
            if len(answers) > 1 and all(a.result is None for a in answers) and (other := self._fallback()):
                self.engine = other
                return None
            if is_settled := trial.is_settled(self.accuracy, len(answers) - 1):
                trial = self._completed(trial, best if len(errors) > 1 else None)
                if self.observable.is_frugal and trial.error <= self.accuracy:
                    self.allowed = min(self.allowed, max(2 * self.spent, _TRIFLE))
            is_cut_short = best.is_complete and is_late()  # and so it has poorer error bars
            if len(errors) == 1 or not (is_cut_short or trial.is_worse_than(best, self.accuracy)):
                best, neighbour = trial, best if len(errors) > 1 else None
            if is_settled:
                target = trial.answer.spectral  # with a large share of the fit, it soon falls no further
                totals.append(target.total if target and target.fit(self.baths) > 1 / 2 else inf)
                is_stalled = (
                    len(totals) > 1 and trial.is_too_coarse and _PROGRESS * totals[-2] < totals[-1] < inf
                )
                if is_stalled or len(totals) > _RETRIES * trial.is_wanting(self.accuracy):
                    stop = "Finer resolutions close in on it only slowly." * trial.is_too_coarse
                    break
            if (resolution := engine.finer(resolution, trial.state)) is None:
                stop = engine.finest
                break
            pace = self.controls.ranks.agree(trial.seconds) / forecast.seconds if forecast.seconds else 1.0
            try:
                forecast = engine.forecast(resolution)
                stop = self._obstacle(forecast, pace * (1 + completion), errors)
                if self.spent + forecast.seconds > self.allowed:
                    stop = _FRUGAL
                    break
                rest = inf if stop else forecast.seconds * (1 + completion)
                if len(errors) > 2:  # the first two have no true estimate
                    rest *= max(1, trial.truncation / self.accuracy / trial.state.gain) ** _EFFORT
                is_lost = best.truncation > _USELESS
                if trial.truncation > self.accuracy and (successor := self._successor(rest, is_lost)):
                    self.engine = successor
                    return None
                if stop:
                    break
                # It is given up while there is still time to complete the best one.
                with time_limit(seconds_left() - completion * best.seconds):
                    trial = self._try(resolution, forecast, trial, answers)
            except OutOfTime:
                stop = _NO_TIME
                break
        return judged(self.task, self._completed(best, neighbour), stop)

    def _insist(self, forecast: Forecast) -> Forecast:
        """Refuse at once if even the coarsest resolution is out of reach."""
        what, remedy = f"The coarsest resolution of {self.name}, {forecast.size},", forecast.remedy
        if obstacle := self.task.memory.shortage(forecast.memory) or forecast.obstacle:
            raise MemoryError(f"{what} {obstacle} {remedy}")
        lasts = f"{what} would take about {forecast.seconds:.0f} s"
        if forecast.seconds > _FIRST_GUESS * max(seconds_left(), 1):
            raise OutOfTime(f"{lasts}, but max_time={self.controls.max_time}. Allow more time. {remedy}")
        if forecast.seconds > _HOPELESS and not (self.controls.has_budget or self.controls.tier):
            raise OutOfTime(f"{lasts}; give max_time or max_memory to go on. {remedy}")
        return forecast

    def _obstacle(self, forecast: Forecast, pace: float, errors: list[float]) -> str:
        """Why the next resolution is not tried, if it is not. `pace` turns its forecast into all its time."""
        what = f"The next resolution, {forecast.size},"
        if obstacle := self.task.memory.shortage(forecast.memory) or forecast.obstacle:
            return f"{what} {obstacle} {forecast.remedy}"
        if pace * forecast.seconds > seconds_left():
            return _NO_TIME
        if not (forecast.is_routine or self.controls.has_budget):
            return f"{what} is a large one; give max_time or max_memory to go on."
        earlier, recent = errors[2:-_PATIENCE], errors[-_PATIENCE:]  # the first two have no true estimate
        if earlier and min(earlier) <= min(recent) and self.controls.tier is None:
            return "Finer resolutions do not lower it; a higher temperature or a weaker bath would."
        return ""

    def _try(self, resolution: Any, forecast: Forecast, last: Trial | None, answers: list[Answer]) -> Trial:
        engine = self.engines[self.engine]
        began, self.spent = clock() - engine.setup_seconds, self.spent + forecast.seconds
        with self._stage(forecast.size, forecast.remedy):
            state = engine.solve(resolution, last.state if last else None)
            try:
                answer = self.observable.measure(state)
            except Unstable as failure:
                answer = Answer(np.full(1, np.nan), faults=(str(failure),))
        error = answer.error + state.error
        answer = replace(answer, error=error if error < inf and np.isfinite(answer.values).all() else inf)
        truncation = 0 if state.is_exact else truncation_error(answer, answers, state, self.accuracy)
        error = hypot(answer.error, truncation) if state.is_noisy else answer.error + truncation
        seconds = clock() - engine.setup_seconds - began
        verdict = f"truncation error {error:.1e}" if error < inf else "no estimate"
        self.controls.log(f"  {self.name}, {forecast.size}{state.remark}: {verdict} ({seconds:.2f} s)")
        return Trial(self.engine, state, answer, error, seconds, last.step + 1 if last else 0)

    def _completed(self, trial: Trial, neighbour: Trial | None) -> Trial:
        if trial.is_complete or trial.answer.result is None:
            return trial
        other = neighbour.state if neighbour and neighbour.answer.result is not None else None
        with self._stage("the real axis"):
            others = Others(other, partial(self._in_blunter_baths, trial))
            answer = self.observable.complete(trial.state, trial.answer, trial.error, others)
        return replace(trial, answer=answer, is_complete=True)

    def _in_blunter_baths(self, trial: Trial) -> State | None:
        """As many steps beyond the first resolution as the trial is."""
        if (baths := trial.state.baths.blunter) is None:
            return None
        if self.earlier and self.earlier.state.baths is baths and self.earlier.step >= trial.step:
            return self.earlier.state
        engine = type(self.engines[trial.engine])(self.task)
        resolution = engine.start(baths, None)
        state = engine.solve(resolution, None)
        for _ in range(trial.step):
            if (resolution := engine.finer(resolution, state)) is None:
                break
            state = engine.solve(resolution, state)
        return state

    @contextmanager
    def _stage(self, words: str, remedy: str = "") -> Iterator[None]:
        """Show what is going on, and name it if time runs out."""
        try:
            with watched_by(lambda done: self.controls.progress(f"{self.name}, {words}", done)):
                yield
        except OutOfTime:
            late = f"max_time={self.controls.max_time} ran out before {self.name} had any result"
            raise OutOfTime(f"{late}, at {words}. Allow more time. {remedy}".strip()) from None

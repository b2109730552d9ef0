"""The one refinement: any question is put to ever finer resolutions until their answers agree."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from ..engines import Engine, Forecast, engines_for
from ..engines.baths import Baths
from ..numerics.propagation import Unstable
from ..runtime.deadline import OutOfTime, clock, seconds_left, time_limit, watched_by
from . import repetition
from .choice import Choice
from .expansion import Expansion
from .observable import Answer, Observable
from .outcome import FIT_WEIGHT, Outcome, Precedent, Restart, Trial, judged, truncation_error

_REFITS = 3
_PATIENCE = 4  # resolutions in a row that may fail to lower the error
_FIRST_GUESS = 10  # the factor by which a forecast may be too high before any has been put to the test
_HOPELESS = 3600  # seconds for the coarsest resolution, beyond which only an explicit budget leads
_EFFORT = 0.7  # the power of 1/error in the cost of a solve
_USELESS = 0.1  # an error at which the roughest answer of another engine would be better
_NO_TIME = "max_time allows no finer resolution."


class Driver:
    def __init__(self, observable: Observable) -> None:
        self.observable, self.task, self.controls = observable, observable.task, observable.task.controls
        self.accuracy, self.name = self.controls.accuracy, self.task.question.name

    def converge(self, previous: Restart | None) -> Outcome:
        """The best answer within the limits, with the baths refitted while they are what limits it."""
        with self._stage("the expansion of the bath"):
            engines = engines_for(self.task)
            if not any(engine.expands_baths for engine in engines.values()):
                expansion = None
            else:
                expansion = Expansion(self.task, self.observable.demand())
                baths = expansion.first(previous)
        if expansion is None:
            return self._refine(engines, Baths(), previous)
        outcomes, began, is_in_loop = list[Outcome](), clock(), previous is not None
        for refits in reversed(range(_REFITS + 1)):
            # A misfit on the real axis is known beforehand, so such baths are not worth solving.
            finer = self._refit(expansion, baths, expansion.excess(baths)) if refits else None
            if finer is None:
                try:
                    outcomes.append(outcome := self._refine(engines, baths, previous))
                except (OutOfTime, MemoryError):
                    if not outcomes:
                        raise
                    break
                # The state may turn out to respond to the fit's error more strongly than the fit allowed for.
                previous, excess = outcome.restart, outcome.best.state.sensitivity / baths.tightness
                is_to_blame = outcome.message and outcome.best.fit_error > self.accuracy / 2
                has_time = self.controls.team.agree(2 * (clock() - began)) < seconds_left()
                if refits and is_to_blame and excess > FIT_WEIGHT and has_time:
                    finer = self._refit(expansion, baths, excess)
                elif refits and has_time and (second := outcome.best.answer.second) and second.total > 1:
                    with self._refitting():
                        finer = expansion.sharpened(baths, second.fit)
            if finer is None:
                break
            baths = finer
        outcome = min(outcomes, key=lambda outcome: outcome.shortfall(self.accuracy))
        if is_in_loop and len(outcomes) == 1 and (second := outcome.best.answer.second):
            with suppress(OutOfTime), time_limit(seconds_left() / 2):
                return outcome._replace(leaner=expansion.blunted(outcome.best.state.baths, second.fit))
        return outcome

    def _refit(self, expansion: Expansion, baths: Baths, excess: float) -> Baths | None:
        with self._refitting():
            return expansion.refit(baths, excess) if excess > 1 else None
        return None

    @contextmanager
    def _refitting(self) -> Iterator[None]:
        """A refit may take half of the time that is left, and is dropped if that runs out."""
        with suppress(OutOfTime), self._stage("the refit of the bath"), time_limit(seconds_left() / 2):
            yield

    def _refine(self, engines: dict[str, Engine], baths: Baths, previous: Restart | None) -> Outcome:
        if previous and (trial := repetition.stand_in(self.task, baths, last := previous.precedent)):
            if not (same := judged(self.task, self._examined(trial, last.neighbour), "")).message:
                self.controls.log(f"  {self.name} is as in the last solve, since Δ has hardly changed.")
                return same._replace(precedent=last)
        with self._stage("the choice of a resolution"):
            choice = Choice(engines, baths, previous)
        while (outcome := self._climb(choice)) is None:
            self.controls.log(
                f"  {self.name} goes on with the engine {choice.name!r}, which should be faster."
            )
        return outcome

    def _climb(self, choice: Choice) -> Outcome | None:
        """None if another engine takes over. Only the best state and the one next to it are kept."""
        name, engine, answers, errors = choice.name, choice.engine, list[Answer](), list[float]()
        with self._stage("the choice of a resolution"):
            resolution = choice.first
        forecast = self._insist(engine.forecast(resolution))
        best = trial = self._try(name, engine, resolution, forecast, None, answers)
        neighbour, retries, stop, spent = None, 0, "", forecast.seconds
        completion = self.observable.completion * engine.completion
        while True:
            answers, errors = [*answers[-2:], trial.answer], [*errors, trial.truncation]
            if is_settled := trial.is_settled(self.accuracy, len(answers) - 1):
                trial = self._examined(trial, best if len(errors) > 1 else None)
            if len(errors) == 1 or not trial.is_worse_than(best, self.accuracy):
                best, neighbour = trial, best if len(errors) > 1 else None
            if is_settled and (retries := retries + 1) > trial.worth_retrying(self.accuracy):
                stop = "Finer resolutions close in on it only slowly." * trial.is_too_coarse
                break
            if (resolution := engine.finer(resolution, trial.state)) is None:
                stop = engine.finest
                break
            pace = self.controls.team.agree(trial.seconds) / max(forecast.seconds, 1e-9)
            try:
                forecast = engine.forecast(resolution)
                stop = self._obstacle(forecast, pace * (1 + completion), errors)
                rest = inf if stop else forecast.seconds * (1 + completion)
                if len(errors) > 2:  # the first two have no true estimate
                    rest *= max(1, trial.truncation / self.accuracy / trial.state.gain) ** _EFFORT
                if trial.truncation > self.accuracy and choice.changes(
                    spent, rest, best.truncation > _USELESS
                ):
                    return None
                if stop:
                    break
                # It is given up while there is still time to complete the best one.
                with time_limit(seconds_left() - completion * best.seconds):
                    trial = self._try(name, engine, resolution, forecast, trial, answers)
                spent += forecast.seconds
            except OutOfTime:
                stop = _NO_TIME
                break
        outcome = judged(self.task, self._examined(best, neighbour), stop)
        precedent = Precedent(choice.coupling, choice.wasted, spent)
        if not outcome.message:
            precedent = repetition.prepared(self.task, precedent, best, neighbour)
        return outcome._replace(precedent=precedent)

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

    def _try(
        self,
        name: str,
        engine: Engine,
        resolution: Any,
        forecast: Forecast,
        last: Trial | None,
        answers: list[Answer],
    ) -> Trial:
        began = clock() - engine.setup_seconds
        with self._stage(forecast.size, forecast.remedy):
            state = engine.solve(resolution, last.state if last else None)
            try:
                answer = self.observable.measure(state)
            except Unstable as failure:
                answer = Answer(np.full(1, np.nan), faults=(str(failure),))
        error = answer.error + state.error
        answer = replace(answer, error=error if error < inf and np.isfinite(answer.values).all() else inf)
        error = answer.error + (
            0 if state.is_exact else truncation_error(answer, answers, state.gain, self.accuracy)
        )
        seconds = clock() - engine.setup_seconds - began
        verdict = f"truncation error {error:.1e}" if error < inf else "no estimate"
        self.controls.log(f"  {self.name}, {forecast.size}{state.remark}: {verdict} ({seconds:.2f} s)")
        return Trial(name, state, answer, error, seconds)

    def _examined(self, trial: Trial, neighbour: Trial | None) -> Trial:
        if trial.is_examined or trial.answer.result is None:
            return trial
        with self._stage("the real axis"):
            answer = self.observable.examine(
                trial.state, trial.answer, (neighbour.state, neighbour.answer) if neighbour else None
            )
            return replace(trial, answer=answer, unexamined=trial.answer)

    @contextmanager
    def _stage(self, words: str, remedy: str = "") -> Iterator[None]:
        """Show what is going on, and name it if time runs out."""
        try:
            with watched_by(lambda done: self.controls.progress(f"{self.name}, {words}", done)):
                yield
        except OutOfTime:
            late = f"max_time={self.controls.max_time} ran out before {self.name} had any result"
            raise OutOfTime(f"{late}, at {words}. Allow more time. {remedy}".strip()) from None

"""Which engine solves: the one with the lowest forecast, until it costs more than a steady one would."""

from math import inf
from typing import Any

import numpy as np

from ..engines import Engine
from ..engines.baths import Baths
from ..engines.task import Task
from ..runtime.deadline import seconds_left
from .outcome import Restart

_BRIEF = 1.0  # seconds of a refinement, within which no other engine is asked
_WEAKER = 0.75  # the factor in the coupling after which a loop chooses its engine anew
_WASTE = 0.5  # of one solve by a steady engine, for all attempts to do without it
_ROUGH = 3  # times its first resolution, for the time in which a steady engine has a rough answer


class Choice:
    """Only forecasts are compared, so that the load of the machine does not change the result."""

    def __init__(self, engines: dict[str, Engine], baths: Baths, previous: Restart | None) -> None:
        """A loop keeps its engine. It reconsiders a steady one that has proved dear, or if the bath has grown
        weaker, as on the way to an insulator.
        """
        self._engines, self._baths, self._previous = engines, baths, previous
        self._firsts: dict[str, Any] = {}
        steady = [engine for engine in engines.values() if engine.is_steady]
        self.coupling, self.wasted, names = _coupling(steady[0].task) if steady else 0.0, 0.0, list(engines)
        if previous and previous.engine in engines:
            last = previous.precedent
            if not engines[previous.engine].is_steady:
                names = [previous.engine]
            elif self.coupling >= _WEAKER * last.coupling:
                self.coupling, self.wasted = max(self.coupling, last.coupling), last.wasted
                names = names if 0 < last.wasted < _WASTE * last.seconds else [previous.engine]
        self.name = min(names, key=self._seconds) if len(names) > 1 else names[0]

    @property
    def engine(self) -> Engine:
        return self._engines[self.name]

    @property
    def first(self) -> Any:
        """The engine's first resolution."""
        return self._first(self.name)

    def changes(self, spent: float, seconds: float, is_lost: bool) -> bool:
        """Whether another engine now takes over from one that has `spent` seconds, and needs `seconds` more.

        If that one `is_lost`, with no useful answer, the other need not have time to converge.
        """
        if seconds < _BRIEF or self.engine.is_steady:
            return False
        costs = {name: self._seconds(name) for name, engine in self._engines.items() if engine.is_steady}
        if min(costs.values(), default=inf) >= seconds:
            return False
        name = min(costs, key=costs.__getitem__)
        engine = self._engines[name]
        first = engine.forecast(self._first(name))
        if engine.task.memory.shortage(first.memory):
            return False
        if (_ROUGH * first.seconds if is_lost else costs[name]) >= seconds_left():
            return False
        self.name, self.wasted = name, self.wasted + spent
        return True

    def _first(self, name: str) -> Any:
        if name not in self._firsts:
            self._firsts[name] = self._engines[name].start(
                self._baths, self._previous and self._previous.state
            )
        return self._firsts[name]

    def _seconds(self, name: str) -> float:
        """An engine that had to go further than it thought in the last solve is expected to do so again."""
        known = self._previous.precedent.seconds if self._previous and self._previous.engine == name else 0.0
        return max(self._engines[name].seconds_to_converge(self._first(name)), known)


def _coupling(task: Task) -> float:
    """|Δ| at the Fermi level, over the energy that the atom needs for an electron or a hole."""
    scales = task.scales
    z = np.array([scales.centre + 1j * np.pi * scales.temperature])
    return float(abs(task.problem.hybridization(z)).max() / scales.width)

"""The memory and the time that a solve may use."""

import time

from ..memory import free_memory
from .controls import Controls


class OutOfTime(Exception):
    """`max_time` has passed."""


def in_words(n_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes:.0f} bytes"


class Budget:
    """The limits of one solve, counted from now. All ranks of a team come to the same decisions."""

    def __init__(self, controls: Controls) -> None:
        self._team, self._start, self._seconds = controls.team, time.monotonic(), controls.max_time
        ranks = self._team.ranks_on_machine
        free = min(self._team.each(lambda: free_memory(ranks)))
        given = controls.max_memory
        self.memory = min(free, given or free)
        words = "max_memory allows only {}" if self.memory == given else "only {} is free (see max_memory)"
        self.memory_in_words = words.format(in_words(self.memory))
        self.is_given = given is not None or self._seconds is not None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def out_of_time_here(self) -> bool:
        """For work that the ranks do separately."""
        return self._seconds is not None and self.elapsed > self._seconds

    def has_time_for(self, seconds: float) -> bool:
        return self._seconds is None or self._team.agree(self.elapsed + seconds <= self._seconds)

    def check_time(self) -> None:
        if not self.has_time_for(0):
            raise OutOfTime

    def require(self, n_bytes: float, what: str, remedy: str) -> None:
        if n_bytes > self.memory:
            raise MemoryError(
                f"{what} would need about {in_words(n_bytes)} of memory, but {self.memory_in_words}. {remedy}"
            )

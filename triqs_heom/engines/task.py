"""One question about one problem, and the memory that its answer may take."""

from dataclasses import dataclass
from functools import cached_property

from ..model.problem import Problem, Scales
from ..model.questions import Question
from ..runtime.memory import free_memory
from .controls import SolveControls


def _in_words(n_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes:.0f} bytes"


class MemoryBudget:
    """The bytes that each rank may take from now on. All ranks come to the same figure."""

    def __init__(self, controls: SolveControls) -> None:
        sharing, given = controls.ranks.on_machine, controls.max_memory
        free = min(controls.ranks.each(lambda: free_memory(sharing)))
        self.limit = min(free, given or free)
        self._words = (
            "max_memory allows only {}" if self.limit == given else "only {} is free (see max_memory)"
        )

    def shortage(self, n_bytes: float) -> str:
        """The end of a sentence that says why there is no room for these bytes, or nothing if there is."""
        allowed = self._words.format(_in_words(self.limit))
        return f"would need about {_in_words(n_bytes)} of memory, but {allowed}." * bool(n_bytes > self.limit)

    def require(self, n_bytes: float, what: str, remedy: str) -> None:
        if shortage := self.shortage(n_bytes):
            raise MemoryError(f"{what} {shortage} {remedy}")


@dataclass(frozen=True, eq=False)
class Task:
    """`problem` is simplified, and no part of it is independent of the rest."""

    problem: Problem
    question: Question
    controls: SolveControls
    memory: MemoryBudget

    ROUND_OFF = 1e-8  # the tolerance of the numerical methods where no truncation limits the accuracy

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.problem)

    @property
    def tolerance(self) -> float:
        """Of the numerical methods. If one given hierarchy is solved, nothing else limits the accuracy."""
        return self.ROUND_OFF if self.controls.all_fixed else self.controls.accuracy / 100

"""One question about one problem, what the user asks of its answer, and how much that may cost."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..model.oscillators import Oscillators
from ..model.problem import Problem, Scales, oscillators
from ..model.questions import Question
from ..numerics.arrays import Array
from ..runtime.memory import free_memory
from ..runtime.processes import ALONE, Processes
from ..runtime.ranks import Ranks
from .hierarchy.closures import CLOSURES, Cut

_LOST = 3.5  # times the root of the accuracy: the weight of the phonons' states that the coarsest step lacks


@dataclass(frozen=True, eq=False)
class SolveControls:
    """The keywords of `Solver.solve`; None means automatic, or no limit."""

    accuracy: float = 5e-3
    tier: int | None = None
    n_poles: int | None = None
    n_pade: int | None = None
    closure: str | None = None
    spectra: bool = True
    max_memory: float | None = None
    max_time: float | None = None
    frequencies: Array = field(default_factory=lambda: np.linspace(-10, 10, 2001))
    log: Callable[[str], None] = lambda line: None
    ranks: Ranks = field(default_factory=Ranks)
    processes: Processes = ALONE  # the ranks, if they are to share each hierarchy
    engine: str = "auto"
    expansion: str | None = None
    spectral_accuracy: float | None = None
    seeks_spectrum: bool = True  # if not, as on the way of a loop, the real axis has no say in the solve
    is_frugal: bool = False  # whether even a named `spectral_accuracy` may at most double the cost
    # What is known of imaginary-axis input on the real axis, if anything; see `GivenBath.continued`.
    continuation: Callable[..., Any] = lambda *arguments, **named: None
    progress: Callable[[str, float], None] = lambda stage, done: None  # `done` is a share, or NaN

    @property
    def closure_class(self) -> type[Cut]:
        return CLOSURES[self.closure or ("wick" if self.tier is None else "cut")]

    @property
    def expansion_name(self) -> str:
        return self.expansion or ("fit" if self.n_pade is None else "pade")

    @property
    def plain_cut(self) -> bool:
        """Whether the hierarchy is to be taken literally, as one for all modes that have a bath."""
        return self.closure_class.is_literal

    @property
    def has_budget(self) -> bool:
        return self.max_time is not None or self.max_memory is not None

    @property
    def all_fixed(self) -> bool:
        """Whether one given hierarchy is to be solved, with no accuracy sought."""
        return self.tier is not None and (self.n_poles is not None or self.n_pade is not None)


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
        self._is_given = self.limit == given

    def shortage(self, n_bytes: float) -> str:
        """The end of a sentence that says why there is no room for these bytes, or nothing if there is."""
        words = "max_memory allows only {}" if self._is_given else "only {} is free (see max_memory)"
        allowed = words.format(_in_words(self.limit))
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

    @cached_property
    def phonon_states(self) -> tuple[Oscillators, Array]:
        return oscillators(self.problem, self.scales)

    def oscillators(self, step: float) -> Oscillators:
        """The states of the phonons so many steps beyond the coarsest resolution. ∞ gives all of them."""
        states, fillings = self.phonon_states
        count = max(states.needed(_LOST * self.controls.accuracy**0.5), 2)
        return states.first(int(min(count + step * (1 + count // 6), len(states.weights))), fillings)

    @property
    def tolerance(self) -> float:
        """The tolerance of the numerical methods. In one given hierarchy it alone limits the accuracy."""
        return self.ROUND_OFF if self.controls.all_fixed else self.controls.accuracy / 100

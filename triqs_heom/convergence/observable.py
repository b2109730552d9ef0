"""How a refinement measures the answer to a question, and what that asks of the baths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engines import State
from ..engines.baths import Baths
from ..engines.task import Task
from ..numerics.arrays import Array
from .misfit import Misfit

REAL_AXIS_SLACK = 4.0  # times the accuracy, for what is resolved in real time or frequency


class SpectralTarget(NamedTuple):
    """The errors of a spectrum, in units of the accuracy that is asked of it."""

    truncation: float
    fit: Callable[[Baths], float]  # for any expansion of the same reservoirs
    total: float
    complaint: str  # the sentence for the user, if the total is above one

    def can_improve(self, baths: Baths) -> bool:
        """Whether it is missed, and a finer resolution or a sharper fit would help."""
        return self.total > 1 and max(self.truncation, self.fit(baths)) > 1 / 2


@dataclass(frozen=True, eq=False)
class Answer:
    """`values` are the numbers that are compared between resolutions. Errors are in units of `scale`."""

    values: Array
    scale: Array | float = 1.0
    error: float = 0.0  # of the numerical methods
    result: Any = None  # what the user gets; None if the calculation failed
    violation: float = 0.0  # of exact properties that hold only as far as the answer is right
    faults: tuple[str, ...] = ()  # what keeps it from counting as converged, whatever its error
    spectral: SpectralTarget | None = None

    def distance(self, other: "Answer") -> float:
        return float(np.nan_to_num((abs(self.values - other.values) / self.scale).max(), nan=np.inf))


@dataclass(frozen=True, eq=False)
class BathDemand:
    """How the baths for a question differ from those for G(iωₙ)."""

    finer: float = 1.0  # the baths and the state are made this many times more accurate
    margin: float = 0.0  # the energy that a drive can add, which asks as much of the bath as a bias
    separate_leads: bool = False
    misfit: Callable[[Misfit], float] | None = None  # the error that Δ(ω) causes in the answer
    is_checked: bool = False  # whether each fit comes with a `blunter` one
    guesswork: float = 0.0  # how much a misfit counts that is known only against a continued Δ(iωₙ)


class Others(NamedTuple):
    """The states with which one is compared."""

    coarser: State | None  # at the resolution next to it
    blunter: Callable[[], State | None] = lambda: None  # solves at its resolution in `Baths.blunter`


class Observable(ABC):
    is_frugal = False  # whether the spectrum may at most double the cost of the answer
    completion = 0.0  # the time that `complete` takes, in units of that for solving and measuring

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def demand(self) -> BathDemand: ...

    @abstractmethod
    def measure(self, state: State) -> Answer:
        """Called at every resolution."""

    def complete(self, state: State, answer: Answer, error: float, others: Others) -> Answer:
        """Finish and check an answer that is about to be returned, with this estimated `error`."""
        return answer

"""What a refinement needs of an engine, which itself compares nothing and remembers no earlier solve."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

from ..numerics.arrays import Array
from .baths import Baths
from .task import Task


class Unsuitable(Exception):
    """The engine cannot take the task. The text completes the sentence "The engine cannot take …"."""


class Forecast(NamedTuple):
    """The cost of one resolution. A refinement corrects `seconds` by how the last forecast turned out."""

    size: str  # in words, such as "tier 4 with 1.2e+05 unknowns"
    seconds: float
    memory: float  # bytes on each rank
    remedy: str = ""  # what the user can do if that is too much
    is_routine: bool = True  # if not, it is solved only under an explicit `max_time` or `max_memory`
    obstacle: str = ""  # the end of a sentence on why it cannot be solved at all


class Propagator(Protocol):
    @property
    def error(self) -> float:
        """Of its own numerical method, relative to the size of G."""

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """G and F = GΣ for Im z ≥ 0, each of shape (len(z), N, N)."""


class State(ABC):
    """The impurity as an engine has it at one resolution. Long loops call `check_deadline`."""

    baths: Baths
    error = 0.0  # what unsolved equations may leave in any answer, relative to its size
    gain = 1.9  # the least factor by which the error falls from one resolution to the next
    is_noisy = False  # whether the error scatters about that trend by as much as it is large
    is_exact = False  # whether no finer resolution would change the answer
    may_stop = True  # false on the way to a resolution that the user or a loop has settled on
    is_cheap = False  # whether polish beyond the accuracy is affordable
    sensitivity = 1.0  # by how much more than usual it responds to an error of the baths
    broadening = 0.0  # the distance from the real axis that a spectrum of sharp lines needs
    tier, unknowns = 0, 0  # for the report
    remark = ""  # for the log, to follow the size

    @abstractmethod
    def density_matrix(self) -> Array:
        """On the whole Fock space of the problem's modes."""

    @abstractmethod
    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> Propagator:
        """Converged at `z`, or as far as it gets until `is_late`. A later call may ask for more.

        If it `is_rough`, it may give up after a few times the work of the call before.
        """

    def currents(self) -> dict[str, float]:
        """The particles per unit time that enter from each lead."""
        return {}

    def answer(self) -> tuple[Array, float]:
        """The values and their relative error, if the task's question is another than `Green`."""
        raise NotImplementedError

    def held(self) -> Any:
        """A small value from which `Engine.start` finds this resolution again, for a `Plan`."""
        return None


class Engine(ABC):
    """One task. A resolution is any object that tells the engine how finely to solve.

    The constructor is quick. It raises Unsuitable, or MemoryError if no resolution can fit.
    """

    expands_baths = True  # an engine that does not is exact in the bath
    is_exact = False  # whether it truncates nothing, and so is preferred to all that do
    finest = ""  # what to tell the user when `finer` gives None
    completion = 1.0  # the share of the usual work that is left to do for the real axis, once G(iωₙ) is known
    is_steady = False  # whether `seconds_to_converge` holds for hard problems too; it then takes them over
    setup_seconds = 0.0  # spent so far on work that finer resolutions do not repeat

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def start(self, baths: Baths, held: Any) -> Any:
        """The first resolution in these baths. `held` is None, or this engine's for nearly this problem."""

    @abstractmethod
    def forecast(self, resolution: Any) -> Forecast: ...

    @abstractmethod
    def solve(self, resolution: Any, coarser: State | None) -> State: ...

    def finer(self, resolution: Any, state: State) -> Any:
        """The resolution to try after the one that gave `state`, or None if there is none."""
        return None

    def seconds_to_converge(self, first: Any) -> float:
        """A guess at the whole refinement from the resolution `first`, by which engine="auto" chooses."""
        return 20 * self.forecast(first).seconds

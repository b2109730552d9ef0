"""What the user asks of a solve, and how much it may cost."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..numerics.arrays import Array
from ..runtime.processes import ALONE, Processes
from ..runtime.ranks import Ranks
from .hierarchy.closures import CLOSURES, Cut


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

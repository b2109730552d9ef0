"""What the user asks of a solve, and how much it may cost."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np

from ..bath import EXPANSIONS
from ..numerics.arrays import Array
from ..runtime.processes import ALONE, Processes
from ..runtime.ranks import Ranks
from .hierarchy.closures import CLOSURES, Cut

DRAFT = 1e3  # the spectral accuracy from which even the error bar of A(ω) may be rough


@dataclass(frozen=True, eq=False)
class Controls:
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
    team: Ranks = field(default_factory=Ranks)
    processes: Processes = ALONE  # those of the team, if they are to share each hierarchy
    engine: str = "auto"
    expansion: str | None = None
    spectral_accuracy: float | None = None
    progress: Callable[[str, float], None] = lambda stage, done: None  # `done` is a share, or NaN

    def __post_init__(self) -> None:
        for name in ("tier", "n_poles", "n_pade"):
            self._require_positive(name, Integral, "an integer")
        for name in ("accuracy", "spectral_accuracy", "max_memory", "max_time"):
            self._require_positive(name, Real, "a number")
        if self.accuracy is None or not self.accuracy < 1:
            raise ValueError(
                f"accuracy = {self.accuracy} is a relative error: give a number between 0 and 1."
            )
        if self.closure is not None and self.closure not in CLOSURES:
            raise ValueError(f"There is no closure {self.closure!r}; choose one of {tuple(CLOSURES)}.")
        if self.expansion_name not in EXPANSIONS:
            raise ValueError(f"There is no expansion {self.expansion!r}; choose one of {tuple(EXPANSIONS)}.")
        if self.tier is not None and not self.plain_cut:
            raise ValueError(
                f'closure="{self.closure}" chooses its own depth: leave out tier, or use closure="cut".'
            )
        if self.n_poles is not None and self.n_pade is not None:
            raise ValueError(
                "n_poles asks for a fit and n_pade for the Padé expansion: give only one of them."
            )

    def _require_positive(self, name: str, kind: type, wanted: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if isinstance(value, bool) or not isinstance(value, kind):
            raise TypeError(f"{name} must be {wanted}, not {value!r}.")
        if not float(value) > 0:  # type: ignore[arg-type]
            raise ValueError(f"{name} = {value} must be positive.")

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
    def is_draft(self) -> bool:
        """Whether the real axis is only a means to the next bath, as for a loop on its way."""
        return (self.spectral_accuracy or 0) >= DRAFT

    @property
    def has_budget(self) -> bool:
        return self.max_time is not None or self.max_memory is not None

    @property
    def all_fixed(self) -> bool:
        """Whether one given hierarchy is to be solved, with no accuracy sought."""
        return self.tier is not None and (self.n_poles is not None or self.n_pade is not None)

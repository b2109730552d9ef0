"""What is solved (`Model`) and how closely (`Controls`)."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..bath.fitting import MOST_POLES
from ..exceptions import InputError
from ..operators import Operator, c, c_dag, n
from ..records import members
from .lattices import Lattice

SPINS = ("up", "down")


def _check_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not low < float(value) < high:
        limits = f" and above {low:g}" * (low > -np.inf) + f" and below {high:g}" * (high < np.inf)
        raise InputError(f"{name} must be finite{limits}, not {value}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """H = Σ H(k) c†c + Σᵢ h_int − μN, at inverse temperature `beta`.

    Give `U` for U n↑n↓ on every orbital, or any `h_int` on the blocks "up" and "down". Give `mu`, or
    `filling` (electrons per site, both spins), or neither for half filling. `afm` allows Néel order.
    """

    lattice: Lattice
    beta: float
    U: float | None = None
    h_int: Any = None
    mu: float | None = None
    filling: float | None = None
    afm: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise TypeError(f"lattice must be a lattice such as Bethe(), not {self.lattice!r}.")
        _check_number("beta", self.beta, low=0)
        if (self.U is None) == (self.h_int is None):
            raise InputError("Give the interaction as either U or h_int.")
        if self.mu is not None and self.filling is not None:
            raise InputError("Give mu or filling, not both: each fixes the other.")
        for name, limits in (("U", ()), ("mu", ()), ("filling", (0, 2 * self.lattice.n_orbitals))):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), *limits)
        if self.h_int is not None:
            self._check_interaction()
        if self.afm and self.lattice.asymmetry > 0.02:
            raise InputError(
                "Two-sublattice order needs a bipartite lattice, whose density of states is symmetric about "
                f"its centre; this one is off by {self.lattice.asymmetry:.0%}. Run it as a paramagnet."
            )

    def _check_interaction(self) -> None:
        if not isinstance(self.h_int, Operator):
            raise TypeError(f"h_int must be an Operator, not {type(self.h_int).__name__}; a number is U.")
        flipped = Operator()
        for monomial, coefficient in self.h_int:
            term = Operator(coefficient)
            for is_dagger, index in monomial:
                if len(index) != 2 or index[0] not in SPINS or index[1] not in range(self.lattice.n_orbitals):
                    raise InputError(
                        f"h_int acts on {tuple(index)}, but the lattice has the blocks 'up' and 'down' "
                        f"with {self.lattice.n_orbitals} orbital(s) each."
                    )
                term = term * (c_dag if is_dagger else c)(SPINS[1 - SPINS.index(index[0])], index[1])
            flipped = flipped + term
        if any(abs(value) > 1e-10 * self.lattice.scale for _, value in self.h_int - flipped):
            raise InputError("h_int must treat up and down alike; for a magnetic field use Solver directly.")

    @property
    def interaction(self) -> Any:
        if self.U is None:
            return self.h_int
        pairs = (n("up", a) * n("down", a) for a in range(self.lattice.n_orbitals))
        return float(self.U) * sum(pairs, Operator())

    @property
    def target_filling(self) -> float | None:
        """None at fixed μ."""
        if self.mu is not None:
            return None
        return float(self.lattice.n_orbitals if self.filling is None else self.filling)

    @property
    def particle_hole_symmetric(self) -> bool:
        if self.U is None or self.lattice.n_orbitals > 1 or self.lattice.asymmetry > 1e-6:
            return False
        if self.mu is None:
            return self.target_filling == 1
        return abs(self.mu - self.lattice.centre - self.U / 2) < 1e-9 * self.lattice.scale

    def description(self) -> dict[str, Any]:
        """The parameters as they are stored."""
        return members(self) | {"lattice": self.lattice.description()}


@dataclass(frozen=True, kw_only=True)
class Controls:
    """`accuracy` is asked of the impurity solver, and `tolerance` of the loop.

    The loop has converged when both the change of Δ and its estimated distance from the fixed point
    are below `tolerance`, relative to the largest |Δ|, and less than 20 times that share of its
    spectral weight still moves on the real axis. The last four go to each `Solver.solve`.
    """

    accuracy: float = 5e-3
    tolerance: float = 1e-3
    max_iterations: int = 50
    tier: int | None = None
    n_poles: int | None = None
    max_time: float | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        for name in ("accuracy", "tolerance"):
            _check_number(name, getattr(self, name), 0, 1)
        for name, value in ({"max_iterations": self.max_iterations} | self.solver_options).items():
            _check_number(name, value, low=0)
            if name in ("max_iterations", "tier", "n_poles") and not isinstance(value, Integral):
                raise TypeError(f"{name} must be a whole number, not {value}.")
        if (self.n_poles or 0) > MOST_POLES:
            raise InputError(f"n_poles must be at most {MOST_POLES}, not {self.n_poles}.")

    @property
    def solver_options(self) -> dict[str, Any]:
        names = ("tier", "n_poles", "max_time", "max_memory")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

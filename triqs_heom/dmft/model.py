"""What is solved (`Model`) and how closely (`Controls`)."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..bath.fitting.fit import MOST_POLES
from ..engines import ENGINES
from ..exceptions import InputError
from ..io.records import members
from ..lattice.degenerate import Degenerate
from ..lattice.lattices import Lattice
from ..operators import Operator, U_matrix_kanamori, c, c_dag, h_int_density, h_int_kanamori, n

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

    Give `U` and Hund's `J` for Kanamori's interaction with U′ = U − 2J, of which `density_density` drops
    the spin flips and the pair hopping; or any `h_int` on the blocks "up" and "down". Without `J`, it is
    zero for `Wannier` and `Degenerate`, while `TightBinding` gets U n↑n↓ on each orbital and no more.
    Give `mu`, or `filling` (electrons per site, both spins), or neither for half filling. `afm` allows Néel
    order.
    """

    lattice: Lattice
    beta: float
    U: float | None = None
    h_int: Any = None
    mu: float | None = None
    filling: float | None = None
    afm: bool = False
    J: float | None = None
    density_density: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise TypeError(f"lattice must be a lattice such as Bethe(), not {self.lattice!r}.")
        _check_number("beta", self.beta, low=0)
        if (self.U is None) == (self.h_int is None):
            raise InputError("Give the interaction as either U or h_int.")
        if self.mu is not None and self.filling is not None:
            raise InputError("Give mu or filling, not both: each fixes the other.")
        for name, limits in (("U", ()), ("J", ()), ("mu", ()), ("filling", (0, 2 * self.lattice.n_orbitals))):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), *limits)
        if self.h_int is not None:
            if self.J is not None or self.density_density:
                raise InputError("J and density_density go with U; h_int is taken as it is.")
            self._check_interaction()
        if self.J and self.lattice.n_orbitals == 1:
            raise InputError(
                "J acts between orbitals, and this lattice has one; leave it out, or add orbitals."
            )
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
        count = self.lattice.n_orbitals
        if count > 1 and (self.J is not None or self.lattice.is_shell):
            J = float(self.J or 0)
            parallel, opposite = U_matrix_kanamori(count, float(self.U), J)[:2]
            if self.density_density:
                return h_int_density(SPINS, count, parallel, opposite, off_diag=True)
            return h_int_kanamori(SPINS, count, parallel, opposite, J, off_diag=True)
        pairs = (n("up", a) * n("down", a) for a in range(self.lattice.n_orbitals))
        return float(self.U) * sum(pairs, Operator())

    @property
    def target_filling(self) -> float | None:
        """None at fixed μ."""
        if self.mu is not None:
            return None
        return float(self.lattice.n_orbitals if self.filling is None else self.filling)

    @property
    def full_shift(self) -> float:
        """The Hartree shift of a full shell."""
        terms = [x for m, x in self.interaction if len(m) == 4 and m[0][1] == m[3][1] and m[1][1] == m[2][1]]
        return float(np.real(sum(terms))) / self.lattice.n_orbitals

    @property
    def particle_hole_symmetric(self) -> bool:
        lattice = self.lattice
        if (
            self.U is None
            or (lattice.n_orbitals > 1 and type(lattice) is not Degenerate)
            or lattice.asymmetry > 1e-6
        ):
            return False
        if self.mu is None:
            return self.target_filling == lattice.n_orbitals
        return abs(self.mu - lattice.centre - self.full_shift / 2) < 1e-9 * lattice.scale

    def summary(self, leave_out: str = "") -> str:
        """The model in a line, without the parameter that a scan varies."""
        values = {"U": ("U", self.U), "J": ("J", self.J), "beta": ("β", self.beta), "mu": ("μ", self.mu)}
        values["filling"] = ("n", self.target_filling)
        values.pop("beta" if leave_out == "T" else leave_out, None)
        parts = [f"{symbol} = {value:g}" for symbol, value in values.values() if value is not None]
        return ", ".join(
            [self.lattice.title, *parts]
            + ["density-density"] * self.density_density
            + ["two sublattices"] * self.afm
        )

    def description(self) -> dict[str, Any]:
        """The parameters as they are stored."""
        stored = members(self) | {"lattice": self.lattice.description()}
        return {key: value for key, value in stored.items() if key != "density_density" or value}


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How closely a run is solved: `accuracy` is asked of the impurity solver, and `tolerance` of the loop.

    The loop has converged when both the change of Δ and its estimated distance from the fixed point
    are below `tolerance`, relative to the largest |Δ|, and less than 20 times that share of its
    spectral weight still moves on the real axis. The others after `max_iterations` go to each
    `Solver.solve`.
    """

    accuracy: float = 5e-3
    tolerance: float = 1e-3
    max_iterations: int = 50
    tier: int | None = None
    n_poles: int | None = None
    max_time: float | None = None
    max_memory: float | None = None
    engine: str | None = None
    spectral_accuracy: float | None = None

    @classmethod
    def default_for(cls, lattice: Lattice) -> "Controls":
        """Interacting orbitals are solved less accurately, which is all that their cost allows."""
        if not lattice.is_shell or lattice.n_orbitals == 1:
            return cls()
        return cls(accuracy=2e-2 if lattice.n_orbitals == 2 else 3e-2, tolerance=5e-3)

    def __post_init__(self) -> None:
        for name in ["accuracy", "tolerance"] + ["spectral_accuracy"] * (self.spectral_accuracy is not None):
            _check_number(name, getattr(self, name), 0, 1)
        for name, value in ({"max_iterations": self.max_iterations} | self.solver_options).items():
            if name != "engine":
                _check_number(name, value, low=0)
            if name in ("max_iterations", "tier", "n_poles") and not isinstance(value, Integral):
                raise TypeError(f"{name} must be a whole number, not {value}.")
        if self.engine not in (None, "auto", *ENGINES):
            raise InputError(f"There is no engine {self.engine!r}; choose from auto, {', '.join(ENGINES)}.")
        if (self.n_poles or 0) > MOST_POLES:
            raise InputError(f"n_poles must be at most {MOST_POLES}, not {self.n_poles}.")

    @property
    def solver_options(self) -> dict[str, Any]:
        names = ("tier", "n_poles", "max_time", "max_memory", "engine", "spectral_accuracy")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

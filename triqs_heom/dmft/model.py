"""What is solved (`Model`) and how closely (`Controls`)."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from ..bath.exponentials import MOST_POLES
from ..engines import ENGINES
from ..exceptions import InputError
from ..interop.checks import Flag, Positive, one_of, validate_fields
from ..interop.structure import ROUNDOFF, from_terms
from ..io.records import members
from ..lattice.lattices import Degenerate, Lattice
from ..operators import Operator, U_matrix_kanamori, h_int_density, h_int_kanamori, n

SPINS = ("up", "down")

_RelativeError = Annotated[float, Field(gt=0, lt=1)]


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
    beta: Positive
    U: float | None = None
    h_int: Any = None
    mu: float | None = None
    filling: Positive | None = None
    afm: Flag = False
    J: float | None = None
    density_density: Flag = False

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise TypeError(f"lattice must be a lattice such as Bethe(), not {self.lattice!r}.")
        validate_fields(self, InputError)
        if (self.filling or 0) >= (full := 2 * self.lattice.n_orbitals):
            raise InputError(f"filling must be below {full}, not {self.filling}.")
        if (self.U is None) == (self.h_int is None):
            raise InputError("Give the interaction as either U or h_int.")
        if self.mu is not None and self.filling is not None:
            raise InputError("Give mu or filling, not both: each fixes the other.")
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
        flip = {(s, a): (t, a) for s, t in (SPINS, SPINS[::-1]) for a in range(self.lattice.n_orbitals)}
        try:
            flipped = from_terms(([(d, flip[tuple(i)]) for d, i in m], x) for m, x in self.h_int)
        except KeyError as index:
            raise InputError(
                f"h_int acts on {index}, but the lattice has the blocks 'up' and 'down' "
                f"with {self.lattice.n_orbitals} orbital(s) each."
            ) from None
        if any(abs(value) > ROUNDOFF * self.lattice.scale for _, value in self.h_int - flipped):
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
        has_equal_orbitals = lattice.n_orbitals == 1 or type(lattice) is Degenerate
        if self.U is None or not has_equal_orbitals or lattice.asymmetry > 1e-6:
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
        parts += ["density-density"] * self.density_density + ["two sublattices"] * self.afm
        return ", ".join([self.lattice.title, *parts])

    def description(self) -> dict[str, Any]:
        """The parameters as they are stored."""
        stored = members(self) | {"lattice": self.lattice.description()}
        return {key: value for key, value in stored.items() if key != "density_density" or value}


class _LeftOpen(float):
    """The default for one orbital, which gives way to that of the model."""


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How closely a run is solved: `accuracy` is asked of the impurity solver, and `tolerance` of the loop.

    The loop has converged when both the change of Δ and its estimated distance from the fixed point
    are below `tolerance`, relative to the largest |Δ|, and less than 20 times that share of its
    spectral weight still moves on the real axis. The others after `max_iterations` go to each
    `Solver.solve`. If `accuracy` or `tolerance` is left out, interacting orbitals get a looser one.
    """

    accuracy: _RelativeError = _LeftOpen(5e-3)
    tolerance: _RelativeError = _LeftOpen(1e-3)
    max_iterations: PositiveInt = 50
    tier: PositiveInt | None = None
    n_poles: Annotated[PositiveInt, Field(le=MOST_POLES)] | None = None
    max_time: Positive | None = None
    max_memory: Positive | None = None
    engine: str | None = None
    spectral_accuracy: _RelativeError | None = None

    def completed(self, model: Model) -> "Controls":
        """With the model's defaults. Interacting orbitals get looser ones, as their cost allows no more."""
        count, usual = model.lattice.n_orbitals, {"accuracy": self.accuracy, "tolerance": self.tolerance}
        if model.lattice.is_shell and count > 1:
            usual = {"accuracy": 2e-2 if count == 2 else 3e-2, "tolerance": 5e-3}
        left_open: dict[str, Any] = {
            k: float(x) for k, x in usual.items() if type(getattr(self, k)) is _LeftOpen
        }
        return replace(self, **left_open)

    def __post_init__(self) -> None:
        validate_fields(self, InputError)
        if self.engine is not None:
            one_of("engine", self.engine, ("auto", *ENGINES), InputError)

    @property
    def solver_options(self) -> dict[str, Any]:
        names = ("tier", "n_poles", "max_time", "max_memory", "engine", "spectral_accuracy")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

"""What is solved (`Model`) and how closely (`Controls`)."""

import warnings
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveInt

from ..bath.exponentials import MOST_POLES
from ..engines import ENGINES
from ..exceptions import InputError
from ..interop.checks import Flag, Positive, one_of, validate_fields
from ..interop.retarded import Phonon
from ..interop.structure import ROUNDOFF, Structure, from_terms
from ..io.records import members
from ..lattice.angular import FROM_TRIQS
from ..lattice.lattices import Degenerate, Lattice
from ..lattice.shells import Shells
from ..model import Polynomial
from ..numerics.arrays import Array
from ..operators import (
    Operator,
    U_matrix_kanamori,
    U_matrix_slater,
    h_int_density,
    h_int_kanamori,
    h_int_slater,
    n,
)

SPINS = ("up", "down")
SPINORS = ("ud",)  # the one block that holds both spins, as TRIQS/dft_tools names it
DOUBLE_COUNTINGS = ("fll", "amf", "held")

_RelativeError = Annotated[float, Field(gt=0, lt=1)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """H = Σ H(k) c†c + Σᵢ h_int − μN, at a temperature. Without `mu` and `filling` it is half filled.

    :param lattice: Such as `Bethe()` or `read_wannier(path)`.
    :param beta: The inverse temperature.
    :param U: The repulsion within an orbital. Each shell gets Kanamori's interaction with U′ = U − 2J.
    :param h_int: In place of U, any operator on the blocks "up" and "down" that treats both alike.
    :param mu: A fixed chemical potential.
    :param filling: The electrons per cell, of both spins.
    :param afm: Allows Néel order on a lattice of one site, as `magnetic="+-"` does.
    :param J: Hund's coupling. If it is left out it is zero, except that a `TightBinding` then gets U n↑n↓ on
        each orbital and no more.
    :param density_density: Keeps only the interaction's products of densities.
    :param slater: Takes Slater's interaction of a d shell, with F⁰ = U.
    :param double_counting: What is subtracted from each shell of a `Crystal`: "fll", "amf", "held" or a
        number. Beside ligands the default is "fll".
    :param field: The h of a term −h (N↑ − N↓).
    :param magnetic: Allows order from a start with one sign for each shell, such as "+--+". On a lattice of
        one site, two entries stand for two sublattices.
    :param orbital_order: Allows order from a start in which each shell favours the orbital with this index.
    :param superconducting: Allows s-wave pairing in one orbital.
    :param phonons: A list of `Phonon`, of which every site has its own.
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
    slater: Flag = False
    double_counting: str | float | None = None
    field: float | None = None
    magnetic: str | None = None
    orbital_order: tuple[int, ...] | list[int] | None = None
    superconducting: Flag = False
    phonons: tuple[Phonon, ...] | list[Phonon] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise TypeError(f"lattice must be a lattice such as Bethe(), not {self.lattice!r}.")
        validate_fields(self, InputError)
        if (self.filling or 0) >= (full := self.lattice.capacity // self.lattice.n_copies):
            raise InputError(f"filling must be below {full}, not {self.filling}.")
        if (self.U is None) == (self.h_int is None):
            raise InputError("Give the interaction as either U or h_int.")
        if self.mu is not None and self.filling is not None:
            raise InputError("Give mu or filling, not both: each fixes the other.")
        if self.h_int is not None:
            if self.J is not None or self.density_density or self.slater:
                raise InputError("J and density_density go with U, as does slater; h_int is taken as it is.")
            self._check_interaction()
        if self.J and max(self.lattice.shell_sizes) == 1:
            raise InputError(
                "J acts between orbitals, and this lattice has one; leave it out, or add orbitals."
            )
        if self.slater and set(self.lattice.shell_sizes) != {5}:
            raise InputError("Slater's interaction is that of a whole d shell, which has five orbitals.")
        self._check_cell()
        self._check_pairing_and_phonons()
        if self.lattice.doubt and self.U is not None:
            advice = "If they are not the orbitals of one atom, name the shells in a Crystal."
            warnings.warn(f"{self.lattice.doubt} {advice}", stacklevel=3)

    def _check_cell(self) -> None:
        lattice, is_one_site = self.lattice, not isinstance(self.lattice, Shells)
        if isinstance(self.double_counting, str):
            one_of("double_counting", self.double_counting, DOUBLE_COUNTINGS, InputError)
        if self.double_counting is not None and is_one_site:
            raise InputError("With one shell and no ligands, a double counting would only shift mu.")
        if lattice.n_ligands and self.mu is None and self.filling is None:
            raise InputError("With ligands, give mu or the filling, which counts all electrons of the cell.")
        if self.field and lattice.is_spinor and lattice.n_ligands:
            raise InputError(
                "A field cannot act on ligands that are spinors, since their spins are not known."
            )
        if self.afm and (self.magnetic or not is_one_site):
            raise InputError("afm is for a lattice of one site; otherwise give only magnetic, such as '+-'.")
        if self.magnetic is not None and not set() < set(self.magnetic) <= set("+-0"):
            raise InputError(f"magnetic has +, - or 0 for each shell, as in '+--+', not {self.magnetic!r}.")
        for name, order in ("magnetic", self.signs), ("orbital_order", self.orbital_order):
            if order and len(order) != self.n_sites:
                raise InputError(
                    f"{name} has {len(order)} entries, but needs {self.n_sites}: one for each shell."
                )
        if any(not 0 <= a < size > 1 for a, size in zip(self.orbital_order or (), self.sizes, strict=False)):
            raise InputError("orbital_order must name one of several orbitals in each shell.")
        if self.n_sites > len(lattice.functions) and not lattice.is_bipartite:
            raise InputError(
                "Two-sublattice order needs a bipartite lattice, whose density of states is symmetric about "
                f"its centre; this one is off by {self.lattice.asymmetry:.0%}. Run it as a paramagnet."
            )

    def _check_pairing_and_phonons(self) -> None:
        lattice, has_order = self.lattice, self.is_magnetic or self.orbital_order
        is_one_band = lattice.n_orbitals == 1 and not isinstance(lattice, Shells)
        if self.superconducting and (has_order or self.U is None or not is_one_band):
            raise InputError("superconducting is for one orbital with U, and without a field or other order.")
        if self.phonons and isinstance(lattice, Shells):
            raise InputError("phonons are for a lattice with one shell in its cell, and without ligands.")
        if lattice.n_copies > 1 and (self.signs or self.orbital_order or self.J is not None):
            raise InputError("A cluster has U on each site, and is solved without order.")

    def _check_interaction(self) -> None:
        if not isinstance(self.h_int, Operator):
            raise TypeError(f"h_int must be an Operator, not {type(self.h_int).__name__}; a number is U.")
        if len(set(self.lattice.shell_sizes)) > 1:
            raise InputError("One h_int cannot act on shells of different sizes; give U and J.")
        flip = {(s, a): (t, a) for s, t in (SPINS, SPINS[::-1]) for a in range(self.lattice.n_orbitals)}
        try:
            flipped = from_terms(([(d, flip[tuple(i)]) for d, i in m], x) for m, x in self.h_int)
        except KeyError as index:
            raise InputError(
                f"h_int acts on {index}, but the lattice has the blocks 'up' and 'down' "
                f"with {self.lattice.n_orbitals} orbital(s) each."
            ) from None
        tipping = (
            self.h_int * (spin := sum(n("up", a) for a in range(self.lattice.n_orbitals))) - spin * self.h_int
        )
        changes = [*(self.h_int - flipped), *tipping]
        if any(abs(value) > ROUNDOFF * self.lattice.scale for _, value in changes):
            raise InputError(
                "h_int must treat up and down alike, and conserve each. Give a field as `field`, and allow "
                "pairing with `superconducting`."
            )

    @property
    def signs(self) -> str:
        """Of each site's moment at the start; empty if no magnetic order is sought."""
        return "+-" if self.afm else self.magnetic or ""

    @property
    def is_magnetic(self) -> bool:
        return bool(self.signs or self.field)

    @property
    def has_coupled_orbitals(self) -> bool:
        """Whether an impurity has several orbitals that interact, as a shell or as a cluster."""
        return max(self.sizes) > 1 and (self.lattice.is_shell or self.lattice.n_copies > 1)

    @property
    def has_sharp_peaks(self) -> bool:
        """Whether order may give the bath lines that narrow with every iteration. A train resolves none."""
        return bool(self.signs or self.superconducting) and not self.has_coupled_orbitals

    @property
    def zeeman(self) -> Array:
        """By how much the field lowers spin up and spin down."""
        return (self.field or 0) * np.array([1, -1])

    @property
    def n_sites(self) -> int:
        """The shells of the cell, or the sublattices."""
        is_doubled = 2 in (len(self.signs), len(self.orbital_order or ()))
        return len(self.lattice.functions) if isinstance(self.lattice, Shells) else 1 + is_doubled

    @property
    def sizes(self) -> list[int]:
        """The orbitals of each site."""
        return (self.lattice.shell_sizes * 2)[: self.n_sites]

    @property
    def interaction(self) -> Any:
        """Of the first shell."""
        return self._interaction(self.lattice.n_orbitals)

    def _interaction(self, count: int) -> Any:
        if self.U is None:
            return self.h_int
        U, J = float(self.U), float(self.J or 0)
        if self.slater:
            tensor = U_matrix_slater(2, U_int=U, J_hund=J, basis="cubic").real[np.ix_(*[FROM_TRIQS] * 4)]
            if not self.density_density:
                return h_int_slater(SPINS, count, tensor * (abs(tensor) > ROUNDOFF * abs(U)), off_diag=True)
            opposite = np.einsum("abab->ab", tensor)
            return h_int_density(
                SPINS, count, opposite - np.einsum("abba->ab", tensor), opposite, off_diag=True
            )
        if count > 1 and (self.J is not None or self.lattice.is_shell):
            parallel, opposite = U_matrix_kanamori(count, U, J)[:2]
            if self.density_density:
                return h_int_density(SPINS, count, parallel, opposite, off_diag=True)
            return h_int_kanamori(SPINS, count, parallel, opposite, J, off_diag=True)
        return U * sum((n("up", a) * n("down", a) for a in range(count)), Operator())

    def polynomial(self, count: int) -> Polynomial:
        """The interaction of a shell of so many orbitals. Its modes have spin up first."""
        return Structure([(spin, count) for spin in SPINS]).hamiltonian("h_int", self._interaction(count))

    @property
    def target_filling(self) -> float | None:
        """None at fixed μ."""
        if self.mu is not None:
            return None
        return float(
            self.lattice.capacity / 2 if self.filling is None else self.filling * self.lattice.n_copies
        )

    @property
    def full_shift(self) -> float:
        """The Hartree shift of a full shell, as the phonons screen it."""
        terms = [x for m, x in self.interaction if len(m) == 4 and m[0][1] == m[3][1] and m[1][1] == m[2][1]]
        return float(np.real(sum(terms))) / self.lattice.n_orbitals - 2 * self.polaron_shift

    @property
    def polaron_shift(self) -> float:
        """By how much the phonons raise the first electron's level, as they are at rest at half filling."""
        return sum(x.g**2 / x.omega for x in self.phonons) * (2 * self.lattice.n_orbitals - 1)

    @property
    def particle_hole_symmetric(self) -> bool:
        lattice = self.lattice
        has_equal_orbitals = max(self.sizes) == 1 or type(lattice) is Degenerate
        if self.U is None or self.orbital_order or self.slater or self.double_counting is not None:
            return False
        if not has_equal_orbitals or lattice.asymmetry > 1e-6:
            return False
        if self.mu is None:
            return self.target_filling == lattice.capacity / 2
        return abs(self.mu - lattice.centre - self.polaron_shift - self.full_shift / 2) < 1e-9 * lattice.scale

    def summary(self, leave_out: str = "") -> str:
        """The model in a line, without the parameter that a scan varies."""
        values = {"U": ("U", self.U), "J": ("J", self.J), "beta": ("β", self.beta), "mu": ("μ", self.mu)}
        values |= {
            "filling": ("n", self.target_filling and self.target_filling / self.lattice.n_copies),
            "field": ("h", self.field),
        }
        values.pop("beta" if leave_out == "T" else leave_out, None)
        parts = [f"{symbol} = {value:g}" for symbol, value in values.values() if value is not None]
        parts += ["Slater"] * self.slater + ["density-density"] * self.density_density
        parts += ["two sublattices"] * self.afm + [f"order {self.magnetic}"] * bool(self.magnetic)
        parts += [f"g = {x.g:g}, Ω = {x.omega:g}" for x in self.phonons] + ["s-wave"] * self.superconducting
        return ", ".join([self.lattice.title, *parts])

    def description(self) -> dict[str, Any]:
        """The parameters as they are stored."""
        stored = members(self) | {"lattice": self.lattice.description()}
        stored["phonons"] = [[float(x.g), float(x.omega)] for x in self.phonons]
        optional = "density_density", "slater", "superconducting", "phonons"
        return {key: value for key, value in stored.items() if key not in optional or value}


class _LeftOpen(float):
    """The default for one orbital, which gives way to that of the model."""


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How closely a run is solved.

    :param accuracy: The error of G(iωₙ) that is asked of the impurity solver. If it is left out, it is 5e-3
        for one orbital, 0.02 for two that interact and 0.03 for more.
    :param tolerance: How near Δ must come to its fixed point, relative to the largest |Δ|. If it is left out,
        it is 1e-3, or 5e-3 for several orbitals.
    :param max_iterations: How long the loop may try.
    :param tier: Fixes the depth of the hierarchy in each solve.
    :param n_poles: Fixes the number of exponentials in each bath.
    :param max_time: The seconds for each solve.
    :param max_memory: The bytes for each solve.
    :param engine: As in `Solver.solve`.
    :param spectral_accuracy: The error of A(ω) that is asked of the solver.
    :param thermodynamics: Adds the entropy, the free energy and the susceptibilities to a converged run. The
        entropy is a small difference, so one orbital then gets a tighter `accuracy` and `tolerance`.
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
    thermodynamics: Flag = False

    def completed(self, model: Model) -> "Controls":
        """With the model's defaults. Interacting orbitals get looser ones, as their cost allows no more."""
        count, usual = max(model.sizes), {"accuracy": self.accuracy, "tolerance": self.tolerance}
        if self.thermodynamics:
            usual = {"accuracy": 1e-3, "tolerance": 2e-4}
        if model.has_coupled_orbitals:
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

"""The outcome of a run, which is also its checkpoint."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..gf import BlockGf
from ..io.display import Table, Tabulated, number_with_error
from ..io.k_path import spectral_function
from ..lattice.cluster import Cluster
from ..lattice.hoppings import Periodic
from ..lattice.lattices import BuiltIn
from ..numerics.arrays import Array, interpolated
from .band_transport import MAX_FUNCTIONS, BandTransport
from .conduction import Conduction, LoopError
from .model import SPINORS, SPINS, Controls, Model
from .sites import site_shifts
from .slow_mode import SlowMode
from .transport import Transport

RUNNING, CONVERGED = "unfinished", "converged"

_LIGHTEST = 0.99  # the mass enhancement of free electrons, less its error

_OCCUPATIONS = ("mu", "density", "orbital_filling", "double_occupancy", "magnetization")
_FROM_SIGMA = ("quasiparticle_weight", "real_axis_Z", "mass_enhancement", "scattering_rate")
# In the order in which they are printed and tabulated.
OBSERVABLES = (*_OCCUPATIONS, *_FROM_SIGMA, "kinetic_energy", "potential_energy")
# A run has these only if it asks for them.
OPTIONAL = ("pairing", "entropy", "free_energy", "compressibility")
OPTIONAL += ("local_susceptibility", "uniform_susceptibility", "staggered_susceptibility")  # type: ignore[assignment]
# A table's first columns keep their places, for those who read it by number.
FIRST_COLUMNS = [x for x in OBSERVABLES if x not in ("orbital_filling", "real_axis_Z", "mass_enhancement")]
FUNCTIONS = ("G_w", "Sigma_w", "G_iw", "Sigma_iw", "Delta_w", "G_w_error", "Sigma_w_error")
PER_ORBITAL = ("orbital_filling", *_FROM_SIGMA)


@dataclass(frozen=True)
class Iteration:
    """One line of the convergence history."""

    residual: float  # change of Δ, relative to the largest |Δ| of its orbital
    distance: float  # estimated distance of Δ from the fixed point, in the same measure
    mismatch: float  # |G_lattice − G_impurity| at iωₙ, relative to the largest |G| of its orbital
    spectral_residual: float  # change of Δ on the real axis, as a share of its spectral weight
    spectral_mismatch: float  # ∫ |A_lattice − A_impurity| dω per orbital and spin
    mu: float
    density: float
    double_occupancy: float
    magnetization: float
    accuracy: float  # as asked of the solver
    tier: int
    n_poles: int
    error_estimate: float
    spectral_error_estimate: float
    solver_converged: bool
    core_seconds: float
    amplification: float = np.nan  # of a change of Δ by the self-consistency, in the slowest mode seen
    edge_distance: float = np.nan  # of Δ(ω) from the fixed point in Mott bands, relative to its largest value
    bath_mismatch: float = np.nan  # between the impurity's Δ and the lattice's, over its size at each point


@dataclass
class Checkpoint:
    """The input of the next iteration, with the first site's bath as (spin, frequency, orbital, orbital)."""

    bath: Array
    mu: float
    slow_mode: SlowMode = field(default_factory=SlowMode)
    other_baths: list[Array] | None = None  # those of the further sites


@dataclass(frozen=True, eq=False)
class Site:
    """The local results of one shell, with the names of `Result`. `double_counting` is not part of its Σ."""

    G_w: Any
    Sigma_w: Any
    G_iw: Any
    Sigma_iw: Any
    Delta_w: Any
    G_w_error: Any
    Sigma_w_error: Any
    density: float
    orbital_filling: float | Array
    double_occupancy: float
    magnetization: float
    quasiparticle_weight: float | Array
    real_axis_Z: float | Array
    mass_enhancement: float | Array
    scattering_rate: float | Array
    potential_energy: float
    errors: dict[str, float | Array]
    double_counting: float = 0.0

    def with_error(self, name: str) -> tuple[Any, Any]:
        return getattr(self, name), self.errors.get(name, np.nan)


@dataclass(frozen=True, eq=False)
class Result(Tabulated):
    """The outcome of `run`, in the lattice's unit of energy.

    All local results are those of the first of the `sites`. What a run lacks is None.

    - `G_w`, `Sigma_w`, `Delta_w`, `G_iw`, `Sigma_iw`: BlockGfs with the blocks "up" and "down", each with
      `data[frequency, orbital, orbital]`. Spinors have the one block "ud", with spin up first. Σ is the
      solver's, and G is the lattice's with that Σ.
    - `G_w_error`, `Sigma_w_error`: The estimated absolute error at each frequency.
    - `mu`, `density`, `kinetic_energy`, `potential_energy`: The last three are per cell.
    - `double_occupancy`, `magnetization`: n↑n↓ and n↑ − n↓, summed over the orbitals.
    - `orbital_filling`: The electrons in each orbital.
    - `quasiparticle_weight`: 1/(1 − Im Σ(iω₀)/ω₀). Like the next three, it is averaged over spin, and is one
      number for each orbital.
    - `mass_enhancement`, `real_axis_Z`: 1 − ∂Re Σ/∂ω at ω = 0, and its inverse.
    - `scattering_rate`: −Im Σ(ω = 0).
    - `errors`: The estimated absolute error of each number, by name.
    - `status`: Why a run has not converged.
    - `pairing`: ⟨c↓c↑⟩ of a superconductor.
    - `anomalous`: For each function above, by name, a Gf with its element between c↑ and c↓†.
    - `entropy`, `free_energy`, `compressibility`: S, E − TS and ∂n/∂μ, with `Controls(thermodynamics=True)`.
    - `local_susceptibility`, `uniform_susceptibility`, `staggered_susceptibility`: Likewise ∂m/∂h.
    - `local_susceptibility_w`: The rows ω, χ(ω) and its error.
    """

    model: Model
    controls: Controls
    status: str
    history: list[Iteration]
    G_w: Any
    Sigma_w: Any
    G_iw: Any
    Sigma_iw: Any
    Delta_w: Any
    mu: float
    density: float
    double_occupancy: float
    magnetization: float
    quasiparticle_weight: float | Array
    scattering_rate: float | Array
    kinetic_energy: float
    potential_energy: float
    _next: Checkpoint
    errors: dict[str, float | Array] = field(default_factory=dict)
    orbital_filling: float | Array = np.nan
    real_axis_Z: float | Array = np.nan
    mass_enhancement: float | Array = np.nan
    G_w_error: Any = None
    Sigma_w_error: Any = None
    _sites: list[Site] | None = None  # unless they follow from the first
    pairing: float | None = None
    anomalous: dict[str, Any] | None = None
    entropy: float | None = None
    free_energy: float | None = None
    compressibility: float | None = None
    local_susceptibility: float | None = None
    uniform_susceptibility: float | None = None
    staggered_susceptibility: float | None = None
    local_susceptibility_w: Array | None = None

    @cached_property
    def sites(self) -> list[Site]:
        """One for each shell, or for each sublattice."""
        if self._sites:
            return self._sites
        own = {x.name: getattr(self, x.name) for x in fields(Site) if hasattr(self, x.name)}
        if not self.model.afm:
            return [Site(**own)]
        flipped = {name: _flipped(own[name]) for name in FUNCTIONS if own[name] is not None}
        return [first := Site(**own), replace(first, **flipped, magnetization=-self.magnetization)]

    def with_error(self, name: str) -> tuple[Any, Any]:
        """An observable with its error.

        :param name: One of the `observables`.
        :returns: The value and its error, as arrays of equal shape. Either is NaN if an older file lacks it.
        """
        shape = np.shape(self.quasiparticle_weight) if name in PER_ORBITAL else ()
        return getattr(self, name) + np.zeros(shape), self.errors.get(name, np.nan) + np.zeros(shape)

    def __repr__(self) -> str:
        verdict = "converged in" if self.converged else "not converged after"
        return f"<DMFT: {self.model.summary()}; {verdict} {self.iterations} iterations>"

    def _table(self) -> Table:
        return Table(repr(self)[1:-1], observable_rows(self, ".5g"), "" if self.converged else self.status)

    @property
    def observables(self) -> list[str]:
        """The names of the numbers that this run reports."""
        applies = {
            "magnetization": self.model.is_magnetic,
            "orbital_filling": self.model.lattice.n_orbitals > 1,
        }
        return [name for name in OBSERVABLES if applies.get(name, True)] + [
            name for name in OPTIONAL if getattr(self, name) is not None
        ]

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def finished(self) -> bool:
        return self.status != RUNNING

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def error_estimate(self) -> float:
        """The solver's estimate for the last impurity problem."""
        return self.history[-1].error_estimate

    @property
    def omega(self) -> Array:
        """The real frequencies of `G_w`, `Sigma_w` and `Delta_w`, from the Fermi level."""
        mesh = self.G_w.mesh
        return np.linspace(mesh.w_min, mesh.w_max, len(mesh))

    def zeta(self, w: Array, is_damped: bool = False) -> Array:
        """ω + μ − Σ(ω) over all functions of the cell, with the field and the double counting.

        :param w: Real frequencies.
        :param is_damped: Makes −Im Σ larger by its error.
        :returns: An array [spin, ω, a, b], in which equal spins are given once.
        """
        model, lattice, omega = self.model, self.model.lattice, self.omega
        zeeman = model.zeeman if model.is_magnetic and not lattice.is_spinor else np.zeros(1)
        count = lattice.capacity // (2 - lattice.is_spinor)
        energy = w + self.mu + 0j
        zeta = (energy + zeeman[:, None])[..., None, None] * np.eye(count)
        shifts = site_shifts(model, [site.double_counting for site in self.sites])
        for site, shell, shift in zip(self.sites, lattice.functions, shifts, strict=False):
            sigma, unit = spin_arrays(site.Sigma_w), np.eye(len(shell))
            if is_damped:
                sigma = sigma - 1j * unit * (
                    np.nan if site.Sigma_w_error is None else spin_arrays(site.Sigma_w_error)
                )
            for spin, own in enumerate(zeta):
                values = energy[:, None, None] * unit - shift[spin] - interpolated(w, omega, sigma[spin])
                own[:, shell[:, None], shell] = values
        return zeta

    def spectral_function(self, k: Array, w: Array, broadening: float = 0.0) -> Array:
        """A(k, ω) of a Wannier Hamiltonian or a cluster, averaged over spin. At ω = 0 it shows the Fermi
        surface.

        :param k: Points [k, 3], in units of the reciprocal lattice vectors. For a cluster, those of the
            square lattice.
        :param w: Real frequencies.
        :param broadening: An imaginary part that is added to them.
        :returns: A[ω, k, function]. A cluster gives one function, which is periodized.
        """
        if not isinstance(lattice := self.model.lattice, Periodic) or self.model.superconducting:
            raise InputError("A(k, ω) is for a Wannier Hamiltonian or a cluster, in the normal state.")
        k, zeta = np.atleast_2d(np.asarray(k, float)), self.zeta(np.atleast_1d(w))
        zeta += 1j * broadening * np.eye(zeta.shape[-1])
        if isinstance(lattice, Cluster):
            return np.mean([lattice.periodized(k, x) for x in zeta], axis=0)
        h_k = lattice.hamiltonian(k)
        return np.mean([spectral_function(h_k, x) for x in zeta], axis=0)

    @cached_property
    def transport(self) -> Conduction | None:
        """That of a built-in lattice or a Wannier Hamiltonian; None for a cluster or a superconductor."""
        model, lattice, w, loop = self.model, self.model.lattice, self.omega, None
        if model.superconducting or isinstance(lattice, Cluster):
            return None
        G_w, G_iw = (
            np.mean([diagonals(spin_arrays(getattr(site, name))).mean(axis=(0, 2)) for site in self.sites], 0)
            for name in ("G_w", "G_iw")
        )
        if "bath" in self.errors:
            loop = LoopError(
                float(self.errors["bath"]), float(self.errors["mu"]), w, -G_w.imag / abs(G_iw).max()
            )
        if isinstance(lattice, Periodic) and len(lattice.on_site) <= MAX_FUNCTIONS:
            return BandTransport(lattice, self.zeta, w, abs(G_w.imag), model.beta, loop)
        if not isinstance(lattice, BuiltIn):
            return None
        sites, spins = (self.sites * 2)[:2], 2 if model.magnetic or model.field else 1
        sigma = np.array([spin_arrays(x.Sigma_w)[:spins, :, 0, 0] for x in sites])
        sigma -= model.zeeman[:spins, None]
        error: Any = np.nan
        if self.Sigma_w_error is not None:
            error = np.array([spin_arrays(x.Sigma_w_error)[:spins, :, 0, 0].real for x in sites])
        return Transport(lattice, w, self.mu, sigma, model.beta, error, loop)


def observable_rows(result: Result, style: str) -> list[list[str]]:
    """The name of each observable, and its value with its error, for each orbital if it has several."""
    pairs = {name: np.broadcast(*result.with_error(name)) for name in result.observables}
    has_more = result._sites and (len(result._sites) > 1 or result.model.lattice.n_ligands)
    for index, site in enumerate(result.sites if has_more else (), start=1):
        names = ["density", *(x for x in ("magnetization", "orbital_filling") if x in pairs), _FROM_SIGMA[0]]
        pairs |= {f"site {index}: {name}": np.broadcast(*site.with_error(name)) for name in names}
    return [[name, *(cell(name, x, error, style) for x, error in pairs[name])] for name in pairs]


def is_void(name: str, value: Any) -> Any:
    """Where Re Σ rises through ω = 0, as in an insulator or a bad metal, there is no quasiparticle."""
    if name == "real_axis_Z":
        return (value < 0) | (value * _LIGHTEST > 1)
    return (name == "mass_enhancement") & (value < _LIGHTEST)


def cell(name: str, value: float, error: float, style: str) -> str:
    text = number_with_error(value, error, style)
    return "unknown" if np.isnan(value) else "none" if is_void(name, value) else text


def spin_arrays(block_gf: Any) -> Array:
    """The data of a BlockGf as (spin, frequency, orbital, orbital)."""
    return np.array([block_gf[name].data for name in (SPINS if len([*block_gf]) > 1 else SPINORS)])


def diagonals(spins: Array) -> Array:
    """The diagonal of matrices [spin, ..., a, b], or of the one block of spinors, as [spin, ..., orbital]."""
    diagonal = spins.diagonal(0, -2, -1)
    return diagonal if len(spins) == 2 else np.concatenate(np.split(diagonal, 2, axis=-1))


def _flipped(block_gf: Any) -> Any:
    return BlockGf(
        name_list=list(SPINS), block_list=[block_gf[spin] for spin in SPINS[::-1]], make_copies=True
    )


def positive_frequencies(block_gf: Any) -> Array:
    """The same for the upper half of a Matsubara mesh."""
    data = spin_arrays(block_gf)
    return data[:, data.shape[1] // 2 :]

"""Lattices, each reduced to its local Green's function of ζ = z + μ − Σ(z)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from inspect import signature
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from ..exceptions import InputError
from ..numerics.arrays import EPSILON, Array
from ..numerics.hilbert import PiecewiseLinear
from ..numerics.matrices import dagger, imaginary_part, real_part
from .velocities import Bonds, TransportFunctions, of_bethe_lattice, of_bonds
from .zone_sums import ResolventSum

MAX_ORBITALS = 5
ROUND_OFF = EPSILON**0.5  # numbers whose relative difference is below this count as equal
_LOPSIDED = 0.02  # the asymmetry that a tabulated band of a bipartite lattice may have
_TAIL = 1e-7  # the weight of a tabulated band that may lie beyond each of its edges


class Lattice(ABC):
    """One site per cell, but for `Shells`. ζ and G are arrays [frequency, orbital, orbital], with Im ζ > 0.

    A subclass that sets its own `name` is stored and found again by that name. If its constructor needs no
    arguments, the name is also a command, whose help is the docstring; otherwise see `reads`.
    """

    kinds: ClassVar[dict[str, type["Lattice"]]] = {}

    name = ""
    title = "Lattice"  # in figures
    is_smooth = False  # whether `local` is valid on the real axis itself; a plain sum over k points is not
    is_shell = False  # whether the orbitals are those of one atom, so that U also acts between them
    is_spinor = False  # whether the functions hold the spin, which otherwise doubles them
    doubt = ""  # about whether the orbitals are one shell
    n_ligands = 0  # functions of the cell that are in no shell
    n_copies = 1  # the cells of the original lattice that a cluster holds
    levels: Array  # the on-site Hamiltonian, of the first shell if there are several
    variance: float  # mean square hopping energy per orbital, which is the weight of Δ
    band_edges: tuple[float, float]

    def __init_subclass__(cls) -> None:
        known = Lattice.kinds.get(cls.name, cls)
        # A class may be defined anew, as in a notebook, but cannot take the name of another.
        if "name" in vars(cls) and repr(known) == repr(cls):
            Lattice.kinds[cls.name] = cls

    @abstractmethod
    def local(self, zeta: Array) -> Array:
        """Σₖ [ζ − H(k)]⁻¹."""

    @abstractmethod
    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        """G on one of two sublattices, where all hopping leads to the other."""

    def symmetrized(self, matrices: Array) -> Array:
        """Local matrices [..., a, b] with the zeros and the equal elements that the lattice imposes."""
        return matrices

    def local_error(self, zeta: Array) -> Array:
        """The absolute error of `local`, where the sum over k is not converged."""
        return np.zeros(zeta.shape)

    def description(self) -> dict[str, Any]:
        """What `lattice_from` needs to build this lattice again."""
        return {"name": self.name}

    @cached_property
    def fingerprint(self) -> Array:
        """A few values of G, by which a stored lattice is recognised."""
        z = self.centre + self.scale * np.array([0.3 + 0.5j, -0.8 + 0.5j])
        return self.local(z[:, None, None] * np.eye(self.n_orbitals))

    def matches(self, fingerprint: Array) -> bool:
        ours = self.fingerprint
        return fingerprint.shape == ours.shape and np.allclose(fingerprint, ours, atol=1e-6 / self.scale)

    @property
    def n_orbitals(self) -> int:
        """Of the first shell."""
        return self.shell_sizes[0]

    @property
    def functions(self) -> list[Array]:
        """The indices of each shell's functions among those of the cell."""
        return [np.arange(len(self.levels))]

    @property
    def shell_sizes(self) -> list[int]:
        """In orbitals, each of which has two spins."""
        return [len(shell) // (1 + self.is_spinor) for shell in self.functions]

    @property
    def capacity(self) -> int:
        """The electrons of a full cell."""
        return 2 * sum(self.shell_sizes) + self.n_ligands * (2 - self.is_spinor)

    def distance(self, zetas: list[Array]) -> Array:
        """A lower bound on the singular values of ζ − H(k), up to a factor √2, from the blocks of ζ."""
        bottom, top = self.band_edges
        parts = [np.linalg.eigvalsh([real_part(zeta), imaginary_part(zeta)]) for zeta in zetas]
        real, imaginary = np.concatenate(parts, axis=2)
        gap = np.maximum(np.maximum(real.min(axis=1) - top, bottom - real.max(axis=1)), 0)
        return np.hypot(np.maximum(imaginary.min(axis=1), 0), gap)

    @property
    def centre(self) -> float:
        return float(np.trace(self.levels).real / len(self.levels))

    @property
    def scale(self) -> float:
        """The half bandwidth of a semicircle of the same variance."""
        return 2 * self.variance**0.5

    @cached_property
    def asymmetry(self) -> float:
        """How far the spectrum of the hopping is from being even. It is even on a bipartite lattice."""
        z = self.scale * (np.linspace(-2, 2, 41) + 0.1j)
        G = self.local(z[:, None, None] * np.eye(self.n_orbitals) + self.levels)
        return float(np.abs(G + dagger(G[::-1])).max() / np.abs(G).max())

    @property
    def is_bipartite(self) -> bool:
        """Whether all hopping may be taken to lead from one sublattice to another."""
        return self.asymmetry <= _LOPSIDED

    def _is_scalar(self, zeta: Array) -> bool:
        """Whether every ζ is a multiple of the unit matrix."""
        return np.allclose(zeta, zeta[:, :1, :1] * np.eye(self.n_orbitals), ROUND_OFF, ROUND_OFF * self.scale)


class SingleBand(Lattice):
    """One orbital, for which the density of states is all that matters."""

    levels = np.zeros((1, 1))
    band_edges = (-1.0, 1.0)
    is_smooth = True

    @abstractmethod
    def hilbert(self, z: Array) -> Array:
        """∫ ρ(ε) dε / (z − ε) for a vector with Im z > 0."""

    def local(self, zeta: Array) -> Array:
        return self.hilbert(zeta[:, 0, 0])[:, None, None]

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        here, there = (np.sqrt(x[:, 0, 0] - self.centre) for x in (zeta, zeta_other))
        z = here * there
        even = self.hilbert(self.centre + z) - self.hilbert(self.centre - z.conj()).conj()
        return (there / here * even / 2)[:, None, None]


class BuiltIn(SingleBand):
    """A band that is known in closed form, with its velocities."""

    bonds: Bonds
    resistivity_unit: str
    volume = 1.0  # of a site, in lattice constants

    @property
    def transport_functions(self) -> TransportFunctions:
        return of_bonds(self.bonds, self.band_edges)


class Bethe(BuiltIn):
    """The Bethe lattice of infinite coordination, with half bandwidth 1."""

    name, title, variance = "bethe", "Bethe lattice", 1 / 4
    resistivity_unit = "ħD/(e²Φ(0))"

    @property
    def transport_functions(self) -> TransportFunctions:
        return of_bethe_lattice()

    def hilbert(self, z: Array) -> Array:
        return 2 / (z + 1j * np.sqrt((1 - z) * (1 + z)))


class Square(BuiltIn):
    """The square lattice with t = 1/4, so that its half bandwidth is 1 without t′.

    :param t_prime: The hopping along the diagonals in units of t, which is about −0.3 in the cuprates.
    """

    name, resistivity_unit = "square", "ħ/e²"
    t_prime: float
    _corners: tuple[float, float, float]

    def __init__(self, t_prime: float = 0.0) -> None:
        if not isinstance(t_prime, Real) or not abs(t_prime) <= 1:
            raise InputError(f"t_prime is t′/t, and must lie between −1 and 1, not {t_prime!r}.")
        self.t_prime, self.variance = float(t_prime), (1 + t_prime**2) / 4
        self.title = "Square lattice" + f", t′ = {t_prime:g} t" * bool(t_prime)
        self._corners = -1 - self.t_prime, self.t_prime, 1 - self.t_prime  # the energies at Γ, X and M
        self.band_edges = min(self._corners), max(self._corners)
        steps = {(1, 0): 1.0, (0, 1): 1.0, (1, 1): self.t_prime, (1, -1): self.t_prime}
        self.bonds = tuple((x / 4, step, step) for step, x in steps.items() if x)

    def description(self) -> dict[str, Any]:
        return {"name": self.name} | ({"t_prime": self.t_prime} if self.t_prime else {})

    def hilbert(self, z: Array) -> Array:
        centre, side, corner = (np.sqrt(z - energy) for energy in self._corners)
        return _inverse_mean((centre * corner + side**2) / 2, np.sqrt(centre) * np.sqrt(corner) * side)


class Triangular(BuiltIn):
    """The triangular lattice with half bandwidth 1, so t = 2/9. Its band runs from −6t to 3t."""

    name, title, variance, band_edges = "triangular", "Triangular lattice", 8 / 27, (-4 / 3, 2 / 3)
    resistivity_unit, volume = "ħ/e²", 0.75**0.5
    bonds = (2 / 9, (1, 0), (1, 0)), (2 / 9, (0, 1), (0.5, 0.75**0.5)), (2 / 9, (-1, 1), (-0.5, 0.75**0.5))

    def hilbert(self, z: Array) -> Array:
        q = np.sqrt(4.5 * z - 3)
        one, other = ((q - x) ** 0.75 * (q + 3 * x) ** 0.25 for x in (1j, -1j))
        return 4.5 * _inverse_mean((one**2 + other**2) / 2, one * other)


class Cubic(BuiltIn):
    """The simple cubic lattice with nearest-neighbour hopping 1/6, so half bandwidth 1."""

    name, title, variance = "cubic", "Cubic lattice", 1 / 6
    resistivity_unit = "ħa/e²"
    bonds = (1 / 6, (1, 0, 0), (1, 0)), (1 / 6, (0, 1, 0), (0, 1)), (1 / 6, (0, 0, 1), (0, 0))

    def hilbert(self, z: Array) -> Array:
        """Joyce's closed form, as the square of a complete elliptic integral."""
        u = 1 / (9 * z**2)
        xi = np.sqrt(u / (1 + np.sqrt(1 - u))) / np.sqrt(1 + np.sqrt(1 - 1 / z**2))
        denominator = (1 - xi) ** 3 * (1 + 3 * xi)
        return (1 - 9 * xi**4) / denominator * _elliptic(16 * xi**3 / denominator) ** 2 / z


def _inverse_mean(arithmetic: Array, geometric: Array) -> Array:
    """One over the arithmetic-geometric mean of two numbers, from their first two means."""
    return np.asarray(2 / np.pi * scipy.special.elliprf(0, (geometric / arithmetic) ** 2, 1) / arithmetic)


def _elliptic(m: Array) -> Array:
    """2K(m)/π for complex m."""
    return 2 / np.pi * scipy.special.elliprf(0, 1 - m, 1)


class DensityOfStates(SingleBand):
    """A tabulated density of states: linear between the points, zero outside, normalised to 1.

    :param energies: The points, which set the unit of U, μ and T.
    :param values: The density at each.
    """

    name, title = "dos", "Tabulated band"

    def __init__(self, energies: Array, values: Array) -> None:
        energies, values = np.array(energies, dtype=float), np.array(values, dtype=float)
        if energies.ndim != 1 or energies.shape != values.shape or len(energies) < 2:
            raise InputError("energies and values must be two vectors of one length, at least 2.")
        if not (np.isfinite(energies).all() and np.isfinite(values).all()):
            raise InputError("energies and values must be finite.")
        if energies[0] > energies[-1]:
            energies, values = energies[::-1], values[::-1]
        if (np.diff(energies) <= 0).any():
            raise InputError("energies must rise or fall throughout, without repeats.")
        if values.min() < 0 or values.max() == 0:
            raise InputError("A density of states must be nowhere negative and somewhere positive.")
        self.energies, self.values = energies, values
        filled = np.flatnonzero(values)
        band = np.s_[max(filled[0] - 1, 0) : filled[-1] + 2]
        self._transform = transform = PiecewiseLinear(energies[band], values[band])
        self.weight = float(transform.multipoles[0])  # as given, before normalisation
        mean, square = transform.multipoles[1:3] / self.weight
        self.levels = np.array([[transform.centre + transform.radius * mean]])
        self.variance = float(transform.radius**2 * (square - mean**2))
        # Vanishing tails, as of a Gaussian on a wide grid, should not widen the frequency window.
        below = np.cumsum(np.diff(energies) * (values[1:] + values[:-1]) / 2) / self.weight
        first, last = np.searchsorted(below, [_TAIL, 1 - _TAIL])
        self.band_edges = (float(energies[first]), float(energies[last + 1]))

    def hilbert(self, z: Array) -> Array:
        return self._transform(z) / self.weight

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "energies": self.energies, "values": self.values}


class TightBinding(Lattice):
    """Several orbitals on one site, with the same H(k) for both spins.

    G(ω) is broadened by one step of its mesh, and shows single k points where −Im Σ is below their spacing.
    Orbitals that the interaction leaves free are summed with the lattice, as ligands are.

    :param h_k: H[k, a, b]. The points must cover the whole Brillouin zone unless H(k) is diagonal, since
        nothing is symmetrized.
    :param weights: One for each k, by default all equal.
    """

    name, title = "tight_binding", "Tight-binding model"

    def __init__(self, h_k: Array, weights: Array | None = None) -> None:
        h_k = np.array(h_k, dtype=complex)
        if h_k.ndim != 3 or h_k.shape[1] != h_k.shape[2] or not h_k.size or not np.isfinite(h_k).all():
            raise InputError(f"h_k must be finite and of shape (k, orbital, orbital), not {h_k.shape}.")
        if np.abs(h_k - dagger(h_k)).max() > ROUND_OFF * np.abs(h_k).max():
            raise InputError("h_k must be Hermitian at every k.")
        weights = np.ones(len(h_k)) if weights is None else np.array(weights, dtype=float)
        if weights.shape != (len(h_k),) or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
            raise InputError("weights needs one non-negative number for each k, not all of them zero.")
        self.h_k, self.weights, self._sum = h_k, weights, ResolventSum(h_k, weights)
        levels = np.average(h_k, axis=0, weights=weights)
        levels = np.where(np.abs(levels) > ROUND_OFF * np.abs(h_k).max(), levels + levels.conj().T, 0) / 2
        self.levels = np.real_if_close(levels)
        self.variance = float(np.average(np.abs(h_k - levels) ** 2, 0, weights).sum()) / self.n_orbitals
        if self.variance <= (ROUND_OFF * np.abs(h_k).max()) ** 2:
            raise InputError("h_k does not depend on k; for isolated atoms use Solver directly.")
        bands = np.linalg.eigvalsh(h_k)
        self.band_edges = (float(bands.min()), float(bands.max()))

    def local(self, zeta: Array) -> Array:
        return self._sum(zeta)

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        """A block of the sum for the cell of two sites."""
        hopping, zero, n = self.h_k - self.levels, np.zeros_like(zeta), self.n_orbitals
        cell = ResolventSum(np.kron([[0, 1], [1, 0]], hopping), self.weights)
        return cell(np.block([[zeta - self.levels, zero], [zero, zeta_other - self.levels]]))[:, :n, :n]

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "h_k": self.h_k, "weights": self.weights}


class Degenerate(Lattice):
    """Equal orbitals, as in `Degenerate(Bethe(), 3)`.

    :param band: A lattice of one orbital.
    :param n_orbitals: The number of copies.
    """

    name, is_smooth, is_shell = "degenerate", True, True

    def __init__(self, band: SingleBand | dict[str, Any], n_orbitals: int) -> None:
        single = lattice_from(band) if isinstance(band, dict) else band
        if not isinstance(single, SingleBand):
            raise InputError("Only a single band, such as Bethe() or a tabulated one, can be given orbitals.")
        if not isinstance(n_orbitals, Integral) or not 1 <= n_orbitals <= MAX_ORBITALS:
            raise InputError(f"The number of orbitals must be from 1 to {MAX_ORBITALS}, not {n_orbitals}.")
        self.band: SingleBand = single
        self.title = f"{single.title}, {n_orbitals} orbitals"
        self.levels = single.centre * np.eye(n_orbitals)
        self.variance, self.band_edges = single.variance, single.band_edges

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "band": self.band.description(), "n_orbitals": self.n_orbitals}

    def symmetrized(self, matrices: Array) -> Array:
        return matrices.diagonal(0, -2, -1).mean(axis=-1)[..., None, None] * np.eye(self.n_orbitals)

    def local(self, zeta: Array) -> Array:
        if self._is_scalar(zeta):
            return self.band.local(zeta[:, :1, :1]) * np.eye(self.n_orbitals)
        values, vectors = np.linalg.eig(zeta)
        G = self.band.hilbert(values.ravel()).reshape(values.shape)
        return (vectors * G[:, None, :]) @ np.linalg.inv(vectors)

    def local_staggered(self, zeta: Array, zeta_other: Array) -> Array:
        unit = np.eye(self.n_orbitals)
        if abs(np.array([zeta, zeta_other]) * (1 - unit)).max() > ROUND_OFF * self.scale:
            raise InputError("Order on two sublattices needs an h_int that does not mix equal orbitals.")
        G = self.band.local_staggered(*(x.diagonal(0, 1, 2).reshape(-1, 1, 1) for x in (zeta, zeta_other)))
        return G.reshape(len(zeta), -1, 1) * unit


def lattice_from(description: dict[str, Any]) -> Lattice:
    """The inverse of `Lattice.description`."""
    name = description["name"]
    if name not in Lattice.kinds:
        raise InputError(f"The lattice {name!r} is unknown; first import the module that defines it.")
    lattice = Lattice.kinds[name](**{key: value for key, value in description.items() if key != "name"})
    lattice.doubt = ""  # it was told when the lattice was first used
    return lattice


class LatticeReader(NamedTuple):
    read: Callable[[Path, dict[str, Any]], tuple[Lattice, str]]
    options: dict[str, tuple[type, str]]


READERS: dict[str, LatticeReader] = {}


def reads(name: str, **options: tuple[type, str]) -> Callable[[Any], Any]:
    """Decorates the function behind `triqs-heom NAME FILE`, with the type and the help of its own options.

    It gets the file and all options, and returns the lattice and a line that says what it took.
    """
    return lambda read: READERS.setdefault(name, LatticeReader(read, options)).read


def lattice_commands() -> list[str]:
    """The lattices that need no arguments, or can be read from a file."""
    return [
        name
        for name, kind in Lattice.kinds.items()
        if name in READERS or all(p.default is not p.empty for p in signature(kind).parameters.values())
    ]

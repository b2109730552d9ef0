"""The unit cell as the loop sees it: a list of impurities, and the lattice sum that joins them.

Local functions such as Σ, G and Δ are `Blocks`: one array [frequency, orbital, orbital] for each block that
no symmetry makes from another. Blocks may differ in size.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..model import Polynomial
from ..numerics.arrays import Array
from ..numerics.matrices import dagger, inverse
from .model import Model

Blocks = list[Array]


class Impurity(NamedTuple):
    """Its modes are numbered through its `blocks`, which are indices into the cell's and may repeat."""

    blocks: tuple[int, ...]
    interaction: Polynomial
    weight: float = 1.0  # how often it occurs in the cell


class Image(NamedTuple):
    """A site of the cell is an impurity, perhaps with its spins exchanged and its orbitals rotated."""

    impurity: int
    blocks: tuple[int, ...]  # for each spin, or one for both
    rotation: Array | None = None

    def of(self, function: Blocks, is_error: bool = False) -> Array:
        """A local function on this site, as one array whose first axis is the spin."""
        values = np.array([function[block] for block in self.blocks])
        if self.rotation is None:
            return values
        rotation = abs(self.rotation) if is_error else self.rotation
        return np.asarray(rotation @ values @ dagger(rotation))


class Cell(ABC):
    """Sites that are images of others under a symmetry are not among the `impurities`.

    The methods take ζ = z + μ − Σ(z), and the `energy` z + μ of the ligands.
    """

    impurities: list[Impurity]
    sites: list[Image]
    origins: list[tuple[int, int]]  # the first site and spin that has each block
    seeds: list[Array]  # the static Σ[spin, a, b] from which each site starts
    levels: Blocks  # the on-site Hamiltonians, which have no axis of frequency
    shifts: Blocks  # the part of those that is not the lattice's: the field and the double counting
    mirror: list[int] | None = None  # the block that each becomes if particles and holes may be exchanged

    @abstractmethod
    def local(self, zeta: Blocks, energy: Array) -> Blocks:
        """The local G of the lattice."""

    def hybridization(self, zeta: Blocks, energy: Array) -> Blocks:
        blocks = zip(zeta, self.levels, self.local(zeta, energy), strict=True)
        return [x - levels - inverse(G) for x, levels, G in blocks]

    def local_error(self, zeta: Blocks, energy: Array) -> Blocks:
        """The absolute error of `local`, where the sum over k is not converged."""
        return [np.zeros(block.shape) for block in zeta]

    def ligands(self, zeta: Blocks, iw: Array, mu: float) -> tuple[float, float]:
        """Their electrons, and their part of the band energy."""
        return 0.0, 0.0

    def symmetrized(self, function: Blocks, is_error: bool = False) -> Blocks:
        """With the symmetries between the orbitals exactly."""
        return function

    @property
    def charges(self) -> Blocks:
        """The matrices of the number of electrons, less a constant where some modes are holes."""
        return [np.eye(len(levels)) for levels in self.levels]

    def filled(self, occupations: Blocks) -> Blocks:
        """The occupations less those of the empty shell, whose holes are all there."""
        return [x - (np.eye(len(q)) - q) / 2 for x, q in zip(occupations, self.charges, strict=True)]

    def electrons(self, occupations: Blocks) -> float:
        return self.total([q @ x for q, x in zip(self.charges, self.filled(occupations), strict=True)])

    def mirrored(self, bath: Blocks) -> Blocks:
        """A spectrum with the symmetry between ω and −ω exactly, if there is one."""
        if not self.mirror:
            return bath
        return [(own + bath[other][::-1]) / 2 for own, other in zip(bath, self.mirror, strict=True)]

    def on_modes(self, matrices: Blocks, impurity: int) -> Array:
        """One matrix over all modes of an impurity."""
        return np.asarray(block_diag(*(matrices[block] for block in self.impurities[impurity].blocks)))

    def whole(self, function: Blocks, site: int) -> Array:
        """All that a function has on a site, from which `picked` gives it back."""
        return self.sites[site].of(function)

    def picked(self, by_site: list[Array]) -> Blocks:
        """The blocks of a function that is given on every site."""
        return [by_site[site][spin] for site, spin in self.origins]

    def total(self, matrices: Blocks) -> float:
        """The trace over all modes of all sites."""
        return float(sum(x.weight * matrices[b].trace().real for x in self.impurities for b in x.blocks))


class Paramagnet(Cell):
    """One site without order or field, whose spins share one block."""

    def __init__(self, model: Model) -> None:
        self.model, self.lattice = model, model.lattice
        self.impurities = [Impurity((0, 0), model.polynomial(self.lattice.n_orbitals))]
        self.sites, self.levels, self.shifts = (
            [Image(0, (0, 0))],
            [self.lattice.levels],
            [0 * self.lattice.levels],
        )
        self.origins, self.seeds = [(0, 0)], [np.array(self.shifts * 2)]
        self.mirror = [0] if model.particle_hole_symmetric else None

    def local(self, zeta: Blocks, energy: Array) -> Blocks:
        return [self.lattice.local(*zeta)]

    def local_error(self, zeta: Blocks, energy: Array) -> Blocks:
        return [self.lattice.local_error(*zeta)]

    def symmetrized(self, function: Blocks, is_error: bool = False) -> Blocks:
        """An `h_int` of the user's need not share the symmetries of the lattice."""
        return function if self.model.U is None else [*map(self.lattice.symmetrized, function)]

"""The unit cell as the loop sees it: a list of impurities, and the lattice sum that joins them.

Local functions such as Σ, G and Δ are `Blocks`: one array [frequency, orbital, orbital] for each block that
no symmetry makes from another. Blocks may differ in size.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..interop.structure import Structure
from ..model import Polynomial
from ..numerics.arrays import Array
from .model import SPINS, Model

Blocks = list[Array]


class Impurity(NamedTuple):
    """Its modes are numbered through its `blocks`, which are indices into the cell's and may repeat."""

    blocks: tuple[int, ...]
    interaction: Polynomial


class Cell(ABC):
    """Sites that are images of others under a symmetry are not among the `impurities`."""

    impurities: list[Impurity]
    levels: Blocks  # the on-site Hamiltonians, which have no axis of frequency
    mirror: list[int] | None = None  # the block that each becomes if particles and holes may be exchanged

    @abstractmethod
    def local(self, zeta: Blocks) -> Blocks:
        """The local G of the lattice, for ζ = z + μ − Σ(z)."""

    def symmetrized(self, function: Blocks) -> Blocks:
        """With the symmetries between the orbitals exactly."""
        return function

    def total(self, matrices: Blocks) -> float:
        """The trace over all modes of all impurities."""
        return float(sum(matrices[b].trace().real for impurity in self.impurities for b in impurity.blocks))


class OneSite(Cell):
    """The sites of a `Model` are all alike, and have a block for each spin."""

    spin_blocks: tuple[int, int]

    def __init__(self, model: Model) -> None:
        self.model, self.lattice, count = model, model.lattice, len(set(self.spin_blocks))
        structure = Structure([(spin, self.lattice.n_orbitals) for spin in SPINS])
        self.impurities = [Impurity(self.spin_blocks, structure.hamiltonian("h_int", model.interaction))]
        self.levels = [self.lattice.levels] * count
        self.mirror = list(range(count))[::-1] if model.particle_hole_symmetric else None

    def symmetrized(self, function: Blocks) -> Blocks:
        """An `h_int` of the user's need not share the symmetries of the lattice."""
        return function if self.model.U is None else [*map(self.lattice.symmetrized, function)]


class Paramagnet(OneSite):
    spin_blocks = 0, 0

    def local(self, zeta: Blocks) -> Blocks:
        return [self.lattice.local(*zeta)]


class Antiferromagnet(OneSite):
    """Two sublattices, of which the second is the first with its spins flipped."""

    spin_blocks = 0, 1

    def local(self, zeta: Blocks) -> Blocks:
        return [self.lattice.local_staggered(*zeta), self.lattice.local_staggered(*zeta[::-1])]


def cell_of(model: Model) -> OneSite:
    return Antiferromagnet(model) if model.afm else Paramagnet(model)

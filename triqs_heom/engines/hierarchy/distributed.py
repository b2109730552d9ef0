"""The generator and its preconditioner on a space that is spread over several processes.

Each process holds its own rows. They read a vector that is extended by ghosts, which are copies of entries
that other processes hold.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...numerics.lanczos import Products
from ...runtime.processes import Transfer
from ...runtime.threads import in_parallel
from .gauss_seidel import GaussSeidel
from .generator import Generator
from .kernel import CACHED, sweep_back, sweep_forth
from .space import Space


class DistributedGenerator(Generator):
    """The ghosts are the entries `wanted` of a whole vector, in ascending order of their `costs`."""

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, transposed: Sequence[bool] = (False,)):
        super().__init__(space, hamiltonian, transposed)
        pieces = np.array_split(self.matrix[2], 1 + int(self.entries / CACHED))  # to keep temporaries small
        is_ghost = np.zeros(space.whole_size, bool)
        for columns in pieces:
            is_ghost[columns] = True
        is_ghost[space.base : space.base + space.size] = False
        wanted = np.flatnonzero(is_ghost).astype(np.uint32)
        order = np.argsort(costs := space.cost_at(wanted), kind="stable")
        self.wanted, self.costs, places = wanted[order], costs[order], space.size + np.argsort(order)
        for columns in pieces:
            outside = is_ghost[columns]
            columns[~outside] -= space.base
            columns[outside] = places[np.searchsorted(wanted, columns[outside])]
        self._extended = np.empty((len(transposed), space.size + len(wanted)), complex)

    @cached_property
    def _fetch(self) -> Transfer:
        return self.space.processes.transfer(self.space.size, self.wanted)

    def multiply(self, vectors: tuple[Array, ...], images: tuple[Array, ...]) -> None:
        for vector, extended in zip(vectors, self._extended, strict=True):
            extended[: len(vector)] = vector
            self._fetch(vector, extended[len(vector) :])
        super().multiply(tuple(self._extended), images)


class DistributedGaussSeidel(GaussSeidel):
    """The sweeps go cost by cost on all processes at once, and so converge like those of a single one.

    Hops between labels of equal cost on different processes belong to E. They are stored with the lower
    triangle, so the forward sweep adds them if it finds −t in their ghosts.
    """

    def __init__(self, generator: DistributedGenerator, damping: Array, on_top: Callable[[Array], Array]):
        space, (_, costs) = generator.space, generator.space.segments
        top = None if space.processes.rank else space.locate()[0]
        super().__init__(generator.matrix, space.segments, top, damping, on_top)
        self._t, self._s = np.empty((2, self.size + len(generator.wanted)), complex)
        self._by_cost = []
        for cost in np.flatnonzero(
            space.processes.total(np.bincount(costs, None, space.hierarchy.budget + 1))
        ):
            first, stop = np.searchsorted(generator.costs, [cost, cost + 1])
            fetch = space.processes.transfer(self.size, generator.wanted[first:stop])
            self._by_cost.append((self._stage(int(cost)), slice(self.size + first, self.size + stop), fetch))

    def _back(self, x: Array) -> None:
        for stage, ghosts, fetch in self._by_cost:
            in_parallel(sweep_back, *stage, *self._tables, x, self._t)
            fetch(self._t[: self.size], self._t[ghosts])

    def _forth(self, s: Array) -> None:
        self._s[: self.size], self._s[self.size :] = s, -self._t[self.size :]
        for stage, ghosts, fetch in reversed(self._by_cost):
            in_parallel(sweep_forth, *stage, *self._tables, self._t, self._s)
            fetch(self._s[: self.size], self._s[ghosts])
        s[:] = self._s[: self.size]


def both_at_once(space: Space, hamiltonian: sparse.csr_array) -> Products:
    """The products with 𝓛 and with its transpose in one pass, on any space without a symmetry."""
    kind = Generator if space.processes.size == 1 else DistributedGenerator
    generator = kind(space, hamiltonian, transposed=(False, True))
    return lambda v, w, v_next, w_next: generator.multiply((v, w), (v_next, w_next))


def preconditioners(space: Space, hamiltonian: sparse.csr_array) -> Callable[..., GaussSeidel]:
    """A function that makes the `GaussSeidel` sweeps on any space from their `damping` and `on_top`."""
    if space.processes.size == 1:
        return partial(GaussSeidel, Generator(space, hamiltonian).matrix, space.segments, space.locate()[0])
    return partial(DistributedGaussSeidel, DistributedGenerator(space, hamiltonian))

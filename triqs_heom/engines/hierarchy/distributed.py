"""The generator and its preconditioner on a space that is spread over several processes.

Each process holds its own rows. What they read from other processes is copied into its ghosts.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...numerics.lanczos import Products
from ...runtime.compiled import compiled
from ...runtime.processes import Transfer
from ...runtime.threads import in_parallel
from .gauss_seidel import GaussSeidel
from .generator import Generator
from .kernel import Matrix, sweep_back, sweep_forth
from .space import Space


class DistributedGenerator(Generator):
    """Its ghosts lie in ascending order of cost. For both ways at once there are two rows of them."""

    ghosts: Array

    def __init__(
        self, space: Space, hamiltonian: sparse.csr_array, transposed: bool = False, *, both: bool = False
    ) -> None:
        super().__init__(space, hamiltonian, transposed, both=both)
        start, middle, end, column, *others = self.matrix
        self.matrix = start, middle, end.copy(), column, *others  # type: ignore[assignment]
        wanted = _read_from_outside(column, space.base, space.size, space.whole_size)
        costs = space.cost_at(wanted)
        order = np.argsort(costs, kind="stable")
        _set_ghosts_apart(self.matrix, space.base, wanted, np.argsort(order))
        self.wanted = wanted[order].astype(np.int32)
        self.ghosts = np.zeros((2, len(wanted)) if both else len(wanted), complex)
        self.edges = np.append(0, np.cumsum(np.bincount(costs, minlength=space.hierarchy.budget + 1)))

    def transfer(self, ghosts: slice, copies: Array) -> Transfer:
        """The function that fetches some of the ghosts into the same part of `copies`."""
        return self.space.processes.transfer(self.space.size, self.wanted[ghosts], copies[ghosts])

    @cached_property
    def _transfers(self) -> list[Transfer]:
        return [self.transfer(slice(None), row) for row in np.atleast_2d(self.ghosts)]

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        self._transfers[0](x)
        return super().__call__(x, out)

    def both(self, v: Array, w: Array, v_next: Array, w_next: Array) -> None:
        for fetch, vector in zip(self._transfers, (v, w), strict=True):
            fetch(vector)
        super().both(v, w, v_next, w_next)


class DistributedGaussSeidel(GaussSeidel):
    """The sweeps go cost by cost on all processes at once, and so converge like those of a single one.

    Hops between labels of equal cost on different processes belong to E. A row reads all of its ghosts in
    both sweeps, so those that must not count yet are kept at zero.
    """

    def __init__(
        self, generator: DistributedGenerator, damping: Array, on_top: Callable[[Array], Array]
    ) -> None:
        space, edges = generator.space, generator.edges
        top = None if space.processes.rank else space.locate()[0]
        super().__init__(generator.matrix, space.segments, top, damping, on_top)
        self._ghosts, self._has_hops = generator.ghosts, space.hierarchy.hops.any()
        _, costs = space.segments
        self._by_cost = []
        for cost in np.flatnonzero(space.processes.total(np.bincount(costs, minlength=len(edges)))):
            lo, hi = int(np.count_nonzero(costs > cost)), int(np.count_nonzero(costs >= cost))
            work = np.diff(self._segments[lo:hi]).sum() * self._work
            ghosts = slice(edges[cost], edges[cost + 1])
            fetch = generator.transfer(ghosts, self._ghosts)
            self._by_cost.append(((lo, hi, work, self._segments), ghosts, fetch))

    def _back(self, x: Array, t: Array) -> None:
        self._ghosts[:] = 0
        for stage, _, fetch in self._by_cost:
            in_parallel(sweep_back, *stage, self._matrix, self._inverse, x, self._ghosts, t)
            if fetch is not self._by_cost[-1][2]:
                fetch(t)

    def _forth(self, t: Array, s: Array) -> None:
        self._ghosts[:] = 0
        for stage, ghosts, fetch in reversed(self._by_cost):
            if self._has_hops:
                fetch(t)
            in_parallel(sweep_forth, *stage, self._matrix, self._inverse, t, self._ghosts, s)
            fetch(s)
            self._ghosts[ghosts] *= -1


def both_at_once(space: Space, hamiltonian: sparse.csr_array) -> Products:
    """The products with 𝓛 and with its transpose in one pass, on any space without a symmetry."""
    kind = Generator if space.processes.size == 1 else DistributedGenerator
    return kind(space, hamiltonian, both=True).both


def preconditioners(space: Space, hamiltonian: sparse.csr_array) -> Callable[..., GaussSeidel]:
    """A function that makes the `GaussSeidel` sweeps on any space from their `damping` and `on_top`."""
    if space.processes.size == 1:
        return partial(GaussSeidel, Generator(space, hamiltonian).matrix, space.segments, space.locate()[0])
    return partial(DistributedGaussSeidel, DistributedGenerator(space, hamiltonian))


@compiled
def _read_from_outside(column: Array, base: int, size: int, whole_size: int) -> Array:
    is_read = np.zeros(whole_size, np.bool_)
    for c in column:
        is_read[c] = True
    is_read[base : base + size] = False
    return np.flatnonzero(is_read)


@compiled
def _set_ghosts_apart(matrix: Matrix, base: int, wanted: Array, places: Array) -> None:
    """Move the entries that read the ascending columns `wanted` to the ends of their rows.

    They then read these `places` among the ghosts, and the other columns count from `base`.
    """
    start, middle, end, column, code, _, _, _ = matrix
    longest = np.int64(0)
    for i in range(len(middle)):
        longest = np.maximum(longest, np.int64(end[i] - start[i]))
    outer = np.empty((longest, 2), np.int64)
    for i in range(len(middle)):
        kept, n_outer, old_middle = np.int64(start[i]), 0, middle[i]
        middle[i] = kept
        for entry in range(start[i], end[i]):
            if base <= column[entry] < base + len(middle):
                column[kept], code[kept] = column[entry] - base, code[entry]
                kept += 1
                middle[i] += entry < old_middle
            else:
                outer[n_outer, 0] = places[np.searchsorted(wanted, column[entry])]
                outer[n_outer, 1] = code[entry]
                n_outer += 1
        end[i] = kept
        for k in range(n_outer):
            column[kept + k], code[kept + k] = outer[k, 0], outer[k, 1]

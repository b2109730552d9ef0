"""Symmetric Gauss–Seidel preconditioning of the generator, at the price of one product."""

from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...runtime.threads import in_parallel, is_worth_threads
from .generator import DistributedGenerator, Generator
from .kernel import Matrix, sweep_back, sweep_forth
from .space import Space

Stage = tuple[int, int, float]  # the range of the segments of one cost, which are independent, and their work


class GaussSeidel:
    """(D̃ + L)⁻¹ (𝓛 + E) (D̃ + U)⁻¹ D̃, by Eisenstat's trick.

    𝓛 = L + D + U with the costliest labels first, so that a sweep eliminates the hierarchy from its depths
    upward, like a continued fraction. D̃ = D − i·damping stands in for the width that this elimination
    gives. E is a map on the top operator.
    """

    def __init__(
        self,
        matrix: Matrix,
        segments: tuple[Array, Array],
        top: slice | None,
        damping: Array,
        on_top: Callable[[Array], Array],
    ) -> None:
        """`segments` are as a `Space` has them. `top` is None if another process holds the top operator.

        `damping` is a complex vector of the space, and is overwritten.
        """
        self._top, self._on_top, self.size = top, on_top, len(damping)
        damping *= -1j
        damping += matrix[-1]
        self._inverse, self._t = np.reciprocal(damping, out=damping), np.empty(self.size, complex)
        self._tables, self._costs = (segments[0], matrix, self._inverse), segments[1]
        self._stages: list[Stage] = []
        stages = map(self._stage, np.unique(self._costs)[::-1])
        for threaded, group in groupby(stages, lambda stage: is_worth_threads(stage[2])):
            members = list(group)  # those that are too cheap for threads are run in one call
            self._stages += members if threaded else [(members[0][0], members[-1][1], 0.0)]

    def _stage(self, cost: int) -> Stage:
        segments, (start, *_), _ = self._tables
        lo, hi = int(np.count_nonzero(self._costs > cost)), int(np.count_nonzero(self._costs >= cost))
        return lo, hi, np.diff(start[segments[lo:hi]]).sum() / 2

    def _back(self, x: Array) -> None:
        for stage in reversed(self._stages):
            in_parallel(sweep_back, *stage, *self._tables, x, self._t)

    def _forth(self, s: Array) -> None:
        for stage in self._stages:
            in_parallel(sweep_forth, *stage, *self._tables, self._t, s)

    def __call__(self, x: Array, out: Array) -> None:
        out[:] = x
        self._back(out)
        if top := self._top:
            out[top] += self._inverse[top] * self._on_top(self._t[top])
        self._forth(out)
        out += self._t[: self.size]

    def right_hand_side(self, on_top: Array, out: Array) -> None:
        """(D̃ + L)⁻¹ b for a vector b that has only a top operator."""
        out[:] = self._t[:] = 0
        if top := self._top:
            out[top] = self._inverse[top] * on_top
        self._forth(out)

    def to_solution(self, x: Array) -> None:
        """Turn a solution of the preconditioned equations into one of the original ones, in place."""
        self._back(x)
        x[:] = self._t[: self.size]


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
        counts = space.processes.total(np.bincount(costs, minlength=space.hierarchy.budget + 1))
        for cost in np.flatnonzero(counts):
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


def preconditioners(space: Space, hamiltonian: sparse.csr_array) -> Callable[..., GaussSeidel]:
    """A function that makes the `GaussSeidel` sweeps on any space from their `damping` and `on_top`."""
    if space.processes.size == 1:
        return partial(GaussSeidel, Generator(space, hamiltonian).matrix, space.segments, space.locate()[0])
    return partial(DistributedGaussSeidel, DistributedGenerator(space, hamiltonian))

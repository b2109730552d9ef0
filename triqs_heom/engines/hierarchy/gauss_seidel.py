"""Symmetric Gauss–Seidel preconditioning of the generator, at the price of one product."""

from collections.abc import Callable
from itertools import groupby, pairwise

import numpy as np

from ...numerics.arrays import Array
from ...runtime.threads import in_parallel, is_worth_threads
from .kernel import Matrix, sweep_back, sweep_forth


class GaussSeidel:
    """(D̃ + L)⁻¹ (𝓛 + E) (D̃ + U)⁻¹ D̃, by Eisenstat's trick.

    𝓛 = L + D + U with the dearest labels first, so that a sweep eliminates the hierarchy from its depths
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
        self._top, self._on_top, self._matrix, self.size = top, on_top, matrix, len(damping)
        damping *= -1j
        damping += matrix[-1]
        self._inverse = np.reciprocal(damping, out=damping)
        self._t, self._work = np.empty(self.size, complex), len(matrix[3]) / max(self.size, 1) / 2  # of a row
        # Segments of one cost are independent. Those of cheap stages are run in one call.
        self._segments, costs = segments
        rows = np.cumsum([0, *(self._segments[:, 1] - self._segments[:, 0])])
        edges = np.flatnonzero(np.diff(costs, prepend=-1, append=-1)).tolist()
        stages = [(a, b, (rows[b] - rows[a]) * self._work) for a, b in pairwise(edges)]
        self._stages: list[tuple[int, int, float]] = []
        for threaded, group in groupby(stages, lambda stage: is_worth_threads(stage[2])):
            members = list(group)
            self._stages += members if threaded else [(members[0][0], members[-1][1], 0.0)]

    def _back(self, x: Array, t: Array) -> None:
        for stage in reversed(self._stages):
            in_parallel(sweep_back, *stage, self._segments, self._matrix, self._inverse, x, None, t)

    def _forth(self, t: Array, s: Array) -> None:
        for stage in self._stages:
            in_parallel(sweep_forth, *stage, self._segments, self._matrix, self._inverse, t, None, s)

    def __call__(self, x: Array, out: Array) -> None:
        t, top = self._t, self._top
        out[:] = x
        self._back(out, t)
        if top:
            out[top] += self._inverse[top] * self._on_top(t[top])
        self._forth(t, out)
        out += t

    def right_hand_side(self, on_top: Array, out: Array) -> None:
        """(D̃ + L)⁻¹ b for a vector b that has only a top operator; its segment is the last."""
        out[:] = self._t[:] = 0
        if self._top:
            out[self._top] = self._inverse[self._top] * on_top
            last = len(self._segments)
            sweep_forth(last - 1, last, self._segments, self._matrix, self._inverse, self._t, None, out)

    def to_solution(self, x: Array) -> None:
        """Turn a solution of the preconditioned equations into one of the original ones, in place."""
        self._back(x, x)

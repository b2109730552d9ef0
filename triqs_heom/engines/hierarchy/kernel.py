"""Products and triangular solves with a sparse matrix whose entries come from a short table.

A matrix is the plain tuple (start, middle, end, column, code, table, prefetch, diagonal), which Numba takes
much faster than a named one. Row i has the off-diagonal entries start[i] … start[i+1]−1, with the values
table[code]. Those before middle[i] are the lower triangle, in the order in which `Space.segments` lists the
rows, and those from there to end[i] the upper one. The rest, R, read ghosts, which are copies of what other
processes hold. `prefetch` is for vectors that do not fit the cache.
"""

import numpy as np

from ...numerics.arrays import Array
from ...runtime.compiled import compiled
from .row_sum import row_sum, row_sums

Matrix = tuple[Array, Array, Array, Array, Array, Array, bool, Array]
Ghosts = Array | None

CACHED = 1e5  # unknowns up to which a vector stays close to the core, and needs no prefetching
_u = np.uint64  # unsigned indices spare the check for negative ones
_ENTRIES_AHEAD, _ROWS_AHEAD = 384, _u(24)  # how far ahead to prefetch, to hide the memory's latency
_SHORT = 8  # entries; such a row belongs to the last tier, and reads only the few operators before it


@compiled
def multiply(lo: int, hi: int, matrix: Matrix, x: Array, ghosts: Ghosts, y: Array) -> None:
    """The rows lo … hi−1 of y = Ax."""
    start, _, end, column, code, table, prefetch, diagonal = matrix
    for i in range(_u(lo), _u(hi)):
        later, is_far = start[i] + _ENTRIES_AHEAD, prefetch and end[i] - start[i] > _SHORT
        total = row_sum(start[i], end[i], later, i, is_far, column, code, table, diagonal, x)
        if ghosts is not None:
            total += row_sum(end[i], start[i + _u(1)], 0, i, False, column, code, table, None, ghosts)
        y[i] = total


@compiled
def multiply_both(
    lo: int, hi: int, matrix: Matrix, v: Array, w: Array, ghosts: Ghosts, v_next: Array, w_next: Array
) -> None:
    """`multiply` for two matrices that differ only in their tables. The ghosts have a row for each."""
    start, _, end, column, code, table, prefetch, diagonal = matrix
    for i in range(_u(lo), _u(hi)):
        later, is_far = start[i] + _ENTRIES_AHEAD, prefetch and end[i] - start[i] > _SHORT
        a, b = row_sums(start[i], end[i], later, i, is_far, column, code, table, diagonal, v, w)
        if ghosts is not None:
            stop = start[i + _u(1)]
            c, d = row_sums(end[i], stop, 0, i, False, column, code, table, None, ghosts[0], ghosts[1])
            a, b = a + c, b + d
        v_next[i], w_next[i] = a, b


@compiled
def sweep_back(
    lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, x: Array, ghosts: Ghosts, t: Array
) -> None:
    """The segments hi−1 … lo of t = (1 + inverse · U)⁻¹ (x − inverse · R ghosts)."""
    start, middle, end, column, code, table, prefetch, _ = matrix
    for segment in range(hi - 1, lo - 1, -1):
        first, stop = _u(segments[segment, 0]), _u(segments[segment, 1])
        for k in range(stop - first):
            i = stop - _u(1) - k
            later = middle[i - _ROWS_AHEAD if prefetch and i >= _ROWS_AHEAD else i]
            total = row_sum(middle[i], end[i], later, i, prefetch, column, code, table, None, t)
            if ghosts is not None:
                total += row_sum(end[i], start[i + _u(1)], 0, i, False, column, code, table, None, ghosts)
            t[i] = x[i] - inverse[i] * total


@compiled
def sweep_forth(
    lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, t: Array, ghosts: Ghosts, s: Array
) -> None:
    """The segments lo … hi−1 of s → (1 + inverse · L)⁻¹ (s − 2t + inverse · (D t + R ghosts))."""
    start, middle, end, column, code, table, prefetch, diagonal = matrix
    for segment in range(lo, hi):
        for i in range(_u(segments[segment, 0]), _u(segments[segment, 1])):
            later = start[i + _ROWS_AHEAD if prefetch and i + _ROWS_AHEAD < _u(len(start)) else i]
            lower = row_sum(start[i], middle[i], later, i, prefetch, column, code, table, None, s)
            total = diagonal[i] * t[i] - lower
            if ghosts is not None:
                total += row_sum(end[i], start[i + _u(1)], 0, i, False, column, code, table, None, ghosts)
            s[i] += inverse[i] * total - (t[i] + t[i])

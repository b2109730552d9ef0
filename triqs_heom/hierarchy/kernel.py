"""Products and triangular solves with a sparse matrix whose entries come from a short table.

A matrix is the plain tuple (start, middle, end, column, code, table, diagonal), which Numba takes much
faster than a named one. Row i has the off-diagonal entries start[i] … start[i+1]−1, with the values
table[code]. Those before middle[i] are the lower triangle, in the order in which `Space.segments` lists the
rows, and those from there to end[i] the upper one. The rest, R, read ghosts, which are copies of what other
processes hold.
"""

import numpy as np

from ..arrays import Array
from ..compiled import compiled
from .row_sum import row_sum

Matrix = tuple[Array, Array, Array, Array, Array, Array, Array]

_u = np.uint64  # unsigned indices spare the check for negative ones


@compiled
def multiply(lo: int, hi: int, matrix: Matrix, x: Array, ghosts: Array | None, y: Array) -> None:
    """The rows lo … hi−1 of y = Ax."""
    start, _, end, column, code, table, diagonal = matrix
    for i in range(_u(lo), _u(hi)):
        total = diagonal[i] * x[i] + row_sum(start[i], end[i], column, code, table, x)
        if ghosts is not None:
            total += row_sum(end[i], start[i + _u(1)], column, code, table, ghosts)
        y[i] = total


@compiled
def sweep_back(
    lo: int,
    hi: int,
    segments: Array,
    matrix: Matrix,
    inverse: Array,
    x: Array,
    ghosts: Array | None,
    t: Array,
) -> None:
    """The segments hi−1 … lo of t = (1 + inverse · U)⁻¹ (x − inverse · R ghosts)."""
    start, middle, end, column, code, table, _ = matrix
    for segment in range(hi - 1, lo - 1, -1):
        first, stop = _u(segments[segment, 0]), _u(segments[segment, 1])
        for k in range(stop - first):
            i = stop - _u(1) - k
            total = row_sum(middle[i], end[i], column, code, table, t)
            if ghosts is not None:
                total += row_sum(end[i], start[i + _u(1)], column, code, table, ghosts)
            t[i] = x[i] - inverse[i] * total


@compiled
def sweep_forth(
    lo: int,
    hi: int,
    segments: Array,
    matrix: Matrix,
    inverse: Array,
    t: Array,
    ghosts: Array | None,
    s: Array,
) -> None:
    """The segments lo … hi−1 of s → (1 + inverse · L)⁻¹ (s − 2t + inverse · (D t + R ghosts))."""
    start, middle, end, column, code, table, diagonal = matrix
    for segment in range(lo, hi):
        for i in range(_u(segments[segment, 0]), _u(segments[segment, 1])):
            total = diagonal[i] * t[i] - row_sum(start[i], middle[i], column, code, table, s)
            if ghosts is not None:
                total += row_sum(end[i], start[i + _u(1)], column, code, table, ghosts)
            s[i] += inverse[i] * total - (t[i] + t[i])


@compiled
def multiply_transposed(matrix: Matrix, x: Array, ghosts: Array | None, y: Array) -> None:
    """y = Aᵀx; what belongs to other processes is added to the ghosts. Rows cannot be shared out here."""
    start, _, end, column, code, table, diagonal = matrix
    for i in range(len(y)):
        y[i] = diagonal[i] * x[i]
    for i in range(len(y)):
        value = x[i]
        for entry in range(np.uint64(start[i]), np.uint64(end[i])):
            y[column[entry]] += complex(table[code[entry], 0], table[code[entry], 2]) * value
        if ghosts is not None:
            for entry in range(np.uint64(end[i]), np.uint64(start[i + 1])):
                ghosts[column[entry]] += complex(table[code[entry], 0], table[code[entry], 2]) * value

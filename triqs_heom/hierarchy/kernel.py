"""Products and triangular solves with a sparse matrix whose entries come from a short table.

A matrix is the plain tuple (start, middle, column, code, table, diagonal), which Numba takes much faster
than a named one. Row i has the off-diagonal entries start[i] … start[i+1]−1, with the values table[code].
Those before middle[i] are the lower triangle, in the order in which `Space.segments` lists the rows.
"""

import numpy as np
from numba import njit

from ..arrays import Array

Matrix = tuple[Array, Array, Array, Array, Array, Array]

_u = np.uint64  # unsigned indices spare the check for negative ones


@njit(cache=True, nogil=True, fastmath={"contract"}, inline="always")
def _row_sum(lo: int, hi: int, column: Array, code: Array, table: Array, x: Array) -> complex:
    rr = ii = ri = ir = 0.0  # four sums, so that no addition waits for another
    for entry in range(_u(lo), _u(hi)):
        a, b = table[code[entry]], x[column[entry]]
        rr += a.real * b.real
        ii += a.imag * b.imag
        ri += a.real * b.imag
        ir += a.imag * b.real
    return complex(rr - ii, ri + ir)


@njit(cache=True, nogil=True, fastmath={"contract"})
def multiply(lo: int, hi: int, matrix: Matrix, x: Array, y: Array) -> None:
    """The rows lo … hi−1 of y = Ax."""
    start, _, column, code, table, diagonal = matrix
    for i in range(_u(lo), _u(hi)):
        y[i] = diagonal[i] * x[i] + _row_sum(start[i], start[i + _u(1)], column, code, table, x)


@njit(cache=True, nogil=True, fastmath={"contract"})
def sweep_back(lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, x: Array, t: Array) -> None:
    """The segments hi−1 … lo of t = (1 + inverse · U)⁻¹ x."""
    start, middle, column, code, table, _ = matrix
    for segment in range(hi - 1, lo - 1, -1):
        first, end = _u(segments[segment, 0]), _u(segments[segment, 1])
        for k in range(end - first):
            i = end - _u(1) - k
            t[i] = x[i] - inverse[i] * _row_sum(middle[i], start[i + _u(1)], column, code, table, t)


@njit(cache=True, nogil=True, fastmath={"contract"})
def sweep_forth(
    lo: int, hi: int, segments: Array, matrix: Matrix, inverse: Array, x: Array, t: Array, s: Array
) -> None:
    """The segments lo … hi−1 of s = (1 + inverse · L)⁻¹ (x + (inverse · D − 2) t)."""
    start, middle, column, code, table, diagonal = matrix
    for segment in range(lo, hi):
        for i in range(_u(segments[segment, 0]), _u(segments[segment, 1])):
            lower = _row_sum(start[i], middle[i], column, code, table, s)
            s[i] = x[i] - (t[i] + t[i]) + inverse[i] * (diagonal[i] * t[i] - lower)

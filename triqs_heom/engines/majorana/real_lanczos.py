"""Two-sided Lanczos on the real response of `tables`. Its steps are so short that they run compiled."""

import math

import numpy as np

from ...numerics.arrays import ROUND_OFF, Array
from ...runtime.compiled import compiled
from ...runtime.threads import ROUND
from ..hierarchy.kernel import Matrix, row_sums

_HUGE = 1e50  # vectors are normalized when a product of two exceeds this, or its inverse


class RealSteps:
    """The `lanczos.Steps` for 𝓛 = i·`matrix`, with the `weights` in every inner product.

    The probe has the length 1. The sources are `start` and i·`source`.
    """

    def __init__(self, matrix: Matrix, weights: Array, probe: Array, start: Array, source: Array) -> None:
        self._fixed, self._taken = (matrix, weights, weights * source), 0
        self._most = 1 + int(ROUND / (len(matrix[3]) + 1))
        self._vectors = np.zeros((3, 2, len(probe)), complex)
        self._vectors[0] = start, probe
        self._first = np.vdot(probe, weights * start).real
        self._memory = np.array([self._first, 0, 1])

    def __call__(self, count: int) -> Array:
        rows = np.zeros((min(count, self._most), 5))
        rows[0, 3] = 0 if self._taken else self._first
        rows = rows[: _steps(*self._fixed, self._vectors, self._memory, self._taken, rows)]
        self._taken += len(rows)
        return np.asarray(rows * [1j, 1j, 1j, 1, 1j])


@compiled
def _steps(
    matrix: Matrix, weights: Array, source: Array, vectors: Array, memory: Array, taken: int, rows: Array
) -> int:
    """The recurrence of `lanczos`. Each complex number stands for two real ones.

    The vectors are normalized only before they would overflow, which saves a pass over them.
    """
    start, _, column, code, table, prefetch, own = matrix
    size = np.uint64(len(weights))
    for k in range(len(rows)):
        step = taken + k
        now, new, before = vectors[step % 3], vectors[(step + 1) % 3], vectors[(step + 2) % 3]
        overlap, to_before, length = memory[0], memory[1], memory[2]
        both = now[0], now[1]
        diagonal = with_source = square = next_overlap = 0.0
        for i in range(size):
            later = start[i] + 128 if prefetch else 0
            v, w = row_sums(start[i], start[i + np.uint64(1)], later, column, code, table, both)
            v += own[i] * now[0, i] - _times(to_before, before[0, i])
            w += own[i].conjugate() * now[1, i] - _times(to_before, before[1, i])
            diagonal += weights[i] * _dot(now[1, i], v)
            with_source += _dot(now[1, i], source[i])
            new[0, i], new[1, i] = v, w
        diagonal /= overlap
        for i in range(size):
            v, w = new[0, i] - _times(diagonal, now[0, i]), new[1, i] - _times(diagonal, now[1, i])
            square += weights[i] * _dot(w, w)
            next_overlap += weights[i] * _dot(w, v)
            new[0, i], new[1, i] = v, w
        next_length = math.sqrt(square)
        growth = next_length / length
        is_exhausted = growth <= ROUND_OFF * (abs(diagonal) + math.sqrt(abs(to_before)))
        rows[k, 0], rows[k, 1], rows[k, 4] = diagonal, 0.0 if is_exhausted else growth, with_source / length
        if is_exhausted or not 0 < abs(next_overlap) < math.inf:
            return k + 1
        memory[0], memory[1], memory[2] = next_overlap, next_overlap / overlap, next_length
        rows[k, 2] = memory[1] / growth
        if not (1 / _HUGE < square < _HUGE and 1 / _HUGE < abs(next_overlap) < _HUGE):
            of_v, of_w, memory[0], memory[2] = next_length / next_overlap, 1 / next_length, 1.0, 1.0
            for i in range(size):
                new[0, i], new[1, i] = _times(of_v, new[0, i]), _times(of_w, new[1, i])
                now[0, i], now[1, i] = _times(of_v, now[0, i]), _times(of_w, now[1, i])
    return len(rows)


@compiled
def _times(factor: float, pair: complex) -> complex:
    return complex(factor * pair.real, factor * pair.imag)


@compiled
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag

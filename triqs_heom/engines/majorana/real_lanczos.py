"""Two-sided Lanczos on the real response of `tables`. Its steps are so short that they run compiled."""

import math

import numpy as np

from ...numerics.arrays import ROUND_OFF, Array
from ...runtime.compiled import compiled
from ...runtime.threads import ROUND
from ..hierarchy.kernel import Matrix, aligned, row_sums

_HUGE = 1e50  # vectors are normalized when a product of two exceeds this, or its inverse


class RealSteps:
    """The `lanczos.Steps` for 𝓛 = i·`matrix`, with the `weights` in every inner product.

    The probe has the length 1. The sources are `start` and i·`source`.
    """

    def __init__(self, matrix: Matrix, weights: Array, probe: Array, start: Array, source: Array) -> None:
        self._fixed, self._taken = (matrix, weights, weights * source), 0
        self._most = 1 + int(ROUND / (len(matrix[3]) + 1))
        self._vectors = aligned(np.zeros((3 * len(probe), 4))).view(complex).reshape(3, -1, 2)
        self._vectors[0, :, 0], self._vectors[0, :, 1] = start, probe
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
    """The recurrence of `lanczos`. Each complex number stands for two real ones; v and w lie side by side.

    They are normalized only before they would overflow, which saves a pass over them.
    """
    start, _, column, code, table, prefetch, own = matrix
    size = np.uint64(len(weights))
    for k in range(len(rows)):
        step = taken + k
        now, new, before = vectors[step % 3], vectors[(step + 1) % 3], vectors[(step + 2) % 3]
        overlap, to_before, length = memory[0], memory[1], memory[2]
        diagonal = with_source = square = next_overlap = 0.0
        for i in range(size):
            later = start[i] + 128 if prefetch else 0
            v, w = row_sums(start[i], start[i + np.uint64(1)], later, column, code, table, (now,))
            v += own[i] * now[i, 0] - _times(to_before, before[i, 0])
            w += own[i].conjugate() * now[i, 1] - _times(to_before, before[i, 1])
            diagonal += weights[i] * _dot(now[i, 1], v)
            with_source += _dot(now[i, 1], source[i])
            new[i, 0], new[i, 1] = v, w
        diagonal /= overlap
        for i in range(size):
            v, w = new[i, 0] - _times(diagonal, now[i, 0]), new[i, 1] - _times(diagonal, now[i, 1])
            square += weights[i] * _dot(w, w)
            next_overlap += weights[i] * _dot(w, v)
            new[i, 0], new[i, 1] = v, w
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
                new[i, 0], new[i, 1] = _times(of_v, new[i, 0]), _times(of_w, new[i, 1])
                now[i, 0], now[i, 1] = _times(of_v, now[i, 0]), _times(of_w, now[i, 1])
    return len(rows)


@compiled
def _times(factor: float, pair: complex) -> complex:
    return complex(factor * pair.real, factor * pair.imag)


@compiled
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag

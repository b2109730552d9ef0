"""A whole spectrum from one Krylov space, by two-sided Lanczos with no stored basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import njit
from scipy.linalg.blas import zaxpy

from ..arrays import Array

VECTORS = 6
_MOST_STEPS = 4000

Operator = Callable[[Array, Array], object]


@dataclass(frozen=True, eq=False)
class Resolvent:
    """probe · (z − 𝓛)⁻¹ · source for several sources, as a continued fraction."""

    diagonal: Array  # (steps,)
    below: Array  # (steps,): T[k + 1, k] of the tridiagonal matrix T
    above: Array  # (steps,): T[k, k + 1]
    overlaps: Array  # (steps, sources)
    error: float = 0.0  # how much the last steps changed it, relative to its size

    def __call__(self, z: Array) -> Array:
        """The values, of shape (len(z), sources)."""
        return _continued_fraction(
            np.asarray(z, complex), self.diagonal, self.below, self.above, self.overlaps
        )

    def residual(self, z: Array) -> Array:
        """The relative residual of the equation that the model solves; a guess of zero has 1."""
        last = np.zeros((len(self.below), 1), complex)
        last[-1] = self.below[-1]
        return abs(replace(self, overlaps=last)(z)[:, 0])


@njit(cache=True, nogil=True, error_model="numpy")
def _continued_fraction(z: Array, diagonal: Array, below: Array, above: Array, overlaps: Array) -> Array:
    values = np.zeros((len(z), overlaps.shape[1]), np.complex128)
    tail = np.zeros(len(z), np.complex128)
    for k in range(len(diagonal) - 1, -1, -1):
        for i in range(len(z)):
            denominator = z[i] - diagonal[k] - below[k] * above[k] * tail[i]
            if denominator == 0:
                denominator = 1e-100 + 0j
            tail[i] = denominator.conjugate() * (1 / (denominator.real**2 + denominator.imag**2))
            for s in range(overlaps.shape[1]):
                values[i, s] = tail[i] * (overlaps[k, s] + below[k] * values[i, s])
    return values


def resolvent(
    generator: Operator,
    transposed: Operator,
    probe: Array,
    sources: Sequence[Array],
    change: Callable[[Resolvent, Resolvent], float],
    tolerance: float,
    out_of_time: Callable[[], bool] = lambda: False,
) -> Resolvent:
    """Take steps until `change` between the model and two shorter ones is below `tolerance`.

    The Krylov space is that of the probe in the Heisenberg picture, so it serves any number of sources.
    The first source starts the opposite space: it must overlap with the probe, and converges fastest.
    """
    size = _norm(probe)
    w, v = probe / size, sources[0] / _norm(sources[0])
    w_before, v_before, w_next, v_next = (np.zeros_like(w) for _ in range(4))
    overlap, to_w_before, to_v_before = complex(w @ v), 0j, 0j
    rows: list[list[Any]] = []
    models: list[Resolvent] = []
    best, next_check = (np.inf, 0), 8

    def model(steps: int, error: float = 0.0) -> Resolvent:
        table = np.array(rows[:steps], complex)
        table[1:, 3] = 0  # the first source is orthogonal to all later vectors, but for round-off
        return Resolvent(
            table[:, 0].copy(), table[:, 1].copy(), table[:, 2].copy(), size * table[:, 3:], error
        )

    while True:
        generator(v, v_next)
        transposed(w, w_next)
        zaxpy(v_before, v_next, a=-to_v_before)
        zaxpy(w_before, w_next, a=-to_w_before)
        diagonal = complex(w @ v_next) / overlap
        zaxpy(v, v_next, a=-diagonal)
        zaxpy(w, w_next, a=-diagonal)
        w_length, v_length, next_overlap = _norm(w_next), _norm(v_next), complex(w_next @ v_next)
        exhausted = w_length <= 1e-13 * (abs(diagonal) + abs(to_w_before))
        broken = not exhausted and not 0 < abs(next_overlap) < np.inf
        if not (exhausted or broken):
            next_overlap /= w_length * v_length
            to_w_before, to_v_before = v_length * next_overlap / overlap, w_length * next_overlap / overlap
        rows.append([diagonal, w_length, to_w_before, *(w @ source for source in sources)])
        if exhausted:
            return model(len(rows))
        late = len(models) > 1 and out_of_time()
        if len(rows) >= next_check or broken or late:
            latest, next_check = model(len(rows)), len(rows) + max(3, len(rows) // 16)
            error = max(change(latest, shorter) for shorter in models) if len(models) > 1 else np.inf
            models = [*models[-1:], latest]
            if error < best[0] or not best[1]:
                best = error, len(rows)
            if error <= tolerance or len(rows) >= _MOST_STEPS or broken or late:
                return model(best[1], best[0])
        w_next *= 1 / w_length
        v_next *= 1 / v_length
        w_before, w, w_next, v_before, v, v_next, overlap = (
            w,
            w_next,
            w_before,
            v,
            v_next,
            v_before,
            next_overlap,
        )


def _norm(v: Array) -> float:
    return float(np.sqrt(np.vdot(v, v).real))

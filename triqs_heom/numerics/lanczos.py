"""A whole spectrum from one Krylov space, by two-sided Lanczos with no stored basis."""

import cmath
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.linalg.blas import zaxpy

from ..arrays import Array
from ..deadline import check_deadline, is_late
from .processes import ALONE, Processes
from .resolvent import Resolvent

VECTORS = 6
_MOST_STEPS = 4000

Products = Callable[[Array, Array, Array, Array], object]  # from v and w, it fills in Av and Aᵀw
Change = Callable[[Resolvent, Resolvent], float]


class Lanczos:
    """The Krylov space of the probe in the Heisenberg picture, which serves any number of sources.

    The first source starts the opposite space: it must overlap with the probe, and converges fastest.
    Steps are taken when they are first needed, so a second `converged` goes on where the first one ended.
    """

    def __init__(
        self, products: Products, probe: Array, sources: Sequence[Array], processes: Processes = ALONE
    ) -> None:
        self._size = processes.norm(probe)
        self._steps = _steps(products, probe / self._size, sources, processes)
        self._rows: list[list[complex]] = []
        self._table = np.zeros((0, 3 + len(sources)), complex)  # the same, as far as a model has needed them

    def _model(self, steps: int, error: float = 0.0) -> Resolvent:
        if steps > len(self._table):
            self._table = np.concatenate([self._table, np.array(self._rows[len(self._table) :], complex)])
        table = self._table[:steps]
        diagonal, below, above = table[:, :3].T.copy()
        return Resolvent(diagonal, below, above, self._size * table[:, 3:], error)

    def converged(self, change: Change, tolerance: float) -> Resolvent:
        """Step until `change` from two shorter models is below `tolerance`, or until it is late."""
        rows, models = self._rows, list[Resolvent]()
        best, steps, next_check = (np.inf, 0), 0, 8
        while True:
            check_deadline()
            rows += islice(self._steps, int(steps == len(rows)))
            steps += 1
            _, below, above, *_ = rows[steps - 1]
            if below == 0:  # the space is exhausted
                return self._model(steps)
            late = len(models) > 1 and steps == len(rows) and is_late()
            must_end = above == 0 or late
            if steps >= next_check or must_end:
                latest, next_check = self._model(steps), steps + max(3, steps // 16)
                error = max(change(latest, shorter) for shorter in models) if len(models) > 1 else np.inf
                models = [*models[-1:], latest]
                if error < best[0] or not best[1]:
                    best = error, steps
                if error <= tolerance or steps >= _MOST_STEPS or must_end:
                    return self._model(best[1], best[0])


def _steps(
    products: Products, w: Array, sources: Sequence[Array], processes: Processes
) -> Iterator[list[complex]]:
    """For each step the fields of a `Resolvent`. `below` is 0 at exhaustion, and `above` at a breakdown."""
    total, v = processes.total, sources[0] / processes.norm(sources[0])
    w_before, v_before, w_next, v_next = (np.zeros_like(w) for _ in range(4))
    overlap, to_w_before, to_v_before = complex(total(w @ v)), 0j, 0j
    with_first = complex(total(w @ sources[0]))  # all later vectors are orthogonal to that source
    while True:
        products(v, w, v_next, w_next)
        _add(v_next, -to_v_before, v_before)
        _add(w_next, -to_w_before, w_before)
        diagonal = complex(total(w.dot(v_next))) / overlap
        _add(v_next, -diagonal, v)
        _add(w_next, -diagonal, w)
        sums = [
            np.vdot(w_next, w_next),
            np.vdot(v_next, v_next),
            w_next.dot(v_next),
            *map(w.dot, sources[1:]),
        ]
        w_square, v_square, next_overlap, *others = total(np.array(sums))
        w_length, v_length = w_square.real**0.5, v_square.real**0.5
        overlaps, with_first = [with_first, *others], 0j
        exhausted = w_length <= 1e-13 * (abs(diagonal) + abs(to_w_before))
        if exhausted or not cmath.isfinite(next_overlap):
            yield [diagonal, 0 if exhausted else w_length, 0, *overlaps]
            return
        if next_overlap == 0:  # the fraction may be complete; go on as if round-off had left a trace
            next_overlap = 1e-16 * w_length * (v_length or w_length)
            _add(v_next, next_overlap / w_length**2, w_next.conj())
            v_length = v_length or 1e-16 * w_length
        next_overlap /= w_length * v_length
        to_w_before, to_v_before = v_length * next_overlap / overlap, w_length * next_overlap / overlap
        yield [diagonal, w_length, to_w_before, *overlaps]
        for vector, length in (w_next.view(float), w_length), (v_next.view(float), v_length):
            vector *= 1 / length
        w_before, w, w_next = w, w_next, w_before
        v_before, v, v_next, overlap = v, v_next, v_before, next_overlap


def _add(y: Array, factor: complex, x: Array) -> None:
    """y += factor · x, with no temporary."""
    if len(x):  # a process may hold nothing, which BLAS refuses
        zaxpy(x, y, len(x), factor)

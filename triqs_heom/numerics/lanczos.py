"""A whole spectrum as a continued fraction, by two-sided Lanczos with no stored basis."""

import cmath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.linalg.blas import zaxpy

from ..runtime.compiled import compiled
from ..runtime.deadline import check_deadline, is_late
from ..runtime.processes import ALONE, Processes
from .arrays import Array

VECTORS = 6
_MOST_STEPS = 4000
_JUMP = 1e4  # of the diagonal over its median, at a near-breakdown from which a run may never recover
_QUICK = 10**5  # unknowns times steps, between two looks at the clock

Products = Callable[[Array, Array, Array, Array], object]  # from v and w, it fills in Av and Aᵀw
Change = Callable[["Resolvent", "Resolvent"], float]
Steps = Callable[[int], Array]  # takes at least one step and at most so many, and gives a row for each


@dataclass(frozen=True, eq=False)
class Resolvent:
    """probe · (z − 𝓛)⁻¹ · source for several sources."""

    diagonal: Array  # (steps,)
    below: Array  # (steps,): T[k + 1, k] of the tridiagonal matrix T
    above: Array  # (steps,): T[k, k + 1]
    overlaps: Array  # (steps, sources)
    error: float = 0.0  # how much the last steps changed it, relative to its size

    def __call__(self, z: Array) -> Array:
        """The values, of shape (len(z), sources)."""
        z = np.asarray(z, complex)
        point, tail = np.array([z.real, z.imag]), np.zeros((2, len(z)))
        values = np.zeros((2, self.overlaps.shape[1], len(z)))
        if len(z):
            _continued_fraction(point, self.diagonal, self.below, self.above, self.overlaps, tail, values)
        return (values[0] + 1j * values[1]).T

    def with_residual(self, z: Array) -> tuple[Array, Array]:
        """The values, and the relative residual of the equation that they solve; a guess of zero has 1."""
        last = np.zeros((len(self.below), 1), complex)
        last[-1] = self.below[-1]
        values = Resolvent(self.diagonal, self.below, self.above, np.concatenate([self.overlaps, last], 1))(z)
        return values[:, :-1], abs(values[:, -1])


@compiled
def _continued_fraction(
    z: Array, diagonal: Array, below: Array, above: Array, overlaps: Array, tail: Array, values: Array
) -> None:
    """The first axis separates real and imaginary parts, so that the loops over z use vector instructions."""
    for k in range(len(diagonal) - 1, -1, -1):
        a, b, product = diagonal[k], below[k], below[k] * above[k]
        for i in range(z.shape[1]):
            denominator = complex(z[0, i], z[1, i]) - a - product * complex(tail[0, i], tail[1, i])
            x, y = denominator.real + 1e-100, denominator.imag  # never zero
            scale = 1 / (x * x + y * y)
            tail[0, i], tail[1, i] = scale * x, -scale * y
        for s in range(overlaps.shape[1]):
            overlap = overlaps[k, s]
            # Nothing happens until a source has an overlap, which the first one has only at k = 0.
            is_idle = overlap == 0 and values[0, s, 0] == 0 and values[1, s, 0] == 0
            for i in range(0 if is_idle else z.shape[1]):
                later = complex(values[0, s, i], values[1, s, i])
                value = complex(tail[0, i], tail[1, i]) * (overlap + b * later)
                values[0, s, i], values[1, s, i] = value.real, value.imag


class Lanczos:
    """The Krylov space of the probe in the Heisenberg picture, which serves any number of sources.

    Steps are taken when they are first needed, so a second `converged` goes on where the first one ended.
    Convergence is checked after no fewer than `stride` steps, so that no plateau is taken for it.
    `detour` begins a slightly different run, if this one nearly breaks down; real ones do so most often.
    """

    def __init__(self, steps: Steps, stride: int, detour: Callable[[], Steps] | None = None) -> None:
        self._steps, self._stride, self._detour = steps, stride, detour
        self._rows = np.zeros((0, 3), complex)
        self._first_check = 8  # of the three that last sufficed; shorter models would not meet a new demand

    @classmethod
    def of(
        cls,
        products: Products,
        probe: Array,
        sources: Sequence[Array],
        processes: Processes = ALONE,
        stride: int = 3,
    ) -> "Lanczos":
        """The first source starts the opposite space: it must overlap with the probe, and converges best."""
        size = processes.norm(probe)
        rows, scale = _steps(products, probe / size, sources, processes), [1] * 3 + [size] * len(sources)
        most = 1 + _QUICK * processes.size // processes.total(len(probe))
        return cls(lambda count: np.array([*islice(rows, min(count, most))], complex) * scale, stride)

    def _model(self, steps: int, error: float = 0.0) -> Resolvent:
        diagonal, below, above = self._rows[:steps, :3].T.copy()
        return Resolvent(diagonal, below, above, self._rows[:steps, 3:].copy(), error)

    def _extend(self, wanted: int, may_be_late: bool) -> bool:
        """Whether it is possible to go on beyond so many steps."""
        while len(self._rows) < wanted and self._rows[-1:, 2].all():
            check_deadline()
            new = self._steps(wanted - len(self._rows))
            self._rows = np.concatenate([self._rows, new]) if len(self._rows) else new
            if may_be_late and is_late():
                return False
        return len(self._rows) > wanted or bool(self._rows[-1, 2])

    def converged(self, change: Change, tolerance: float, is_rough: bool = False) -> Resolvent:
        """Step until `change` from two shorter models is below `tolerance`, or until it is late.

        A rough result takes the run only a few times further than it was, since it may stall for good.
        """
        most = 4 * max(len(self._rows), 100) if is_rough and len(self._rows) else _MOST_STEPS
        models, best, steps = list[Resolvent](), (np.inf, 0), self._first_check
        while True:
            can_go_on = self._extend(steps, len(models) > 1)
            steps = min(steps, len(self._rows))
            if not self._rows[steps - 1, 1]:  # the space is exhausted
                return self._model(steps)
            latest = self._model(steps)
            error = max(change(latest, shorter) for shorter in models) if len(models) > 1 else np.inf
            if error < best[0] or not best[1]:
                best, self._first_check = (error, steps), len([*models, latest][0].below)
            models = [*models[-1:], latest]
            if error <= tolerance or steps >= most or not can_go_on:
                return self._model(best[1], best[0])
            if self._detour and (size := abs(latest.diagonal)).max() > _JUMP * np.sort(size)[steps // 2] > 0:
                self._steps, self._detour, self._rows = self._detour(), None, self._rows[:0]
                models, best = [], (np.inf, 0)
            else:
                steps += max(self._stride, steps // 16)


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
        with np.errstate(over="ignore", invalid="ignore"):  # as at a breakdown, which ends the run below
            sums = [np.vdot(w_next, w_next), np.vdot(v_next, v_next), w_next.dot(v_next)]
        w_square, v_square, next_overlap, *others = total(np.array([*sums, *map(w.dot, sources[1:])]))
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

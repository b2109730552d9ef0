"""Induced dimension reduction, a Krylov solver with short recurrences.

The algorithm is IDR(s) with biorthogonal residuals (van Gijzen and Sonneveld, ACM TOMS 38, 5). SciPy has
no solver of this kind: its BiCGStab stalls on the hierarchy's complex spectrum, and its restarted GMRES
variants need several times the memory.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import get_blas_funcs

from .arrays import RUNAWAY, Array

_MOST_SHADOWS = 16


def vectors_needed(s: int) -> float:
    """How many vectors `solve` holds, the solution included."""
    return (2 + 1 / 2) * s + 4


def solve(
    apply: Callable[[Array, Array], object], x: Array, r: Array, vectors: float, goal: float, steps: int
) -> int:
    """Improve x in place, given its residual r = b − Ax, until |r| ≤ goal; return the products taken.

    apply(v, out) writes Av to out. r is updated by recurrence, and drifts from the true residual.
    It holds at most so many `vectors`, real or complex, and gives up on diverging, or once `steps` products
    have not gained a digit.
    """
    n, s = len(x), max(s for s in range(1, _MOST_SHADOWS + 1) if vectors_needed(s) <= vectors)
    axpy, gemv, trsv = get_blas_funcs(("axpy", "gemv", "trsv"), (x,))
    shadow = np.random.default_rng(0).random((s, len(x.view(float))), np.float32) - 0.5  # any vectors will do
    # Unlike `dot`, `einsum` makes no copy of them in double precision.
    project = partial(np.einsum, "ij,j", shadow.view(np.complex64) if np.iscomplexobj(x) else shadow)
    directions, images = np.zeros((s, n), x.dtype), np.zeros((s, n), x.dtype)
    overlaps, omega, taken = np.eye(s, dtype=x.dtype), 1.0, 0
    work, least, next_digit, last_step = np.empty(n, x.dtype), np.inf, np.inf, 0
    while True:
        projected = project(r)
        for k in range(s):
            residual = _norm(r)
            least = min(least, residual)
            if residual < next_digit:
                next_digit, last_step = residual / 10, taken + steps
            if taken >= last_step or not goal < residual < RUNAWAY * least:
                return taken
            c = trsv(overlaps[k:, k:], projected[k:], lower=True)
            work[:] = r
            gemv(-omega, images[k:].T, c, omega, work, overwrite_y=True)
            gemv(1, directions[k:].T, c, 1, work, overwrite_y=True)
            directions[k] = work
            apply(directions[k], images[k])
            taken += 1
            column = project(images[k])
            if k:
                c = trsv(overlaps[:k, :k], column[:k], lower=True)
                gemv(-1, images[:k].T, c, 1, images[k], overwrite_y=True)
                gemv(-1, directions[:k].T, c, 1, directions[k], overwrite_y=True)
                column -= overlaps[:, :k].dot(c)
            overlaps[k:, k] = column[k:]
            if column[k] == 0:
                return taken
            step = projected[k] / column[k]
            axpy(images[k], r, n, -step)
            axpy(directions[k], x, n, step)
            projected[k:] -= step * column[k:]
        apply(r, work)
        taken += 1
        overlap, length = np.vdot(work, r), _norm(work)
        if overlap == 0:
            return taken
        # A step that minimizes the residual can be so short that the recurrence loses its accuracy.
        omega = overlap / length**2 * max(1, 0.7 * length * _norm(r) / abs(overlap))
        axpy(r, x, a=omega)
        axpy(work, r, a=-omega)


def _norm(v: Array) -> float:
    return float(np.vdot(v, v).real) ** 0.5

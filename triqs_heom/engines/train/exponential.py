"""exp(t·L)x for a short time, in single precision."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from ...arrays import Array
from ...numerics.propagation import Unstable

MOST_VECTORS = 24


def propagated(apply: Callable[[Array], Array], x: Array, time: float, tolerance: float) -> Array:
    """By Arnoldi's method, in as many equal parts as the number of vectors makes necessary."""
    norm = float(np.linalg.norm(x))
    if norm == 0:
        return x
    basis = np.empty((MOST_VECTORS + 1, len(x)), x.dtype)
    hessenberg, basis[0], bound = np.zeros((MOST_VECTORS + 1,) * 2, complex), x / norm, 1.0
    for j in range(MOST_VECTORS):
        w = apply(basis[j])
        hessenberg[: j + 1, j] = overlaps = (basis[: j + 1] @ w.conj()).conj()
        w -= overlaps @ basis[: j + 1]
        hessenberg[j + 1, j] = length = np.sqrt(np.vdot(w, w).real)
        if not length < np.inf:
            raise Unstable("The tensor train grows without bound.")
        np.multiply(w, 1 / (length + 1e-30), out=basis[j + 1])
        bound *= abs(time) * length / (j + 1)  # the last weight, if the time were short
        if bound < 10 * tolerance or j > MOST_VECTORS // 2:
            weights = expm(time * hessenberg[: j + 2, : j + 2])[:, 0]
            if not abs(weights[-1]) > tolerance:
                return (norm * weights).astype(x.dtype) @ basis[: j + 2]
    del basis
    return propagated(apply, propagated(apply, x, time / 2, tolerance), time / 2, tolerance)

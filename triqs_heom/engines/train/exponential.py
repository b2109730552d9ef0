"""exp(t·L)x for a short time, in single precision."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm
from scipy.linalg.blas import caxpy

from ...numerics.arrays import Array
from ...numerics.propagation import Unstable
from .products import length_of

Map = Callable[[Array, Array], None]  # adds its value at the first vector to the second

MOST_VECTORS = 24
_WINDOW = 2


def propagated(apply: Map, x: Array, time: float, tolerance: float) -> Array:
    """exp(time · apply) x by Arnoldi's method. The time is halved until `MOST_VECTORS` suffice.

    Each vector is made orthogonal to the last few alone, which an exponential allows (Koskela, 2015).
    """
    norm = length_of(x)
    if norm == 0:
        return x
    basis = np.empty((MOST_VECTORS + 1, len(x)), x.dtype)
    hessenberg, bound = np.zeros((MOST_VECTORS + 1,) * 2, complex), 1.0
    np.multiply(x, 1 / norm, out=basis[0])
    for j, w in enumerate(basis[1:]):
        w.fill(0)
        apply(basis[j], w)
        for i in range(max(0, j + 1 - _WINDOW), j + 1):
            hessenberg[i, j] = overlap = np.vdot(basis[i], w)
            caxpy(basis[i], w, a=-overlap)
        hessenberg[j + 1, j] = length = length_of(w)
        if not length < np.inf:
            raise Unstable("The tensor train grows without bound.")
        w.view(np.float32)[:] *= 1 / (length or 1)
        bound *= abs(time) * length / (j + 1)  # the last weight, if the time were short
        if bound < 10 * tolerance or j > MOST_VECTORS // 2:
            weights = expm(time * hessenberg[: j + 2, : j + 2])[:, 0]
            if not abs(weights[-1]) > tolerance:
                return (norm * weights).astype(x.dtype) @ basis[: j + 2]
    del basis, w
    return propagated(apply, propagated(apply, x, time / 2, tolerance), time / 2, tolerance)

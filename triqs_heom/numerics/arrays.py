"""What all NumPy code shares: an annotation, when two numbers count as different, two helpers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

COMPLEX_BYTES = np.dtype(complex).itemsize
EPSILON = float(np.finfo(float).eps)
SQRT_EPS = EPSILON**0.5  # a relative difference in Δ that matters to no result
TINY = float(np.finfo(float).tiny)  # keeps a zero out of a divisor or a logarithm
ROUND_OFF = 1e-12  # the relative error that a long sum of products can gather
NEGLIGIBLE = 1e-9  # a relative difference below any accuracy, as between two readings of the same data
NOTICEABLE = 1e-4  # smaller changes of Δ or G lie below any accuracy that the hierarchy reaches
MARGIN = 10.0  # by this factor a difference must exceed an estimated round-off error
SIGNIFICANT = 4.0  # standard errors, beyond which a difference is not noise
RUNAWAY = 1e8  # an iteration that has grown by this factor is taken to diverge


def on_both_halves(function: Callable[[Array], Array], z: Array) -> Array:
    """Matrices at any z, from a function for Im z ≥ 0: below the real axis they are the advanced ones."""
    below = z.imag < 0
    upper, where = np.unique(np.where(below, z.conj(), z) + 0j, return_inverse=True)
    values = function(upper)[where]
    return np.where(below[:, None, None], values.conj().swapaxes(1, 2), values)


def interpolated(x: Array, mesh: Array, table: Array) -> Array:
    """A table along its first axis on an ascending mesh, joined by lines and constant beyond its ends."""
    place = np.interp(x, mesh, np.arange(len(mesh)))
    left = np.minimum(place.astype(int), len(mesh) - 2)
    share = (place - left).reshape(*place.shape, *[1] * (table.ndim - 1))
    return np.asarray((1 - share) * table.take(left, 0) + share * table.take(left + 1, 0))

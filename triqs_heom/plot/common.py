"""What all figures share."""

import numpy as np

from ..dmft.result import Result, spin_arrays
from ..numerics.arrays import Array


def spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -np.einsum("swaa->saw", spin_arrays(result.G_w)).imag / np.pi


def visible_range(result: Result) -> tuple[float, float]:
    """The frequencies that hold nearly all of the spectral weight, and the Fermi level."""
    below = np.cumsum(spectra(result).sum(axis=(0, 1)))
    low, high = result.omega[np.searchsorted(below, [0.004 * below[-1], 0.996 * below[-1]])]
    margin = 0.12 * (high - low)
    return min(low, 0) - margin, max(high, 0) + margin

"""The style that all figures share, and the spectra that they draw."""

from typing import Any

import numpy as np

from ..dmft.result import Result, spin_arrays
from ..io.figure import Figure
from ..numerics.arrays import Array

PANEL = np.array([4.2, 3.2])  # width and height, in inches
GUIDE: dict[str, Any] = {"color": "gray", "linewidth": 0.5}  # of reference lines and error bars
LEGEND: dict[str, Any] = {"edgecolor": "none", "fontsize": "small"}
TAIL = 0.004  # the share of a spectrum's weight that may lie beyond either side of the frame
MARGIN = 0.12  # the share of a frequency range that is added to either side


def panels(columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure with two rows of axes. The options are those of `subplots`."""
    figure = Figure(figsize=tuple(PANEL * (columns, 2)), layout="tight")
    return figure, figure.subplots(2, columns, **options)


def spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -np.einsum("swaa->saw", spin_arrays(result.G_w)).imag / np.pi


def visible_range(result: Result) -> tuple[float, float]:
    """The frequencies that hold nearly all of the spectral weight, and the Fermi level."""
    below = np.cumsum(spectra(result).sum(axis=(0, 1)))
    low, high = result.omega[np.searchsorted(below / below[-1], [TAIL, 1 - TAIL])]
    return min(low, 0) - MARGIN * (high - low), max(high, 0) + MARGIN * (high - low)

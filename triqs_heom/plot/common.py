"""The panels of the figures of DMFT runs, and the spectra that they draw."""

from typing import Any

import numpy as np

from ..dmft.result import Result, spin_arrays
from ..io.figure import PANEL, Figure
from ..numerics.arrays import Array


def panels(columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure with two rows of axes. The options are those of `subplots`."""
    figure = Figure(figsize=tuple(PANEL * (columns, 2)), layout="tight")
    return figure, figure.subplots(2, columns, **options)


def spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -np.einsum("swaa->saw", spin_arrays(result.G_w)).imag / np.pi

"""The panels of resistivity and optical conductivity."""

import numpy as np
from matplotlib.axes import Axes

from ..dmft.result import Result
from ..dmft.transport import Transport
from ..io.figure import MARGIN, TAIL
from ..numerics.arrays import Array


def draw_conductivity(whole: Axes, drude: Axes, transport: Transport) -> None:
    """σ(Ω) twice: wherever it has weight, with a tall Drude peak cut off, and within that peak."""
    Omega, sigma = transport.optical_conductivity
    weight = np.cumsum(sigma * np.gradient(Omega))
    end = (1 + MARGIN) * Omega[np.searchsorted(weight / weight[-1], 1 - TAIL)]
    top = min(sigma.max(), 4 * sigma[Omega > end / 10].max())
    low = min(5 * Omega[np.argmax(sigma < sigma[0] / 2)] or end, end / 4)
    for axes, right, height in (whole, end, top), (drude, low, sigma[Omega <= low].max()):
        axes.plot(Omega, sigma)
        axes.set(xlim=(0, right), ylim=(0, (1 + MARGIN) * height or 1))
        axes.set(xlabel="Ω", ylabel=f"σ(Ω) × {transport.unit}")
    drude.set_title(f"resistivity {transport.resistivity:.3g} {transport.unit}", fontsize="medium")


def draw_conductivities(axes: Axes, points: list[tuple[Result, Array, float]]) -> None:
    """σ(Ω) of some results of a scan, each in its colour, on logarithmic axes."""
    for result, colour, _ in points:
        if transport := result.transport:
            axes.loglog(*transport.optical_conductivity[:, 1:], color=colour)
            axes.set(xlabel="Ω", ylabel=f"σ(Ω) × {transport.unit}, forward")
    top, least = axes.dataLim.ymax, 1e-3
    axes.set(xlim=(max(axes.dataLim.xmin, least), None), ylim=(min(top, 1) * least, 2 * top))

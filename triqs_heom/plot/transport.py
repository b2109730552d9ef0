"""The panels of resistivity and optical conductivity."""

import numpy as np
from matplotlib.axes import Axes

from ..dmft.result import Result
from ..dmft.transport import Transport
from ..numerics.arrays import Array


def draw_conductivity(whole: Axes, drude: Axes, transport: Transport) -> None:
    """σ(Ω) as far as it has weight, which a tall Drude peak may leave, and its low frequencies."""
    Omega, sigma = transport.optical_conductivity
    weight = np.cumsum(sigma * np.gradient(Omega))
    end = 1.2 * Omega[np.searchsorted(weight, 0.99 * weight[-1])]
    top = min(sigma.max(), 4 * sigma[Omega > end / 10].max())
    low = min(5 * Omega[np.argmax(sigma < sigma[0] / 2)] or end, end / 4)
    for axes, right, height in (whole, end, top), (drude, low, sigma[Omega <= low].max()):
        axes.plot(Omega, sigma)
        axes.set(xlim=(0, right), ylim=(0, 1.08 * height or 1), xlabel="Ω", ylabel=f"σ(Ω) × {transport.unit}")
    text = f"resistivity {transport.resistivity:.3g} {transport.unit}"
    drude.text(0.97, 0.93, text, transform=drude.transAxes, horizontalalignment="right")


def draw_conductivities(axes: Axes, points: list[tuple[Result, Array, float]]) -> None:
    """Of some results of a scan, each in its colour."""
    for result, colour, _ in points:
        if transport := result.transport:
            axes.loglog(*transport.optical_conductivity[:, 1:], color=colour)
            axes.set(xlabel="Ω", ylabel=f"σ(Ω) × {transport.unit}, forward")
    top = axes.dataLim.ymax
    axes.set(xlim=(max(axes.dataLim.xmin, 1e-3), None), ylim=(min(top, 1) / 1e3, 2 * top))

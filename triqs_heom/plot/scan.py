"""The figure of a scan."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..dmft.result import Scan
from ..exceptions import InputError
from ..io.figure import GUIDE, LEGEND, Figure, panels, visible_range
from ..numerics.arrays import Array
from .run import spectra

_LABELS = {"beta": "β", "mu": "μ", "filling": "n", "Im_G_iw0": "Im G(iω₀)"}


def scan_figure(scan: Scan, *, file: Any = None) -> Figure:
    """Observables in both directions, with unconverged points crossed out, and the spectra.

    The figure is saved as `file` if that is given.
    """
    if not scan.results:
        raise InputError("This scan has not finished a point, so there is nothing to draw. Resume it.")
    model, table = scan.results[0].model, scan.table()
    transport, symbol = scan.results[0].transport, _LABELS.get(scan.parameter, scan.parameter)
    is_half_filled = np.allclose(table["density"], model.lattice.n_orbitals, rtol=0, atol=1e-3)
    names = [
        "double_occupancy",
        "magnetization" if model.afm else "quasiparticle_weight",
        "Im_G_iw0",
        "kinetic_energy" if is_half_filled else "mu" if model.mu is None else "density",
        "error_estimate",
    ]
    figure, grid = panels(4 if transport else 3)
    for axes, name in zip(grid[:, :3].flat, names, strict=False):
        _draw_both_ways(axes, table, scan.parameter, name)
        axes.set(xlabel=symbol, ylabel=_LABELS.get(name, name.replace("_", " ")))
    grid[0, 0].legend(**LEGEND)
    grid[1, 1].axhline(scan.results[-1].controls.accuracy, **GUIDE)
    grid[1, 1].set(ylim=(0, None), ylabel="solver's error estimate")
    _draw_spectra(grid[1, 2], grid[1, -1], scan, symbol)
    if transport:
        axes, rho = grid[0, 3], table["resistivity"]
        if rho.max() > 30 * rho.min():
            axes.set(yscale="log", xscale="log" if scan.parameter in ("T", "beta") else "linear")
        _draw_both_ways(axes, table, scan.parameter, "resistivity")
        axes.set(xlabel=symbol, ylabel=f"resistivity in {transport.unit}")
        axes, top, least = grid[1, 3], grid[1, 3].dataLim.ymax, 1e-3
        axes.set(xlabel="Ω", xlim=(max(axes.dataLim.xmin, least), None))
        axes.set(ylabel=f"σ(Ω) × {transport.unit}, forward", ylim=(min(top, 1) * least, 2 * top))
    figure.suptitle(model.summary(leave_out=scan.parameter) + ": UNFINISHED" * (not scan.finished))
    return figure.saved(file)


def _draw_both_ways(axes: Axes, table: dict[str, Array], parameter: str, name: str) -> None:
    x, y, turn = table[parameter], table[name], np.count_nonzero(~table["backward"])
    marks = "><" if x[turn - 1] >= x[0] else "<>"
    axes.plot(x[:turn], y[:turn], f"C0{marks[0]}-", label="forward")
    if turn < len(x):
        axes.plot(x[turn - 1 :], y[turn - 1 :], f"C1{marks[1]}--", fillstyle="none", label="backward")
    if (failed := ~table["converged"]).any():
        axes.plot(x[failed], y[failed], "x", color="firebrick", markersize=12, label="not converged")
    if (error := table.get(f"{name}_error")) is not None:
        if name == "resistivity":  # an insulator's error bar may have any length
            axes.set_ylim(axes.get_ylim())
        axes.vlines(np.repeat(x, y.size // len(x)), (y - error).ravel(), (y + error).ravel(), **GUIDE)


def _draw_spectra(axes: Axes, optical: Axes, scan: Scan, symbol: str) -> None:
    """A(ω) at up to four points of the forward sweep, and their σ(Ω) if the lattice has one."""
    count = min(len(scan.values), len(scan.results))
    chosen = np.unique(np.linspace(0, count - 1, 4).round().astype(int))
    ranges: list[float] = []
    for place, index in enumerate(chosen):
        result, colour = scan.results[index], colormaps["viridis"](place / len(chosen))
        label, style = f"{symbol} = {scan.values[index]:.4g}", "-" if result.converged else ":"
        axes.plot(result.omega, spectra(result).mean(axis=(0, 1)), style, color=colour, label=label)
        ranges += visible_range(result.omega, spectra(result))
        if result.transport:
            optical.loglog(*result.transport.optical_conductivity[:, 1:], color=colour)
    axes.set(xlabel="ω", ylabel="A(ω), forward", xlim=(min(ranges), max(ranges)), ylim=(0, None))
    axes.legend(**LEGEND)

"""The figure of a scan."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..dmft.result import Result, Scan
from ..exceptions import InputError
from ..io.figure import Figure
from ..numerics.arrays import Array
from .common import spectra, visible_range
from .transport import draw_conductivities

_SYMBOLS = {"beta": "β", "mu": "μ", "filling": "n"}
_LABELS = {
    "double_occupancy": "double occupancy",
    "quasiparticle_weight": "quasiparticle weight",
    "magnetization": "magnetization",
    "density": "density",
    "mu": "μ",
    "Im_G_iw0": "Im G(iω₀)",
    "kinetic_energy": "kinetic energy",
    "error_estimate": "solver's error estimate",
}


def scan_figure(scan: Scan, *, file: Any = None) -> Figure:
    """Observables in both directions, with unconverged points crossed out, and the spectra.

    The figure is saved as `file` if that is given.
    """
    if not scan.results:
        raise InputError(
            "This scan has not finished its first point, so there is nothing to draw. Resume it."
        )
    model, table = scan.results[0].model, scan.table()
    symbol = _SYMBOLS.get(scan.parameter, scan.parameter)
    conjugate = "density" if model.mu is not None else "mu"
    names = ["double_occupancy", "magnetization" if model.afm else "quasiparticle_weight", "Im_G_iw0"]
    names += [
        "kinetic_energy" if abs(table["density"] - model.lattice.n_orbitals).max() < 1e-3 else conjugate,
        "error_estimate",
    ]
    transport = scan.results[0].transport
    figure = Figure(figsize=(14.4 if transport else 11, 6.4))
    margins = {"left": 0.075, "right": 0.985, "bottom": 0.08, "top": 0.92, "hspace": 0.22, "wspace": 0.34}
    grid = figure.add_gridspec(2, 4 if transport else 3, **margins)
    *panels, last = (figure.add_subplot(grid[place]) for place in np.ndindex(2, 3))
    for axes, name in zip(panels, names, strict=True):
        _draw_both_ways(axes, table[scan.parameter], table[name], table)
        if f"{name}_error" in table:
            for value, error in zip(
                np.atleast_2d(table[name].T), np.atleast_2d(table[f"{name}_error"].T), strict=True
            ):
                axes.errorbar(table[scan.parameter], value, error, fmt="none", color="0.5", linewidth=0.8)
        axes.set(xlabel=symbol, ylabel=_LABELS[name])
    panels[-1].axhline(scan.results[-1].controls.accuracy, color="0.5", linewidth=0.8)
    panels[-1].set_ylim(0, None)
    handles, labels = panels[0].get_legend_handles_labels()
    panels[0].legend(handles, labels, frameon=False)
    _draw_spectra(last, scan, symbol)
    if transport:
        axes, x, rho = figure.add_subplot(grid[0, 3]), table[scan.parameter], table["resistivity"]
        _draw_both_ways(axes, x, rho, table)
        axes.set(xlabel=symbol, ylabel=f"resistivity in {transport.unit}")
        if rho.max() > 30 * rho.min():
            axes.set(yscale="log", xscale="log" if scan.parameter in ("T", "beta") else "linear")
        axes.set_ylim(axes.get_ylim())  # an insulator's error bar may have any length
        axes.vlines(x, rho - table["resistivity_error"], rho + table["resistivity_error"], color="0.5")
        draw_conductivities(figure.add_subplot(grid[1, 3]), _some_points(scan))
    figure.suptitle(model.summary(leave_out=scan.parameter) + ": UNFINISHED" * (not scan.finished))
    return figure.saved(file)


def _draw_both_ways(axes: Axes, x: Array, y: Array, table: dict[str, Array]) -> None:
    turn = int(np.count_nonzero(~table["backward"]))
    marks = "><" if x[turn - 1] >= x[0] else "<>"
    axes.plot(x[:turn], y[:turn], f"C0{marks[0]}-", label="forward")
    if turn < len(x):
        axes.plot(x[turn - 1 :], y[turn - 1 :], f"C1{marks[1]}--", fillstyle="none", label="backward")
    failed = ~table["converged"]
    if failed.any():
        axes.plot(x[failed], y[failed], "x", color="firebrick", markersize=12, label="not converged")


def _some_points(scan: Scan) -> list[tuple[Result, Array, float]]:
    """Up to four results of the forward sweep, each with a colour and its value of the parameter."""
    count = min(len(scan.values), len(scan.results))
    chosen = np.unique(np.linspace(0, count - 1, 4).round().astype(int))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(chosen)))
    return [(scan.results[i], colour, scan.values[i]) for i, colour in zip(chosen, colours, strict=True)]


def _draw_spectra(axes: Axes, scan: Scan, symbol: str) -> None:
    points = _some_points(scan)
    for result, colour, value in points:
        label, style = f"{symbol} = {value:.4g}", "-" if result.converged else ":"
        axes.plot(result.omega, spectra(result).mean(axis=(0, 1)), style, color=colour, label=label)
    ranges = np.array([visible_range(result) for result, _, _ in points])
    axes.set(xlabel="ω", ylabel="A(ω), forward", xlim=(ranges.min(), ranges.max()), ylim=(0, None))
    axes.legend(frameon=False, fontsize="small")

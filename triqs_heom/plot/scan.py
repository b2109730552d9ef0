"""The figure of a scan."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..dmft import Scan
from ..dmft.scan_thermodynamics import coexisting
from ..exceptions import InputError
from ..io.figure import GUIDE, Figure, legend_above, panels, visible_range
from ..numerics.arrays import Array
from .labels import QUANTITIES, conductivity_label, label_of, spectra, with_unit

_SPECTRA = 4
_RESPONSE = ["uniform_susceptibility", "staggered_susceptibility", "thermopower", "hall_coefficient"]
_RESPONSE += ["local_susceptibility", "scattering_rate", "mass_enhancement", "potential_energy"]


def scan_figure(scan: Scan, *, file: Any = None) -> Figure:
    """Observables in both directions, with unconverged points crossed out, and some of the spectra.

    Where the directions find different phases, the spectra are those of both.

    :param scan: A scan with at least one finished point.
    :param file: Where to save the figure, if anywhere.
    :returns: The figure.
    """
    if not scan.results:
        raise InputError("This scan has not finished a point, so there is nothing to draw. Resume it.")
    model, table, transport = scan.results[0].model, scan.table(), scan.results[0].transport
    is_half_filled = np.allclose(
        table["density"] * model.lattice.n_copies, model.lattice.capacity / 2, 0, 1e-3
    )
    order = "pairing" if model.superconducting else "magnetization" if model.is_magnetic else ""
    names = ["double_occupancy", order or "quasiparticle_weight", "Im_G_iw0"]
    names += [
        "kinetic_energy" if is_half_filled else "mu" if model.mu is None else "density",
        "error_estimate",
    ]
    if "entropy" in table:
        names[2:] = (
            "entropy",
            "free_energy",
            next(x for x in ("specific_heat", "compressibility", "Im_G_iw0") if x in table),
        )
    # A third row has the response. At half filling the thermopower and the Hall effect say nothing.
    has_response = "entropy" in table or bool(transport and not is_half_filled)
    figure, grid = panels(4 if transport else 3, 2 + has_response)
    left_out = (*names, *["thermopower", "hall_coefficient"] * is_half_filled)
    further = [name for name in _RESPONSE if name in table and name not in left_out]
    for axes, name in (
        *zip(grid[:2, :3].flat, names, strict=False),
        *zip(grid[2:].flat, further, strict=False),
    ):
        _draw_both_ways(axes, scan, table, name)
    legend_above(grid[0, 0])
    if names[-1] == "error_estimate":
        grid[1, 1].axhline(scan.results[-1].controls.accuracy, label="accuracy", **GUIDE)
        grid[1, 1].set_ylim(0, None)
        legend_above(grid[1, 1])
    _draw_spectra(grid[1, 2], grid[1, -1], scan)
    if transport:
        axes, rho = grid[0, 3], table["resistivity"]
        if rho.max() > 30 * rho.min():
            axes.set(yscale="log", xscale="log" if scan.parameter in ("T", "beta") else "linear")
        _draw_both_ways(axes, scan, table, "resistivity")
        axes, top, least = grid[1, 3], grid[1, 3].dataLim.ymax, 1e-3
        axes.set(xlabel=with_unit("Ω", model), xlim=(max(axes.dataLim.xmin, least), None))
        axes.set(ylabel=conductivity_label(transport.unit), ylim=(min(top, 1) * least, 2 * top))
    figure.suptitle(
        model.summary(leave_out=scan.parameter) + ": UNFINISHED" * (not scan.finished), parse_math=False
    )
    return figure.saved(file)


def _draw_both_ways(axes: Axes, scan: Scan, table: dict[str, Array], name: str) -> None:
    x, y, turn = table[scan.parameter], table[name], np.count_nonzero(~table["backward"])
    marks = "><" if x[turn - 1] >= x[0] else "<>"
    axes.plot(x[:turn], y[:turn], f"C0{marks[0]}-", label="forward")
    if turn < len(x):
        axes.plot(x[turn - 1 :], y[turn - 1 :], f"C1{marks[1]}--", fillstyle="none", label="backward")
    if (failed := ~table["converged"]).any():
        axes.plot(x[failed], y[failed], "x", color="firebrick", markersize=12, label="not converged")
    if transition := scan.transition:
        axes.axvline(transition[0], color="C2", linewidth=1, label="equal F")
    if (error := table.get(f"{name}_error")) is not None:
        if name == "resistivity":  # an insulator's error bar may have any length
            axes.set_ylim(axes.get_ylim())
        axes.vlines(np.repeat(x, y.size // len(x)), (y - error).ravel(), (y + error).ravel(), **GUIDE)
    axes.set(xlabel=label_of(scan.parameter, scan.model), ylabel=label_of(name, scan.model))
    if name in ("resistivity", "thermopower") and (transport := scan.results[0].transport):
        axes.set_ylabel(f"{name} ({transport.unit if name == 'resistivity' else transport.thermopower_unit})")


def _draw_spectra(axes: Axes, optical: Axes, scan: Scan) -> None:
    """A(ω) at a few points, and their σ(Ω) if the lattice has one."""
    count, symbol = min(len(scan.values), len(scan.results)), QUANTITIES[scan.parameter][0]
    indices = np.unique(np.linspace(0, count - 1, _SPECTRA).round().astype(int))
    chosen = [(f"{symbol} = {scan.values[i]:.4g}", scan.results[i]) for i in indices]
    if both := coexisting(scan.points):
        value, there, back = both[len(both) // 2]
        chosen[1:-1] = [(f"{value:.4g}, {way}", run) for way, run in (("forward", there), ("backward", back))]
    ranges: list[float] = []
    for place, (label, result) in enumerate(chosen):
        colour, style = colormaps["viridis"](place / len(chosen)), "-" if result.converged else ":"
        axes.plot(result.omega, spectra(result).mean(axis=(0, 1)), style, color=colour, label=label)
        ranges += visible_range(result.omega, spectra(result))
        if result.transport:
            optical.loglog(*result.transport.optical_conductivity[:, 1:], color=colour)
    axes.set(xlabel=with_unit("ω", scan.model), ylabel=with_unit("A(ω)", scan.model, -1))
    axes.set(xlim=(min(ranges), max(ranges)), ylim=(0, None))
    legend_above(axes)

"""Figures of DMFT runs, scans and comparisons with CT-HYB.

Each is a matplotlib Figure that needs no display. It shows itself in a notebook, and `show()` opens a window.
"""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from .dmft import Degenerate, Result, Scan
from .dmft.conduction import Conduction
from .dmft.result import diagonals, spin_arrays
from .exceptions import InputError
from .io.figure import GUIDE, LEGEND, MARGIN, TAIL, Figure, panels, visible_range
from .io.k_path import KPath, parse_path
from .lattice.hoppings import Periodic
from .lattice.lattices import ROUND_OFF
from .lattice.shells import static_occupations
from .numerics.arrays import Array
from .peers.comparison import Comparison

__all__ = ["comparison_figure", "run_figure", "scan_figure"]

PIXELS = 400  # along each axis of the correlated bands
_LABELS = {"beta": "β", "mu": "μ", "filling": "n", "Im_G_iw0": "Im G(iω₀)"}

Curves = dict[str, tuple[int, int]]  # the spin and the orbital of each label, counted through all sites


def run_figure(result: Result, path: KPath | str | None = None, *, file: Any = None) -> Figure:
    """A(ω), Σ(ω), the correlated bands and the convergence history. Shaded bands are errors.

    A Wannier Hamiltonian's bands follow `path`, such as "G 0 0 0, X 1/2 0 0" in units of the reciprocal
    lattice vectors. A `TightBinding` of several orbitals shows G(iωₙ) instead. A lattice with velocities also
    gets its optical conductivity, and a material its Fermi surface. The figure is saved as `file` if that is
    given.
    """
    if path is not None and not isinstance(path, KPath):
        path = parse_path(str(path))
    figure, grid = panels(3 if result.transport else 2)
    (spectrum, self_energy), (bands, history) = grid[:, :2]
    (low, high), curves = visible_range(result.omega, _spectra(result)), _distinct_curves(result)
    inside = np.flatnonzero((result.omega >= low) & (result.omega <= high))
    _draw_spectrum(spectrum, result, curves, inside)
    _draw_self_energy(self_energy, result, curves, inside)
    for axes in (spectrum, self_energy):
        axes.set(xlim=(low, high), xlabel="ω")
        axes.axvline(0, zorder=0, **GUIDE)
    lattice = result.model.lattice
    is_one_band = lattice.n_orbitals == 1 or (isinstance(lattice, Degenerate) and result.model.U is not None)
    if isinstance(lattice, Periodic):
        named = lattice.geometry.get("path")
        path = path or (parse_path(named) if named else KPath.through(lattice.default_path))
        _draw_k_resolved(bands, result, inside, lattice, path)
    elif is_one_band and not result.model.orbital_order:
        _draw_energy_resolved(bands, result, inside)
    else:
        _draw_matsubara(bands, result, curves)
    _draw_history(history, result)
    if result.transport:
        _draw_conductivity(
            grid[0, 2], None if isinstance(lattice, Periodic) else grid[1, 2], result.transport
        )
    if isinstance(lattice, Periodic):
        if result.transport:
            _draw_fermi_surface(grid[1, 2], result, lattice)
        if "cell" in lattice.geometry:  # Wannier90 wrote it, and so the energies are in eV
            for axes in spectrum, self_energy, *grid[0, 2:]:
                axes.set_xlabel(f"{axes.get_xlabel()} (eV)")
            bands.set_ylabel("ω (eV)")
    title = result.model.summary() + ": NOT CONVERGED" * (not result.converged)
    figure.suptitle(title, color=None if result.converged else "firebrick")
    return figure.saved(file)


def _spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -_diagonal(result, "G_w").imag / np.pi


def _distinct_curves(result: Result) -> Curves:
    """Equal orbitals share a curve, and so do the spins of a paramagnet. Equivalent sites have none."""
    spins, A = ("↑", "↓") if result.model.is_magnetic else ("",), _spectra(result)
    curves, ends = Curves(), np.cumsum([0, *(np.size(x.quasiparticle_weight) for x in result.sites)])
    kinds = {x.potential_energy: index for index, x in reversed([*enumerate(result.sites)])}
    for index in sorted(kinds.values()):
        orbitals, equal = range(*ends[index : index + 2]), dict[int, list[str]]()
        for own in orbitals:
            same = next(other for other in orbitals if np.allclose(A[:, other], A[:, own]))
            equal.setdefault(same, []).append(str(own - orbitals[0]))
        where, count = f"site {index + 1} " * (len(kinds) > 1), len(orbitals)
        for orbital, names in equal.items():
            label = where + f"orbital{'s' * (len(names) > 1)} {', '.join(names)} " * (count > 1)
            curves |= {label + arrow: (spin, orbital) for spin, arrow in enumerate(spins)}
    return curves


def _diagonal(result: Result, name: str) -> Array:
    """The diagonal elements of all sites as (spin, orbital, frequency)."""
    return np.concatenate([diagonals(spin_arrays(getattr(x, name))) for x in result.sites], axis=2).swapaxes(
        1, 2
    )


def _plot_with_error(axes: Axes, x: Array, y: Array, error: Array, label: str) -> Any:
    """Returns the curve's colour. The error band does not widen the frame."""
    (line,) = axes.plot(x, y, label=label)
    frame = axes.dataLim.frozen()
    axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.3, linewidth=0)
    axes.dataLim.set(frame)
    return line.get_color()


def _draw_spectrum(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    w, A = result.omega[inside], _spectra(result)[..., inside]
    error = 0 * A if result.G_w_error is None else _diagonal(result, "G_w_error")[..., inside].real / np.pi
    for label, index in curves.items():
        _plot_with_error(axes, w, A[index], error[index], label)
    axes.set(ylabel="A(ω)", ylim=(0, None))
    if len(curves) > 1:
        axes.legend(**LEGEND)


def _draw_self_energy(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    """The static part is subtracted, and a pole in a gap is allowed to leave the frame."""
    w, sigma = result.omega[inside], _diagonal(result, "Sigma_w")[..., inside]
    sigma -= _diagonal(result, "Sigma_iw")[..., -1:].real
    error = 0 * sigma if result.Sigma_w_error is None else _diagonal(result, "Sigma_w_error")[..., inside]
    for label, index in curves.items():
        colour = _plot_with_error(axes, w, sigma[index].imag, error[index].real, f"Im Σ {label}")
        axes.plot(w, sigma[index].real, "--", color=colour, linewidth=1, label=f"Re Σ − Σ(∞) {label}")
    limit = 3 * np.quantile(np.abs(sigma).max(axis=(0, 1)), 0.8) + 1e-3 * result.model.lattice.scale
    axes.set(ylabel="Σ(ω)", ylim=np.clip(axes.get_ylim(), -limit, limit))
    axes.legend(**LEGEND)


def _draw_k_resolved(axes: Axes, result: Result, inside: Array, lattice: Periodic, path: KPath) -> None:
    """A(k, ω) at the frequencies `inside`, under the bands without interaction at the same density.

    It is broadened by a pixel, so that sharp bands stay visible.
    """
    pixels = min(PIXELS, 5000 // len(lattice.on_site))
    (k, positions, ticks), w = (
        path.sampled(lattice, pixels),
        np.linspace(result.omega[inside[0]], result.omega[inside[-1]], pixels),
    )
    filling = np.clip(result.density, ROUND_OFF, lattice.capacity - ROUND_OFF)
    mu = static_occupations(lattice, np.zeros(len(lattice.functions)), result.model.beta, None, filling)[0]
    bands = np.linalg.eigvalsh(lattice.hamiltonian(k)) - mu
    axes.plot(positions, bands, "cyan", linewidth=0.5)[0].set_label("without interaction")
    _draw_image(axes, positions, w, result.spectral_function(k, w, w[1] - w[0]).sum(axis=2), "A(k, ω)")
    axes.set_xticks(ticks, path.names, fontsize="small", parse_math=False)
    axes.grid(axis="x", **GUIDE)
    axes.legend(**LEGEND, facecolor="black", labelcolor="white", loc="upper left")


def _draw_energy_resolved(axes: Axes, result: Result, inside: Array) -> None:
    """A(ε, ω) at the frequencies `inside`, averaged over spin."""
    lattice, inside = result.model.lattice, inside[:: max(len(inside) // PIXELS, 1)]
    w, sigma = result.omega[inside], [spin_arrays(site.Sigma_w)[:, inside, 0, 0] for site in result.sites * 2]
    fields = result.model.zeeman[:, None]
    zeta = w + result.mu + fields + 1j * np.ptp(w) / PIXELS - np.array(sigma[:2])  # [sublattice, spin, ω]
    energies = np.linspace(*lattice.band_edges, PIXELS)
    (one, other), band = zeta[..., None] - lattice.centre, energies - lattice.centre
    A = -(((one + other) / 2 + band) / (one * other - band**2)).imag.mean(axis=0) / np.pi
    _draw_image(axes, energies, w, A, "A(ε, ω)")
    axes.set_xlabel("band energy ε")


def _draw_fermi_surface(axes: Axes, result: Result, lattice: Periodic) -> None:
    """A(k, 0) in the plane of strongest dispersion through Γ, out to one reciprocal vector."""
    pixels = min(PIXELS // 2, 2000 // len(lattice.on_site))
    # These are Cartesian if the cell is known. They span the plane of the two fastest lattice vectors.
    directions = lattice.hop.axes[:2] @ lattice.cell
    frame, triangle = np.linalg.qr(directions.T)
    reach, has_cell = 0.75 / abs(triangle.diagonal()).min(), "cell" in lattice.geometry
    x = np.linspace(-reach, reach, pixels)
    k = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2) @ (frame * np.sign(triangle.diagonal())).T
    A = result.spectral_function(k @ lattice.cell.T, np.zeros(1), 3 * lattice.scale / pixels)
    extent = np.array([-1, 1, -1, 1]) * reach * (2 * np.pi if has_cell else 1)
    image = axes.imshow(
        A.sum(axis=2).reshape(pixels, -1), origin="lower", extent=tuple(extent), cmap="magma", vmin=0
    )
    unit = " (1/Å)" if has_cell else " / 2π"
    axes.set(xlabel=f"$k_1${unit}", ylabel=f"$k_2${unit}")
    axes.figure.colorbar(image, ax=axes).ax.set_title("A(k, 0)", fontsize="small")


def _draw_image(axes: Axes, x: Array, w: Array, A: Array, title: str) -> None:
    """The brightest pixels are clipped, so that the Hubbard bands show beside the quasiparticles."""
    shading, extent = PowerNorm(0.5, 0, np.quantile(A, 1 - TAIL)), (x[0], x[-1], w[0], w[-1])
    image = axes.imshow(A, origin="lower", aspect="auto", extent=extent, cmap="magma", norm=shading)
    axes.axhline(0, color="white", linestyle=":", linewidth=0.5)
    axes.set(xlim=extent[:2], ylim=extent[2:], ylabel="ω")
    axes.figure.colorbar(image, ax=axes).ax.set_title(title, fontsize="small")


def _draw_matsubara(axes: Axes, result: Result, curves: Curves) -> None:
    G = _diagonal(result, "G_iw")
    G = G[..., G.shape[-1] // 2 :][..., :30]
    frequencies = np.pi * (2 * np.arange(G.shape[-1]) + 1) / result.model.beta
    for index in curves.values():
        axes.plot(frequencies, G[index].imag, ".-")
    axes.set(xlabel="$ω_n$", ylabel="Im G(i$ω_n$)")


def _draw_history(axes: Axes, result: Result) -> None:
    for name, style, label in (
        ("residual", "C0.-", "change of Δ"),
        ("distance", "C0:", "distance from the fixed point"),
        ("spectral_mismatch", "C2.-", "A(ω): lattice against impurity"),
        ("error_estimate", "C1.-", "solver's error estimate"),
    ):
        values = np.maximum([getattr(line, name) for line in result.history], ROUND_OFF)
        axes.semilogy(range(1, result.iterations + 1), values, style, label=label)
    axes.axhline(result.controls.tolerance, label="tolerance", **GUIDE)
    axes.set(xlabel="iteration", ylabel="relative size", xlim=(0.5, result.iterations + 0.5))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.yaxis.set_major_formatter("{x:g}")  # the default would load the slow parser of formulas
    axes.minorticks_off()
    axes.set_ylim(axes.get_ylim()[0] / 300, None)  # room for the legend
    axes.legend(**LEGEND, loc="lower left")


def _draw_conductivity(whole: Axes, drude: Axes | None, transport: Conduction) -> None:
    """σ(Ω) wherever it has weight, with a tall Drude peak cut off, and again within that peak."""
    Omega, sigma = transport.optical_conductivity
    weight = np.cumsum(sigma * np.gradient(Omega))
    end = (1 + MARGIN) * Omega[np.searchsorted(weight / weight[-1], 1 - TAIL)]
    top = min(sigma.max(), 4 * sigma[Omega > end / 10].max())
    low = min(5 * Omega[np.argmax(sigma < sigma[0] / 2)] or end, end / 4)
    frames = [(whole, end, top)] + ([(drude, low, sigma[Omega <= low].max())] if drude else [])
    for axes, right, height in frames:
        axes.plot(Omega, sigma)
        axes.set(xlim=(0, right), ylim=(0, (1 + MARGIN) * height or 1))
        axes.set(xlabel="Ω", ylabel=f"σ(Ω) × {transport.unit}")
    (drude or whole).set_title(f"resistivity {transport.resistivity:.3g} {transport.unit}", fontsize="medium")


def scan_figure(scan: Scan, *, file: Any = None) -> Figure:
    """Observables in both directions, with unconverged points crossed out, and the spectra.

    The figure is saved as `file` if that is given.
    """
    if not scan.results:
        raise InputError("This scan has not finished a point, so there is nothing to draw. Resume it.")
    model, table = scan.results[0].model, scan.table()
    transport, symbol = scan.results[0].transport, _LABELS.get(scan.parameter, scan.parameter)
    is_half_filled = np.allclose(table["density"], model.lattice.capacity / 2, rtol=0, atol=1e-3)
    names = [
        "double_occupancy",
        "magnetization" if model.is_magnetic else "quasiparticle_weight",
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
        axes.plot(result.omega, _spectra(result).mean(axis=(0, 1)), style, color=colour, label=label)
        ranges += visible_range(result.omega, _spectra(result))
        if result.transport:
            optical.loglog(*result.transport.optical_conductivity[:, 1:], color=colour)
    axes.set(xlabel="ω", ylabel="A(ω), forward", xlim=(min(ranges), max(ranges)), ylim=(0, None))
    axes.legend(**LEGEND)


def comparison_figure(comparison: Comparison) -> Figure:
    """G(iωₙ), Σ(iωₙ) and G(τ) of both solvers, with their differences underneath."""
    figure, grid = panels(3, sharex="col", height_ratios=(2, 1))
    heom, cthyb = comparison.heom, comparison.cthyb
    columns: list[tuple[str, Array, dict, str, str]] = [
        ("G_iw", comparison.omega_n, comparison.parts, "$ω_n$", "G(i$ω_n$)"),
        ("Sigma_iw", comparison.omega_n, comparison.parts, "$ω_n$", "Σ(i$ω_n$)"),
        ("G_tau", comparison.tau, {"": np.real}, "τ", "G(τ)"),
    ]
    for (values, difference), (name, x, parts, xlabel, ylabel) in zip(grid.T, columns, strict=True):
        ours, theirs = heom[name], cthyb[name]
        for index, (prefix, part) in enumerate(parts.items()):
            points = {"yerr": part(theirs.error), "fmt": f"C{index}.", "elinewidth": 1}
            values.plot(x, part(ours), f"C{index}-", linewidth=1, label=f"{prefix} HEOM")
            values.errorbar(x, part(theirs.mean), label=f"{prefix} CT-HYB", **points)
            difference.errorbar(x, part(ours - theirs.mean), **points)
        values.set_ylabel(ylabel)
        difference.axhline(0, **GUIDE)
        difference.set(xlabel=xlabel, ylabel="HEOM − CT-HYB")
    grid[0, 0].legend(**LEGEND)

    title = comparison.model.summary()
    if not comparison.loop:
        title = "Impurity in a semicircular bath," + title.partition(",")[2]
    title += ": NOT CONVERGED" * bool(comparison.complaints)
    scalars = [
        f"{symbol} = {heom[name]:.4f} | {cthyb[name].mean:.4f} ± {cthyb[name].error:.4f}"
        for name, symbol in comparison.scalars.items()
    ]
    scalars.append(f"core-seconds {comparison.heom_seconds:.1f} | {comparison.cthyb_seconds:.1f}")
    figure.suptitle(f"{title}\nHEOM | {comparison.peer}:    " + ",    ".join(scalars), fontsize="medium")
    return figure

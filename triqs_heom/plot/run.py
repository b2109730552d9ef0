"""The figure of one run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from ..dmft.result import Result, positive_frequencies, spin_arrays
from ..dmft.self_consistency import causal_zeta
from ..io.figure import Figure
from ..io.k_path import KPath, parse_path
from ..lattice.degenerate import Degenerate
from ..lattice.wannier import Wannier
from .bands import draw_bands
from .common import spectra, visible_range
from .transport import draw_conductivity

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def run_figure(result: Result, path: KPath | str | None = None, *, file: Any = None) -> Figure:
    """A(ω), Σ(ω), the correlated bands and the convergence history. Shaded bands are errors.

    A Wannier Hamiltonian's bands follow `path`, such as "G 0 0 0, X 1/2 0 0" in units of the reciprocal
    lattice vectors. A `TightBinding` of several orbitals shows G(iωₙ) instead. A built-in lattice also gets
    its optical conductivity. The figure is saved as `file` if that is given.
    """
    if path is not None and not isinstance(path, KPath):
        path = parse_path(str(path))
    wide = result.transport is not None
    figure = Figure(figsize=(13.6 if wide else 9.6, 6.6))
    margins = {"left": 0.075, "right": 0.975, "bottom": 0.08, "top": 0.92, "hspace": 0.25, "wspace": 0.22}
    grid = figure.add_gridspec(2, 2 + wide, **margins)
    spectrum, self_energy, bands, history = (figure.add_subplot(grid[place]) for place in np.ndindex(2, 2))
    window = visible_range(result)
    _draw_spectrum(spectrum, result)
    _draw_self_energy(self_energy, result, window)
    for axes in (spectrum, self_energy):
        axes.set(xlim=window, xlabel="ω")
        axes.axvline(0, color="0.8", linewidth=0.6, zorder=0)
    if isinstance(lattice := result.model.lattice, Wannier):
        draw_bands(bands, result, window, path)
    elif lattice.n_orbitals == 1 or (isinstance(lattice, Degenerate) and result.model.U is not None):
        _draw_bands(bands, result, window)
    else:
        _draw_matsubara(bands, result)
    _draw_history(history, result)
    if result.transport:
        draw_conductivity(figure.add_subplot(grid[0, 2]), figure.add_subplot(grid[1, 2]), result.transport)
    if result.converged:
        figure.suptitle(result.model.summary())
    else:
        figure.suptitle(f"{result.model.summary()}: NOT CONVERGED", color="firebrick")
    return figure.saved(file)


def _curves(result: Result) -> list[tuple[int, int, str]]:
    """Spin, orbital and label of each curve that differs from the others."""
    spins, count = ("↑", "↓") if result.model.afm else ("",), result.model.lattice.n_orbitals
    A, equal = spectra(result), dict[int, list[str]]()
    for orbital in range(count):
        first = next(other for other in range(count) if np.allclose(A[:, other], A[:, orbital]))
        equal.setdefault(first, []).append(str(orbital))
    return [
        (spin, orbital, f"orbital{'s' * (len(names) > 1)} {', '.join(names)} " * (count > 1) + arrow)
        for orbital, names in equal.items()
        for spin, arrow in enumerate(spins)
    ]


def _errors(block_gf: Any, spin: int, orbital: int, where: Any = slice(None)) -> Any:
    return 0.0 if block_gf is None else spin_arrays(block_gf)[spin, where, orbital, orbital].real


def _draw_error(axes: Axes, line: Line2D, error: Any) -> None:
    x, y = line.get_xydata().T  # type: ignore[union-attr]
    axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.3, linewidth=0)


def _draw_spectrum(axes: Axes, result: Result) -> None:
    A = spectra(result)
    for spin, orbital, label in _curves(result):
        (line,) = axes.plot(result.omega, A[spin, orbital], label=label)
        _draw_error(axes, line, _errors(result.G_w_error, spin, orbital) / np.pi)
    axes.set(ylabel="A(ω)", ylim=(0, 1.08 * A.max()))
    if len(_curves(result)) > 1:
        axes.legend(frameon=False)


def _draw_self_energy(axes: Axes, result: Result, window: tuple[float, float]) -> None:
    """The static part is taken off, and a pole in a gap is allowed to leave the frame."""
    static = positive_frequencies(result.Sigma_iw)[:, -1:].real
    inside = (result.omega >= window[0]) & (result.omega <= window[1])
    sigma = (spin_arrays(result.Sigma_w) - static)[:, inside]
    for index, (spin, orbital, label) in enumerate(_curves(result)):
        curve = sigma[spin, :, orbital, orbital]
        axes.plot(result.omega[inside], curve.imag, f"C{index}-", label=f"Im Σ {label}")
        axes.plot(result.omega[inside], curve.real, f"C{index}--", linewidth=1, label=f"Re Σ − Σ(∞) {label}")
    limit = 3 * np.quantile(np.abs(sigma).max(axis=(0, 2, 3)), 0.8) + 1e-3 * result.model.lattice.scale
    low, high = axes.get_ylim()
    for line, (spin, orbital, _) in zip(axes.lines[::2], _curves(result), strict=True):
        _draw_error(axes, line, _errors(result.Sigma_w_error, spin, orbital, inside))
    axes.set(ylabel="Σ(ω)", ylim=(max(low, -limit), min(high, limit)))
    axes.legend(edgecolor="none", fontsize="small")  # with several orbitals, poles may cross it


def _draw_bands(axes: Axes, result: Result, window: tuple[float, float]) -> None:
    """Averaged over spin, and broadened by a pixel so that sharp bands stay visible."""
    lattice = result.model.lattice
    inside = np.flatnonzero((result.omega >= window[0]) & (result.omega <= window[1]))
    inside = inside[:: 1 + len(inside) // 1500]
    w, energies = result.omega[inside], np.linspace(*lattice.band_edges, 300)
    zeta = causal_zeta(w + result.mu, spin_arrays(result.Sigma_w)[:, inside], lattice.scale)[..., 0, :1]
    up, down = zeta - lattice.centre + 1j * (window[1] - window[0]) / 400
    band = energies - lattice.centre
    A = -(((up + down) / 2 + band) / (up * down - band**2)).imag / np.pi
    shading = PowerNorm(0.6, 0, np.quantile(A, 0.998))
    extent = (energies[0], energies[-1], w[0], w[-1])
    image = axes.imshow(A, origin="lower", aspect="auto", extent=extent, cmap="magma", norm=shading)
    axes.axhline(0, color="white", linewidth=0.5, linestyle=":")
    axes.set(xlabel="band energy ε", ylabel="ω")
    axes.figure.colorbar(image, ax=axes, pad=0.02).ax.set_title("A(ε, ω)", fontsize="small")


def _draw_matsubara(axes: Axes, result: Result) -> None:
    G = positive_frequencies(result.G_iw)[:, :30]
    frequencies = np.pi * (2 * np.arange(30) + 1) / result.model.beta
    for spin, orbital, _ in _curves(result):
        axes.plot(frequencies, G[spin, :, orbital, orbital].imag, "o-", markersize=3)
    axes.set(xlabel="$ω_n$", ylabel="Im G(i$ω_n$)")


def _draw_history(axes: Axes, result: Result) -> None:
    count = np.arange(1, result.iterations + 1)
    for name, style, label in (
        ("residual", "C0o-", "change of Δ"),
        ("distance", "C0:", "distance from the fixed point"),
        ("spectral_mismatch", "C2^-", "A(ω): lattice against impurity"),
        ("error_estimate", "C1s-", "solver's error estimate"),
    ):
        values = np.maximum([getattr(line, name) for line in result.history], 1e-8)
        axes.semilogy(count, values, style, markersize=4, label=label)
    axes.axhline(result.controls.tolerance, color="0.5", linewidth=0.8, label="tolerance")
    axes.set(xlabel="iteration", ylabel="relative size", xlim=(0.5, result.iterations + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    # Plain text: setting up matplotlib's formula parser would take a quarter of the figure's time.
    axes.yaxis.set_major_formatter(lambda value, _: "10" + f"{np.log10(value):.0f}".translate(_RAISED))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(axes.get_ylim()[0] / 20, None)  # room for the legend
    axes.legend(frameon=False, fontsize="small", loc="lower left")

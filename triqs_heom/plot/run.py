"""The figure of one run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..dmft import Cluster, Degenerate, Result
from ..io.display import number_with_error
from ..io.figure import GUIDE, MARGIN, TAIL, Figure, legend_above, panels, visible_range
from ..io.k_path import KPath, parse_path
from ..lattice.hoppings import Periodic
from ..lattice.lattices import ROUND_OFF
from ..numerics.arrays import Array
from . import bands
from .labels import conductivity_label, diagonal, spectra, with_unit

Curves = dict[str, tuple[int, int]]  # the spin and the orbital of each label, counted through all sites


def run_figure(result: Result, path: KPath | str | None = None, *, file: Any = None) -> Figure:
    """A(ω), Σ(ω), the correlated bands and the convergence history. Shaded bands are errors.

    A lattice with velocities also gets its optical conductivity, a material or a cluster its Fermi surface,
    and a superconductor its anomalous functions.

    :param result: A run, converged or not.
    :param path: For the bands of a Wannier Hamiltonian, such as "G 0 0 0, X 1/2 0 0" in units of the
        reciprocal lattice vectors.
    :param file: Where to save the figure, if anywhere.
    :returns: The figure.
    """
    if path is not None and not isinstance(path, KPath):
        path = parse_path(str(path))
    model, lattice = result.model, result.model.lattice
    figure, grid = panels(3 if result.transport or result.anomalous or isinstance(lattice, Cluster) else 2)
    (spectrum, self_energy), (resolved, history) = grid[:, :2]
    (low, high), curves = visible_range(result.omega, spectra(result)), _distinct_curves(result)
    if model.superconducting:
        low, high = -max(-low, high), max(-low, high)
    inside = np.flatnonzero((result.omega >= low) & (result.omega <= high))
    _draw_spectrum(spectrum, result, curves, inside)
    _draw_self_energy(self_energy, result, curves, inside)
    _draw_history(history, result)
    is_one_band = lattice.n_orbitals == 1 or (isinstance(lattice, Degenerate) and model.U is not None)
    if isinstance(lattice, Periodic) and not model.superconducting:
        bands.draw_k_resolved(resolved, result, inside, lattice, path)
        if grid.shape[1] > 2:
            bands.draw_fermi_surface(grid[1, 2], result, lattice)
    elif is_one_band and not model.orbital_order:
        bands.draw_energy_resolved(resolved, result, inside)
    else:
        _draw_matsubara(resolved, result, curves)
    if isinstance(lattice, Cluster):
        bands.draw_node_and_antinode(grid[0, 2], result, inside)
    elif result.anomalous:
        _draw_anomalous(spectrum, grid[:, 2], result, result.anomalous, inside)
    elif result.transport:
        has_room = not isinstance(lattice, Periodic)
        _draw_conductivity(grid[: 1 + (has_room and result.local_susceptibility_w is None), 2], result)
        if has_room and result.local_susceptibility_w is not None:
            _draw_susceptibility(grid[1, 2], result, result.local_susceptibility_w, high)
    title = model.summary() + ": NOT CONVERGED" * (not result.converged)
    figure.suptitle(title, color=None if result.converged else "firebrick", parse_math=False)
    return figure.saved(file)


def _distinct_curves(result: Result) -> Curves:
    """Equal orbitals share a curve, and so do the spins of a paramagnet. Equivalent sites have none."""
    spins, A = ("↑", "↓") if result.model.is_magnetic else ("",), spectra(result)
    curves, ends = Curves(), np.cumsum([0, *(np.size(x.quasiparticle_weight) for x in result.sites)])
    totals = [block.sum(axis=(0, 1)) for block in np.split(A, ends[1:-1], axis=1)]
    kinds = sorted({next(k for k, other in enumerate(totals) if np.allclose(other, x)) for x in totals})
    for index in kinds:
        orbitals, equal = range(*ends[index : index + 2]), dict[int, list[str]]()
        for own in orbitals:
            same = next(other for other in orbitals if np.allclose(A[:, other], A[:, own]))
            equal.setdefault(same, []).append(str(own - orbitals[0]))
        where, count = f"site {index + 1} " * (len(kinds) > 1), len(orbitals)
        for orbital, names in equal.items():
            label = where + f"orbital{'s' * (len(names) > 1)} {', '.join(names)} " * (count > 1)
            curves |= {label + arrow: (spin, orbital) for spin, arrow in enumerate(spins)}
    return curves


def _plot_with_error(axes: Axes, x: Array, y: Array, error: Array, label: str = "") -> Any:
    """Returns the curve's colour. The error band does not widen the frame."""
    (line,) = axes.plot(x, y, label=label)
    frame = axes.dataLim.frozen()
    axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.3, linewidth=0)
    axes.dataLim.set(frame)
    return line.get_color()


def _on_frequencies(axes: Axes, result: Result, w: Array, symbol: str, power: int) -> None:
    axes.set(
        xlim=w[[0, -1]], xlabel=with_unit("ω", result.model), ylabel=with_unit(symbol, result.model, power)
    )
    axes.axvline(0, zorder=0, **GUIDE)


def _draw_spectrum(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    w, A = result.omega[inside], spectra(result)[..., inside]
    error = 0 * A if result.G_w_error is None else diagonal(result, "G_w_error")[..., inside].real / np.pi
    for label, index in curves.items():
        _plot_with_error(axes, w, A[index], error[index], label)
    _on_frequencies(axes, result, w, "A(ω)", -1)
    axes.set_ylim(0, None)
    if len(curves) > 1:
        legend_above(axes)


def _draw_self_energy(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    """The static part is subtracted, and a pole in a gap is allowed to leave the frame."""
    w, sigma = result.omega[inside], diagonal(result, "Sigma_w")[..., inside]
    sigma -= diagonal(result, "Sigma_iw")[..., -1:].real
    error = 0 * sigma if result.Sigma_w_error is None else diagonal(result, "Sigma_w_error")[..., inside]
    for count, index in enumerate(curves.values()):
        colour = _plot_with_error(axes, w, sigma[index].imag, error[index].real, "Im Σ" * (not count))
        axes.plot(w, sigma[index].real, "--", color=colour, linewidth=1, label="Re Σ − Σ(∞)" * (not count))
    limit = 3 * np.quantile(np.abs(sigma).max(axis=(0, 1)), 0.8) + 1e-3 * result.model.lattice.scale
    axes.set_ylim(*np.clip(axes.get_ylim(), -limit, limit))
    _on_frequencies(axes, result, w, "Σ(ω)", 1)
    legend_above(axes)


def _draw_anomalous(
    spectrum: Axes, column: Any, result: Result, functions: dict[str, Any], inside: Array
) -> None:
    """The gap is marked where the anomalous spectrum has risen to half its height, if the pairing is real."""
    w = result.omega[inside]
    F, sigma, of_F, of_sigma = (
        functions[x].data[inside, 0, 0] for x in ("G_w", "Sigma_w", "G_w_error", "Sigma_w_error")
    )
    _plot_with_error(column[0], w, -F.imag / np.pi, of_F.real / np.pi)
    _on_frequencies(column[0], result, w, "−Im F(ω)/π", -1)
    for part, label in (sigma.real, "Re"), (sigma.imag, "Im"):
        _plot_with_error(column[1], w, part, of_sigma.real, label)
    _on_frequencies(column[1], result, w, "anomalous Σ(ω)", 1)
    legend_above(column[1])
    if abs(result.pairing or 0) > 2 * result.errors["pairing"]:
        gap = abs(w[abs(F.imag) > abs(F.imag).max() / 2]).min()
        spectrum.axvspan(-gap, gap, color="C2", alpha=0.15, linewidth=0, label=f"gap ±{gap:.3g}")
        legend_above(spectrum)


def _draw_susceptibility(axes: Axes, result: Result, rows: Array, highest: float) -> None:
    w, chi, error = rows[:, rows[0].real <= highest]
    for part, label in (chi.real, "Re"), (chi.imag, "Im"):
        _plot_with_error(axes, w.real, part, error.real, label)
    _on_frequencies(axes, result, w.real, "local χ(ω)", -1)
    legend_above(axes)


def _draw_matsubara(axes: Axes, result: Result, curves: Curves) -> None:
    G = diagonal(result, "G_iw")
    G = G[..., G.shape[-1] // 2 :][..., :30]
    frequencies = np.pi * (2 * np.arange(G.shape[-1]) + 1) / result.model.beta
    for index in curves.values():
        axes.plot(frequencies, G[index].imag, ".-")
    axes.set(xlabel=with_unit("ωₙ", result.model), ylabel=with_unit("Im G(iωₙ)", result.model, -1))


def _draw_history(axes: Axes, result: Result) -> None:
    """Both curves must end in the shaded region."""
    for name, style, label in ("residual", "C0.-", "change of Δ"), ("distance", "C1.:", "distance left"):
        values = np.maximum([getattr(line, name) for line in result.history], ROUND_OFF)
        axes.semilogy(range(1, result.iterations + 1), values, style, label=label)
    bottom, top = axes.get_ylim()
    bottom = min(bottom, result.controls.tolerance / 3)
    axes.axhspan(bottom, result.controls.tolerance, color="C2", alpha=0.15, linewidth=0, label="tolerance")
    axes.set(
        xlabel="iteration", ylabel="relative size", xlim=(0.5, result.iterations + 0.5), ylim=(bottom, top)
    )
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.yaxis.set_major_formatter("{x:g}")  # the default would load the slow parser of formulas
    axes.minorticks_off()
    legend_above(axes)


def _draw_conductivity(column: Any, result: Result) -> None:
    """σ(Ω) wherever it has weight, with a tall Drude peak cut off. A second panel shows that peak."""
    assert (transport := result.transport)
    Omega, sigma = transport.optical_conductivity
    weight = np.cumsum(sigma * np.gradient(Omega))
    end = (1 + MARGIN) * Omega[np.searchsorted(weight / weight[-1], 1 - TAIL)]
    top = min(sigma.max(), 4 * sigma[Omega > end / 10].max())
    low = min(5 * Omega[np.argmax(sigma < sigma[0] / 2)] or end, end / 4)
    for axes, right, height in zip(column, (end, low), (top, sigma[Omega <= low].max()), strict=False):
        axes.plot(Omega, sigma)
        axes.set(xlim=(0, right), ylim=(0, (1 + MARGIN) * height or 1))
        axes.set(xlabel=with_unit("Ω", result.model), ylabel=conductivity_label(transport.unit))
    rho = number_with_error(transport.resistivity, transport.resistivity_error, ".3g")
    column[0].set_title(f"ρ = {rho} {transport.unit}", fontsize="small", loc="right")

"""The figure of one run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..dmft.result import Result, positive_frequencies, spin_arrays
from ..io.figure import GUIDE, LEGEND, Figure, visible_range
from ..io.k_path import KPath, parse_path
from ..lattice.degenerate import Degenerate
from ..lattice.lattices import ROUND_OFF
from ..lattice.wannier import Wannier
from ..numerics.arrays import Array
from .bands import draw_energy_resolved, draw_k_resolved
from .common import panels, spectra
from .transport import draw_conductivity

Curves = dict[str, tuple[int, int]]  # the spin and the orbital of each label


def run_figure(result: Result, path: KPath | str | None = None, *, file: Any = None) -> Figure:
    """A(ω), Σ(ω), the correlated bands and the convergence history. Shaded bands are errors.

    A Wannier Hamiltonian's bands follow `path`, such as "G 0 0 0, X 1/2 0 0" in units of the reciprocal
    lattice vectors. A `TightBinding` of several orbitals shows G(iωₙ) instead. A built-in lattice also gets
    its optical conductivity. The figure is saved as `file` if that is given.
    """
    if path is not None and not isinstance(path, KPath):
        path = parse_path(str(path))
    figure, grid = panels(3 if result.transport else 2)
    (spectrum, self_energy), (bands, history) = grid[:, :2]
    (low, high), curves = visible_range(result.omega, spectra(result)), _distinct_curves(result)
    inside = np.flatnonzero((result.omega >= low) & (result.omega <= high))
    _draw_spectrum(spectrum, result, curves, inside)
    _draw_self_energy(self_energy, result, curves, inside)
    for axes in (spectrum, self_energy):
        axes.set(xlim=(low, high), xlabel="ω")
        axes.axvline(0, zorder=0, **GUIDE)
    if isinstance(lattice := result.model.lattice, Wannier):
        draw_k_resolved(bands, result, inside, path)
    elif lattice.n_orbitals == 1 or (isinstance(lattice, Degenerate) and result.model.U is not None):
        draw_energy_resolved(bands, result, inside)
    else:
        _draw_matsubara(bands, result, curves)
    _draw_history(history, result)
    if result.transport:
        draw_conductivity(grid[0, 2], grid[1, 2], result.transport)
    if result.converged:
        figure.suptitle(result.model.summary())
    else:
        figure.suptitle(f"{result.model.summary()}: NOT CONVERGED", color="firebrick")
    return figure.saved(file)


def _distinct_curves(result: Result) -> Curves:
    """Equal orbitals share a curve, and so do the spins of a paramagnet."""
    spins, count = ("↑", "↓") if result.model.afm else ("",), result.model.lattice.n_orbitals
    A, equal = spectra(result), dict[int, list[str]]()
    for orbital in range(count):
        first = next(other for other in range(count) if np.allclose(A[:, other], A[:, orbital]))
        equal.setdefault(first, []).append(str(orbital))
    return {
        f"orbital{'s' * (len(names) > 1)} {', '.join(names)} " * (count > 1) + arrow: (spin, orbital)
        for orbital, names in equal.items()
        for spin, arrow in enumerate(spins)
    }


def _errors(block_gf: Any, inside: Array, spin: int, orbital: int) -> Any:
    return 0.0 if block_gf is None else spin_arrays(block_gf)[spin, inside, orbital, orbital].real


def _plot_with_error(axes: Axes, x: Array, y: Array, error: Any, label: str) -> Any:
    """Returns the curve's colour. The error band does not widen the frame."""
    (line,) = axes.plot(x, y, label=label)
    frame = axes.dataLim.frozen()
    axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.3, linewidth=0)
    axes.dataLim.set(frame)
    return line.get_color()


def _draw_spectrum(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    w, A = result.omega[inside], spectra(result)[..., inside]
    for label, index in curves.items():
        _plot_with_error(axes, w, A[index], _errors(result.G_w_error, inside, *index) / np.pi, label)
    axes.set(ylabel="A(ω)", ylim=(0, None))
    if len(curves) > 1:
        axes.legend(**LEGEND)


def _draw_self_energy(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    """The static part is subtracted, and a pole in a gap is allowed to leave the frame."""
    static = positive_frequencies(result.Sigma_iw)[:, -1:].real
    w, sigma = result.omega[inside], np.einsum("swaa->saw", spin_arrays(result.Sigma_w) - static)[..., inside]
    for label, index in curves.items():
        error = _errors(result.Sigma_w_error, inside, *index)
        colour = _plot_with_error(axes, w, sigma[index].imag, error, f"Im Σ {label}")
        axes.plot(w, sigma[index].real, "--", color=colour, linewidth=1, label=f"Re Σ − Σ(∞) {label}")
    limit = 3 * np.quantile(np.abs(sigma).max(axis=(0, 1)), 0.8) + 1e-3 * result.model.lattice.scale
    axes.set(ylabel="Σ(ω)", ylim=np.clip(axes.get_ylim(), -limit, limit))
    axes.legend(**LEGEND)


def _draw_matsubara(axes: Axes, result: Result, curves: Curves) -> None:
    G = np.einsum("swaa->saw", positive_frequencies(result.G_iw)[:, :30])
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
    axes.set_ylim(axes.get_ylim()[0] / 30, None)  # room for the legend
    axes.legend(**LEGEND, loc="lower left")

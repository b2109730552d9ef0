"""The figure of one run."""

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..dmft import Degenerate, Result, Wannier
from ..dmft.result import positive_frequencies, spin_arrays
from ..dmft.transport import Transport
from ..io.figure import GUIDE, LEGEND, MARGIN, TAIL, Figure, panels, visible_range
from ..io.k_path import KPath, parse_path, spectral_function
from ..lattice.lattices import ROUND_OFF
from ..numerics.arrays import Array

PIXELS = 400  # along each axis of the correlated bands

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
    lattice = result.model.lattice
    if isinstance(lattice, Wannier):
        _draw_k_resolved(bands, result, inside, lattice, path or KPath.through(lattice.default_path))
    elif lattice.n_orbitals == 1 or (isinstance(lattice, Degenerate) and result.model.U is not None):
        _draw_energy_resolved(bands, result, inside)
    else:
        _draw_matsubara(bands, result, curves)
    _draw_history(history, result)
    if result.transport:
        _draw_conductivity(grid[0, 2], grid[1, 2], result.transport)
    title = result.model.summary() + ": NOT CONVERGED" * (not result.converged)
    figure.suptitle(title, color=None if result.converged else "firebrick")
    return figure.saved(file)


def spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -_diagonal(result.G_w).imag / np.pi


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


def _diagonal(block_gf: Any) -> Array:
    """The diagonal elements as (spin, orbital, frequency)."""
    return np.einsum("swaa->saw", spin_arrays(block_gf))


def _plot_with_error(axes: Axes, x: Array, y: Array, error: Array, label: str) -> Any:
    """Returns the curve's colour. The error band does not widen the frame."""
    (line,) = axes.plot(x, y, label=label)
    frame = axes.dataLim.frozen()
    axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.3, linewidth=0)
    axes.dataLim.set(frame)
    return line.get_color()


def _draw_spectrum(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    w, A = result.omega[inside], spectra(result)[..., inside]
    error = 0 * A if result.G_w_error is None else _diagonal(result.G_w_error)[..., inside].real / np.pi
    for label, index in curves.items():
        _plot_with_error(axes, w, A[index], error[index], label)
    axes.set(ylabel="A(ω)", ylim=(0, None))
    if len(curves) > 1:
        axes.legend(**LEGEND)


def _draw_self_energy(axes: Axes, result: Result, curves: Curves, inside: Array) -> None:
    """The static part is subtracted, and a pole in a gap is allowed to leave the frame."""
    w, sigma = result.omega[inside], _diagonal(result.Sigma_w)[..., inside]
    sigma -= _diagonal(result.Sigma_iw)[..., -1:].real
    error = 0 * sigma if result.Sigma_w_error is None else _diagonal(result.Sigma_w_error)[..., inside]
    for label, index in curves.items():
        colour = _plot_with_error(axes, w, sigma[index].imag, error[index].real, f"Im Σ {label}")
        axes.plot(w, sigma[index].real, "--", color=colour, linewidth=1, label=f"Re Σ − Σ(∞) {label}")
    limit = 3 * np.quantile(np.abs(sigma).max(axis=(0, 1)), 0.8) + 1e-3 * result.model.lattice.scale
    axes.set(ylabel="Σ(ω)", ylim=np.clip(axes.get_ylim(), -limit, limit))
    axes.legend(**LEGEND)


def _draw_k_resolved(axes: Axes, result: Result, inside: Array, lattice: Wannier, path: KPath) -> None:
    """A(k, ω) at the frequencies `inside`, under the bands without interaction at the same density."""
    k, positions, ticks = path.sampled(lattice, PIXELS)
    h_k, (w, zeta) = lattice.hamiltonian(k), _broadened(result, inside)
    bands = np.linalg.eigvalsh(h_k) - _free_mu(lattice, result.density, result.model.beta)
    axes.plot(positions, bands, "cyan", linewidth=0.5)[0].set_label("without interaction")
    _draw_image(axes, positions, w, spectral_function(h_k, zeta.mean(axis=0)), "A(k, ω)")
    axes.set_xticks(ticks, path.names, fontsize="small")
    axes.grid(axis="x", **GUIDE)
    axes.legend(**LEGEND, facecolor="black", labelcolor="white", loc="upper left")


def _draw_energy_resolved(axes: Axes, result: Result, inside: Array) -> None:
    """A(ε, ω) at the frequencies `inside`, averaged over spin."""
    lattice, (w, zeta) = result.model.lattice, _broadened(result, inside)
    energies = np.linspace(*lattice.band_edges, PIXELS)
    (up, down), band = zeta[..., 0, :1] - lattice.centre, energies - lattice.centre
    A = -(((up + down) / 2 + band) / (up * down - band**2)).imag / np.pi
    _draw_image(axes, energies, w, A, "A(ε, ω)")
    axes.set_xlabel("band energy ε")


def _broadened(result: Result, inside: Array) -> tuple[Array, Array]:
    """ω and ζ[spin, ω] = ω + μ − Σ, broadened by a pixel so that sharp bands stay visible."""
    inside = inside[:: max(len(inside) // PIXELS, 1)]
    w, identity = result.omega[inside], np.eye(result.model.lattice.n_orbitals)
    z = w + result.mu + 1j * np.ptp(w) / PIXELS
    return w, z[:, None, None] * identity - spin_arrays(result.Sigma_w)[:, inside]


def _draw_image(axes: Axes, x: Array, w: Array, A: Array, title: str) -> None:
    """The brightest pixels are clipped, so that the Hubbard bands show beside the quasiparticles."""
    shading, extent = PowerNorm(0.5, 0, np.quantile(A, 1 - TAIL)), (x[0], x[-1], w[0], w[-1])
    image = axes.imshow(A, origin="lower", aspect="auto", extent=extent, cmap="magma", norm=shading)
    axes.axhline(0, color="white", linestyle=":", linewidth=0.5)
    axes.set(xlim=extent[:2], ylim=extent[2:], ylabel="ω")
    axes.figure.colorbar(image, ax=axes).ax.set_title(title, fontsize="small")


def _free_mu(lattice: Wannier, density: float, beta: float) -> float:
    """μ of the bands without interaction. It lies between those of flat bands at the two band edges."""
    share = np.clip(density / (2 * lattice.n_orbitals), ROUND_OFF, 1 - ROUND_OFF)
    return scipy.optimize.brentq(
        lambda mu: scipy.special.expit(beta * (mu - lattice.sampled_bands)).mean() - share,
        *np.add(lattice.band_edges, scipy.special.logit(share) / beta),
    )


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
    axes.set_ylim(axes.get_ylim()[0] / 300, None)  # room for the legend
    axes.legend(**LEGEND, loc="lower left")


def _draw_conductivity(whole: Axes, drude: Axes, transport: Transport) -> None:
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

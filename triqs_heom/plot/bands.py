"""The panels that resolve momentum: bands, the Fermi surface, and the spectra at node and antinode."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm, to_rgb

from ..dmft import Cluster, Result
from ..dmft.result import spin_arrays
from ..io.figure import GUIDE, TAIL, legend_above
from ..io.k_path import KPath, parse_path
from ..lattice.hoppings import Periodic
from ..lattice.lattices import ROUND_OFF
from ..lattice.shells import static_occupations
from ..numerics.arrays import Array
from .labels import spectra, with_unit

PIXELS = 400  # along each axis of the correlated bands
_LIGAND = "dimgray"


def draw_k_resolved(axes: Axes, result: Result, inside: Array, lattice: Periodic, path: KPath | None) -> None:
    """A(k, ω) at the frequencies `inside`, under the bands without interaction at the same density.

    It is broadened by a pixel, so that sharp bands stay visible.
    """
    named = (
        "G 0 0 0, X 1/2 0 0, M 1/2 1/2 0, G 0 0 0"
        if isinstance(lattice, Cluster)
        else lattice.geometry.get("path")
    )
    path = path or (parse_path(named) if named else KPath.through(lattice.default_path))
    pixels = min(PIXELS, 5000 // len(lattice.on_site))
    k, positions, ticks = path.sampled(lattice, pixels)
    filling = np.clip(result.density * lattice.n_copies, ROUND_OFF, lattice.capacity - ROUND_OFF)
    mu = static_occupations(lattice, np.zeros(len(lattice.functions)), result.model.beta, None, filling)[0]
    free, omega = lattice.bands(k) - mu, result.omega[inside]
    # Far Hubbard bands would squeeze the quasiparticles, so they are left out unless little else is there.
    is_near = abs(omega - (free.max() + free.min()) / 2) < np.ptp(free)
    weights = spectra(result).sum(axis=(0, 1))[inside]
    omega = omega[is_near] if weights @ is_near > weights.sum() / 3 else omega
    w = np.linspace(omega[0], omega[-1], pixels)
    A = result.spectral_function(k, w, w[1] - w[0])
    if A.shape[2] > 1:
        _draw_by_orbital(axes, result, positions, w, A)
    else:
        _draw_image(axes, result, positions, w, A[..., 0], "A(k, ω)")
    line = axes.plot(positions, free, "black" if A.shape[2] > 1 else "darkturquoise", linewidth=0.4)[0]
    line.set_label("U = 0")
    axes.set_xticks(ticks, path.names, fontsize="small", parse_math=False)
    axes.grid(axis="x", **GUIDE)
    legend_above(axes)


def _draw_by_orbital(axes: Axes, result: Result, x: Array, w: Array, A: Array) -> None:
    """The hue says which orbital of a shell has the weight, and the depth of the colour how much there is."""
    lattice, colours = result.model.lattice, np.tile(to_rgb(_LIGAND), (A.shape[2], 1))
    for shell, size in zip(lattice.functions, lattice.shell_sizes, strict=True):
        colours[shell] = [to_rgb(f"C{index % size}") for index in range(len(shell))]
    names = {f"orbital {a}": f"C{a}" for a in range(max(lattice.shell_sizes))}
    for name, colour in (names | ({"ligands": _LIGAND} if lattice.n_ligands else {})).items():
        axes.plot([], color=colour, linewidth=4, label=name)
    A = A.clip(ROUND_OFF * A.max())
    total = A.sum(axis=2, keepdims=True)
    depth = np.sqrt(total / np.quantile(total, 1 - 5 * TAIL)).clip(0, 1)
    extent = x[0], x[-1], w[0], w[-1]
    axes.imshow(1 - depth * (1 - A @ colours / total), origin="lower", aspect="auto", extent=extent)
    axes.axhline(0, **GUIDE)
    axes.set(xlim=extent[:2], ylim=extent[2:], ylabel=with_unit("ω", result.model))


def draw_energy_resolved(axes: Axes, result: Result, inside: Array) -> None:
    """A(ε, ω) at the frequencies `inside`, averaged over spin."""
    lattice, inside = result.model.lattice, inside[:: max(len(inside) // PIXELS, 1)]
    w, sigma = result.omega[inside], [spin_arrays(site.Sigma_w)[:, inside, 0, 0] for site in result.sites * 2]
    fields = result.model.zeeman[:, None]
    zeta = w + result.mu + fields + 1j * np.ptp(w) / PIXELS - np.array(sigma[:2])  # [sublattice, spin, ω]
    energies = np.linspace(*lattice.band_edges, PIXELS)
    (one, other), band = zeta[..., None] - lattice.centre, energies - lattice.centre
    if result.anomalous:
        pairing = result.anomalous["Sigma_w"].data[inside, 0]
        G = 1 / (one - band + pairing**2 / (one[:, ::-1].conj() - band))
    else:
        G = ((one + other) / 2 + band) / (one * other - band**2)
    _draw_image(axes, result, energies, w, -G.imag.mean(axis=0) / np.pi, "A(ε, ω)")
    axes.set_xlabel(with_unit("band energy ε", result.model))


def draw_fermi_surface(axes: Axes, result: Result, lattice: Periodic) -> None:
    """A(k, 0) in the plane of strongest dispersion through Γ, somewhat beyond the first zone."""
    pixels, has_cell = min(PIXELS // 2, 2000 // len(lattice.on_site)), "cell" in lattice.geometry
    # These are Cartesian if the cell is known. They span the plane of the two fastest lattice vectors.
    axes_of_plane, cell = (
        (np.eye(3),) * 2 if isinstance(lattice, Cluster) else (lattice.hop.axes, lattice.cell)
    )
    frame, triangle = np.linalg.qr((axes_of_plane[:2] @ cell).T)
    reach = 0.75 / abs(triangle.diagonal()).min()
    x = np.linspace(-reach, reach, pixels)
    k = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2) @ (frame * np.sign(triangle.diagonal())).T
    A = result.spectral_function(k @ cell.T, np.zeros(1), 3 * lattice.scale / pixels).sum(axis=2)
    extent = np.array([-1, 1, -1, 1]) * reach * (2 * np.pi if has_cell else 1)
    image = axes.imshow(A.reshape(pixels, -1), origin="lower", extent=tuple(extent), cmap="magma", vmin=0)
    unit = "(1/Å)" if has_cell else "(2π/a)"
    axes.set(xlabel=f"k₁ {unit}", ylabel=f"k₂ {unit}")
    axes.figure.colorbar(image, ax=axes, label=with_unit("A(k, 0)", result.model, -1))


def draw_node_and_antinode(axes: Axes, result: Result, inside: Array) -> None:
    w, model = result.omega[inside], result.model
    A = result.spectral_function(np.array([(0.25, 0.25, 0), (0.5, 0, 0)]), w, w[1] - w[0])
    for values, label in zip(A[..., 0].T, ("node (π/2, π/2)", "antinode (π, 0)"), strict=True):
        axes.plot(w, values, label=label)
    axes.axvline(0, zorder=0, **GUIDE)
    axes.set(
        xlim=w[[0, -1]], ylim=(0, None), xlabel=with_unit("ω", model), ylabel=with_unit("A(k, ω)", model, -1)
    )
    legend_above(axes)


def _draw_image(axes: Axes, result: Result, x: Array, w: Array, A: Array, title: str) -> None:
    """The brightest pixels are clipped, so that the Hubbard bands show beside the quasiparticles."""
    shading, extent = PowerNorm(0.5, 0, np.quantile(A, 1 - TAIL)), (x[0], x[-1], w[0], w[-1])
    image = axes.imshow(A, origin="lower", aspect="auto", extent=extent, cmap="magma", norm=shading)
    axes.axhline(0, color="white", linestyle=":", linewidth=0.5)
    axes.set(xlim=extent[:2], ylim=extent[2:], ylabel=with_unit("ω", result.model))
    axes.figure.colorbar(image, ax=axes, label=with_unit(title, result.model, -1))

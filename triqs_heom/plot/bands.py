"""The correlated bands: A(k, ω) of a Wannier Hamiltonian, and A(ε, ω) of a single band."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..dmft.result import Result, spin_arrays
from ..io.figure import GUIDE, LEGEND, TAIL
from ..io.k_path import KPath, spectral_function
from ..lattice.lattices import ROUND_OFF
from ..lattice.wannier import Wannier
from ..numerics.arrays import Array

PIXELS = 400  # along each axis


def draw_k_resolved(axes: Axes, result: Result, inside: Array, path: KPath | None) -> None:
    """A(k, ω) at the frequencies `inside`, under the bands without interaction at the same density."""
    lattice = result.model.lattice
    assert isinstance(lattice, Wannier)
    path = path or KPath.through(lattice.default_path)
    k, positions, ticks = path.sampled(lattice, PIXELS)
    h_k, (w, zeta) = lattice.hamiltonian(k), _broadened(result, inside)
    bands = np.linalg.eigvalsh(h_k) - _free_mu(lattice, result.density, result.model.beta)
    axes.plot(positions, bands, "cyan", linewidth=0.5)[0].set_label("without interaction")
    _draw_image(axes, positions, w, spectral_function(h_k, zeta.mean(axis=0)), "A(k, ω)")
    axes.set_xticks(ticks, path.names, fontsize="small")
    axes.grid(axis="x", **GUIDE)
    axes.legend(**LEGEND, facecolor="black", labelcolor="white", loc="upper left")


def draw_energy_resolved(axes: Axes, result: Result, inside: Array) -> None:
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

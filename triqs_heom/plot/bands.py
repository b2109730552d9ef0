"""The correlated bands of a Wannier Hamiltonian."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..dmft.result import Result, spin_arrays
from ..dmft.self_consistency import causal_zeta
from ..io.k_path import KPath, spectral_function
from ..lattice.wannier import Wannier


def draw_bands(axes: Axes, result: Result, window: tuple[float, float], path: KPath | None = None) -> None:
    """A(k, ω), broadened by a pixel, under the bands without interaction at the same density."""
    lattice = result.model.lattice
    assert isinstance(lattice, Wannier)
    path = path or KPath.through(lattice.default_path)
    k, positions, ticks = path.sampled(lattice, 300)
    h_k = lattice.hamiltonian(k)
    inside = np.flatnonzero((result.omega >= window[0]) & (result.omega <= window[1]))
    inside = inside[:: 1 + len(inside) // 700]
    w = result.omega[inside]
    zeta = causal_zeta(w + result.mu, spin_arrays(result.Sigma_w)[:, inside].mean(axis=0), lattice.scale)
    A = spectral_function(h_k, zeta + 1j * (w[-1] - w[0]) / 400 * np.eye(lattice.n_orbitals))
    shading = PowerNorm(0.5, 0, np.quantile(A, 0.998))
    extent = (0, 1, w[0], w[-1])
    image = axes.imshow(A, origin="lower", aspect="auto", extent=extent, cmap="magma", norm=shading)
    bands = np.linalg.eigvalsh(h_k) - free_mu(lattice, result.density, result.model.beta)
    axes.plot(positions, bands, color="cyan", linewidth=0.6, alpha=0.8)[0].set_label("without interaction")
    axes.axhline(0, color="white", linewidth=0.5, linestyle=":")
    axes.set_xticks(ticks, path.names, fontsize="small")
    axes.grid(axis="x", color="white", linewidth=0.3)
    axes.set(xlim=(0, 1), ylim=extent[2:], ylabel="ω")
    axes.legend(frameon=False, fontsize="small", labelcolor="white", loc="upper left")
    axes.figure.colorbar(image, ax=axes, pad=0.02).ax.set_title("A(k, ω)", fontsize="small")


def free_mu(lattice: Wannier, density: float, beta: float) -> float:
    """μ of the bands without interaction. A coarse mesh is enough for a figure."""
    bands, (bottom, top) = lattice.sampled_bands, lattice.band_edges
    share = float(np.clip(density / (2 * lattice.n_orbitals), 1e-9, 1 - 1e-9))
    return scipy.optimize.brentq(
        lambda mu: scipy.special.expit(beta * (mu - bands)).mean() - share,
        bottom - 40 / beta,
        top + 40 / beta,
    )

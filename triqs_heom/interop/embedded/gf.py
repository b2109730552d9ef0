"""The counterpart of TRIQS's module of Green's functions: its classes, and the expressions that fill them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from .block import BlockGf  # noqa: F401
from .green import Gf, fourier
from .lazy import LazyExpr, resolve
from .meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq  # noqa: F401


def _times_identity(function: Callable[[Array], Array]) -> LazyExpr:
    def recipe(target: Gf, block: str | None) -> Gf:
        if not isinstance(target.mesh, MeshImFreq | MeshReFreq):
            raise TypeError(f"This function of frequency cannot fill a Gf on {target.mesh}.")
        scalar = Gf(mesh=target.mesh, data=function(target.mesh.values() + 0j))
        return Gf(mesh=target.mesh, target_shape=target.target_shape) << scalar

    return LazyExpr(recipe)


iOmega_n = Omega = _times_identity(lambda z: z)


def SemiCircular(half_bandwidth: float, chem_potential: float = 0.0) -> LazyExpr:
    """2/(z + √(z² − D²)): G of a semicircular band of weight 1, on either axis.

    `t**2 * SemiCircular(2 * t)` is Δ of the Bethe lattice at U = 0.

    :param half_bandwidth: The value of D.
    :param chem_potential: What is added to the frequency to give z.
    """
    mu, D = chem_potential, half_bandwidth
    return _times_identity(lambda w: 2 / (w + mu + np.sqrt(w + mu - D) * np.sqrt(w + mu + D)))


def Flat(half_bandwidth: float) -> LazyExpr:
    """ln[(z + D)/(z − D)]/2D: G of a flat band of half width D and weight 1, also known as `Wilson`.

    On the real axis its imaginary part is −π/2D within the band, and it is infinite at the two edges.

    :param half_bandwidth: The value of D.
    """

    def function(z: Array) -> Array:
        if z.imag.any():
            return np.arctanh(half_bandwidth / z) / half_bandwidth
        with np.errstate(divide="ignore"):
            level_shift = np.log(abs(z + half_bandwidth) / abs(z - half_bandwidth)) / (2 * half_bandwidth)
        return level_shift - 1j * np.pi / (2 * half_bandwidth) * (abs(z) < half_bandwidth)

    return _times_identity(function)


Wilson = Flat


def Fourier(g: Any, known_moments: Array | None = None) -> LazyExpr:
    """The transform of a Gf or BlockGf onto the mesh of the one that is being filled.

    :param g: The function that is transformed.
    :param known_moments: As in TRIQS.
    """
    return LazyExpr(lambda target, block: fourier(resolve(g, target, block), target.mesh, known_moments))


def inverse(x: Any) -> Any:
    """The matrix inverse at each mesh point.

    :param x: A Gf, a BlockGf or an expression.
    :returns: One of the same kind.
    """
    if isinstance(x, LazyExpr):
        return LazyExpr(lambda *place: inverse(resolve(x, *place)))
    if hasattr(x, "inverse"):
        return x.inverse()
    return np.linalg.inv(x) if np.ndim(x) == 2 else 1 / x


def dyson(*, G0_iw: Any = None, G_iw: Any = None, Sigma_iw: Any = None) -> Any:
    """Dyson's equation Σ = G0⁻¹ − G⁻¹. Give two of the three.

    :param G0_iw: G0.
    :param G_iw: The value of G.
    :param Sigma_iw: Σ.
    :returns: The third.
    """
    if sum(g is None for g in (G0_iw, G_iw, Sigma_iw)) != 1:
        raise ValueError("dyson takes exactly two of G0_iw, G_iw and Sigma_iw.")
    if Sigma_iw is None:
        return inverse(G0_iw) - inverse(G_iw)
    if G_iw is None:
        return inverse(inverse(G0_iw) - Sigma_iw)
    return inverse(inverse(G_iw) + Sigma_iw)

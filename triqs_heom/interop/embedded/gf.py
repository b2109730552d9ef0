"""The counterpart of TRIQS's module of Green's functions."""

# ruff: noqa: F401
from typing import Any

from .block import BlockGf
from .descriptors import Flat, Fourier, Omega, SemiCircular, Wilson, inverse, iOmega_n
from .green import Gf
from .meshes import MeshImFreq, MeshImTime, MeshLegendre, MeshReFreq


def dyson(*, G0_iw: Any = None, G_iw: Any = None, Sigma_iw: Any = None) -> Any:
    """Given two of G0, G and Σ, the third, from Σ = G0⁻¹ − G⁻¹."""
    if sum(g is None for g in (G0_iw, G_iw, Sigma_iw)) != 1:
        raise ValueError("dyson takes exactly two of G0_iw, G_iw and Sigma_iw.")
    if Sigma_iw is None:
        return inverse(G0_iw) - inverse(G_iw)
    if G_iw is None:
        return inverse(inverse(G0_iw) - Sigma_iw)
    return inverse(inverse(G_iw) + Sigma_iw)

"""The expansion of a Matsubara function at high frequencies, with the window and order of TRIQS's fit."""

import numpy as np

from ...numerics.arrays import Array
from .meshes import MeshImFreq

_TAIL_SHARE = 0.2
_TAIL_POINTS = 30
_TAIL_ORDER = 8


def tail_moments(mesh: MeshImFreq, data: Array) -> Array:
    """The coefficients of 1/(iω)^k, k = 0, 1, …, from the outer fifth of the mesh."""
    outer = max(round(_TAIL_SHARE * mesh.n_iw), 3)
    if mesh.n_iw <= outer:
        raise ValueError(f"{mesh} has too few frequencies for a tail fit; raise n_iw.")
    steps = np.unique(np.linspace(0, outer - 1, _TAIL_POINTS).round().astype(int))
    rows = np.concatenate([steps, len(mesh) - 1 - steps])
    highest = abs(mesh.values()[-1])
    orders = np.arange(min(_TAIL_ORDER + 1, len(rows)))
    powers = (highest / mesh.values()[rows, None]) ** orders
    fitted = np.linalg.lstsq(powers, data[rows].reshape(len(rows), -1), rcond=None)[0]
    return (highest ** orders[:, None] * fitted).reshape(-1, *data.shape[1:])

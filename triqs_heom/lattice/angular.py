"""The orbital angular momentum of t2g and d shells."""

import numpy as np

from ..exceptions import InputError
from ..numerics.arrays import Array

# Wannier90's order of a d shell is z², xz, yz, x² − y², xy. These are their places in TRIQS's cubic basis.
FROM_TRIQS = [2, 3, 1, 4, 0]
_T2G = [1, 2, 4]
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def spin_orbit(count: int) -> Array:
    """L·S with spin up first, for the five orbitals in Wannier90's order or for xz, yz and xy."""
    if count not in (3, 5):
        raise InputError(f"Spin-orbit coupling is added to three t2g or five d orbitals, not to {count}.")
    # Each orbital is a quadratic form in x, y and z, which a rotation changes by a commutator.
    x, y, z = unit = np.eye(3)
    forms = np.array(
        [np.diag([-1, -1, 2]), np.outer(x, z), np.outer(y, z), np.diag([1, -1, 0]), np.outer(x, y)]
    )
    forms += forms.swapaxes(1, 2)
    forms = (forms / np.linalg.norm(forms, axis=(1, 2), keepdims=True))[_T2G if count == 3 else slice(None)]
    generators = -1j * np.cross(unit[:, None], unit)[:, None]
    L = np.einsum("aij,kbij->kab", forms, generators @ forms - forms @ generators)
    return np.sum([np.kron(spin / 2, orbital) for spin, orbital in zip(_PAULI, L, strict=True)], axis=0)

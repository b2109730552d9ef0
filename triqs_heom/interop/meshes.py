"""The axis and the points of any mesh of TRIQS 3 or 4."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..gf import Gf
from ..numerics.arrays import Array, on_both_halves
from ..numerics.imaginary_time import ImaginaryTime
from .backend import backend
from .structure import ROUNDOFF

REAL, MATSUBARA, TIME, LEGENDRE, DLR = "real frequency", "Matsubara", "imaginary time", "Legendre", "DLR"

Function = Callable[[Array], Array]  # from z with Im z ≥ 0 to matrices

_AXES = {
    "MeshReFreq": REAL,
    "MeshReFreqPts": REAL,
    "MeshReFreqLog": REAL,
    "MeshImFreq": MATSUBARA,
    "MeshDLRImFreq": MATSUBARA,
    "MeshImTime": TIME,
    "MeshDLRImTime": TIME,
    "MeshLegendre": LEGENDRE,
    "MeshDLR": DLR,
}


def axis(mesh: Any, beta: float, owner: str, statistic: str = "Fermion") -> str:
    """The axis on which `mesh` lies, after checking that it suits this `statistic` and this `beta`."""
    kind = type(mesh).__name__
    if kind not in _AXES:
        raise TypeError(f"{owner} needs one of the meshes {', '.join(_AXES)}; got {kind}.")
    if _AXES[kind] != REAL:
        if abs(mesh.beta / beta - 1) > ROUNDOFF:
            raise ValueError(f"The mesh of {owner} has beta = {mesh.beta}, but the solver has beta = {beta}.")
        if mesh.statistic != statistic:
            wrong = f"{mesh.statistic.lower()}ic"
            raise ValueError(f"The mesh of {owner} is {wrong}; build it with statistic={statistic!r}.")
    return _AXES[kind]


def points(mesh: Any) -> Array:
    """iωₙ, ω or τ, in the order of the data. Even meshes are computed, as TRIQS iterates slowly."""
    kind, size = type(mesh).__name__, len(mesh)
    if kind == "MeshReFreq":
        return np.linspace(mesh.w_min, mesh.w_max, size)
    if kind == "MeshImTime":
        return np.linspace(0, mesh.beta, size)
    if kind == "MeshImFreq":
        first = round(complex(next(iter(mesh))).imag * mesh.beta / np.pi)
        return 1j * (np.pi * (first + 2 * np.arange(size)) / mesh.beta)
    return np.array([complex(p) if _AXES[kind] == MATSUBARA else float(p) for p in mesh])


def dlr_times(mesh: Any) -> Any:
    """The imaginary-time mesh that belongs to the DLR basis of `mesh`."""
    try:
        return backend.gf.MeshDLRImTime(mesh)
    except TypeError:  # TRIQS 3.2 does not convert between DLR meshes
        return backend.gf.MeshDLRImTime(mesh.beta, mesh.statistic, mesh.w_max, mesh.eps)


def gf_on(mesh: Any, values: Array) -> Any:
    """A Gf with a copy of `values`. It is scalar-valued if they have one axis."""
    return Gf(mesh=mesh, data=np.array(values, dtype=complex, order="C"))


def sampled(mesh: Any, function: Function, in_time: Callable[[], ImaginaryTime], pack: Callable) -> Any:
    """`pack(mesh, values)` for a retarded `function` on any mesh; `in_time` gives its transform."""
    axis = _AXES[type(mesh).__name__]
    if axis == DLR:
        return backend.gf.make_gf_dlr(sampled(dlr_times(mesh), function, in_time, pack))
    if axis in (REAL, MATSUBARA):
        return pack(mesh, on_both_halves(function, points(mesh)))
    return pack(mesh, in_time().at(points(mesh)) if axis == TIME else in_time().legendre(len(mesh)))


def alike(first: Any, second: Any) -> bool:
    """Whether two BlockGfs have the same blocks, shapes and meshes, so that one can fill the other."""
    a, b = ({name: (type(g.mesh), g.data.shape) for name, g in function} for function in (first, second))
    return a == b and all(g.mesh == second[name].mesh for name, g in first)

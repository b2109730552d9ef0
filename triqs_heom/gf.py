"""Green's functions: TRIQS's own wherever TRIQS is installed, else those of the embedded back end."""

from typing import Any

from .interop.backend import backend as _backend

__all__ = [
    "BlockGf",
    "Flat",
    "Fourier",
    "Gf",
    "MeshImFreq",
    "MeshImTime",
    "MeshLegendre",
    "MeshReFreq",
    "Omega",
    "SemiCircular",
    "Wilson",
    "dyson",
    "iOmega_n",
    "inverse",
]

BlockGf: Any = _backend.gf.BlockGf
Flat: Any = _backend.gf.Flat
Fourier: Any = _backend.gf.Fourier
Gf: Any = _backend.gf.Gf
MeshImFreq: Any = _backend.gf.MeshImFreq
MeshImTime: Any = _backend.gf.MeshImTime
MeshLegendre: Any = _backend.gf.MeshLegendre
MeshReFreq: Any = _backend.gf.MeshReFreq
Omega: Any = _backend.gf.Omega
SemiCircular: Any = _backend.gf.SemiCircular
Wilson: Any = _backend.gf.Wilson
dyson: Any = _backend.gf.dyson
iOmega_n: Any = _backend.gf.iOmega_n
inverse: Any = _backend.gf.inverse


def __getattr__(name: str) -> Any:
    """Whatever else TRIQS offers, such as its DLR meshes."""
    if _backend.name == "triqs" and not name.startswith("_"):
        return getattr(_backend.gf, name)
    raise AttributeError(f"triqs_heom.gf has no {name!r} on the {_backend.name} back end.")

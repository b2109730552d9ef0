"""Green's functions: TRIQS's own wherever TRIQS is installed, else those of the embedded back end."""

from typing import Any

from .interop.backend import backend as _backend

# ruff: noqa: F822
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

globals().update({name: getattr(_backend.gf, name) for name in __all__})


def __getattr__(name: str) -> Any:
    """Whatever else TRIQS offers, such as its DLR meshes."""
    if _backend.name == "triqs" and not name.startswith("_"):
        return getattr(_backend.gf, name)
    raise AttributeError(f"triqs_heom.gf has no {name!r} on the {_backend.name} back end.")

"""Which back end is present: TRIQS itself wherever it imports, else the embedded one.

The environment variable TRIQS_HEOM_BACKEND, "triqs" or "embedded", overrides that choice.
"""

import os
import warnings
from importlib import import_module
from typing import Any, NamedTuple


class Backend(NamedTuple):
    """The modules from which Green's functions, operators and archives come."""

    name: str
    gf: Any
    operators: Any
    hamiltonians: Any
    archive: Any
    formats: Any


def _triqs() -> Backend:
    try:
        gf = import_module("triqs.gfs")
    except ModuleNotFoundError:
        gf = import_module("triqs.gf")  # its name before TRIQS 4
    others = ("triqs.operators", "triqs.operators.util", "h5", "h5.formats")
    return Backend("triqs", gf, *map(import_module, others))


def _embedded() -> Backend:
    modules = ("gf", "operators", "hamiltonians", "archive", "archive")
    return Backend("embedded", *(import_module(f".embedded.{name}", __package__) for name in modules))


def _select() -> Backend:
    wanted = os.environ.get("TRIQS_HEOM_BACKEND", "")
    if wanted not in ("", "triqs", "embedded"):
        raise ValueError(f"TRIQS_HEOM_BACKEND is {wanted!r}; set it to 'triqs' or 'embedded', or unset it.")
    if wanted == "embedded":
        return _embedded()
    try:
        return _triqs()
    except ImportError as error:
        if wanted == "triqs":
            raise
        if not (isinstance(error, ModuleNotFoundError) and error.name in ("triqs", "triqs.gf")):
            warnings.warn(
                f"TRIQS is installed but does not import ({error}), so the embedded back end is used.",
                stacklevel=2,
            )
        return _embedded()


backend = _select()

"""The release number, also under the names by which scripts for cthyb and ctseg record their solver."""

from typing import Any

version = "0.2.0"
triqs_cthyb_hash = triqs_ctseg_hash = f"triqs_heom {version}"


def __getattr__(name: str) -> Any:
    if name != "triqs_hash":
        raise AttributeError(f"triqs_heom.version has no {name!r}.")
    try:
        from triqs.version import git_hash
    except ImportError:
        return "none"
    return git_hash

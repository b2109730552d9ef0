"""Results as HDF5 files, which are replaced atomically."""

import io
from typing import Any

import numpy as np

from ..h5 import HDFArchive
from ..interop.backend import backend
from ..io.files import FilePath, write_atomically


def write_archive(path: FilePath, entries: dict[str, Any], base: bytes | None = None) -> None:
    write_atomically(path, archive_image(entries, base))


def archive_image(entries: dict[str, Any], base: bytes | None = None) -> bytes:
    """The bytes of an HDF5 file with `entries`, added to those in `base`.

    It is built in memory, because the HDF5 library does not recover from a failed write.
    """
    buffer = io.BytesIO(base or b"")
    source = (base, "a") if backend.name == "triqs" else (buffer, "a" if base else "w")
    with HDFArchive(*source) as archive:
        for key, value in entries.items():
            archive[key] = _plain(value)
        if backend.name == "triqs":
            return bytes(archive.as_bytes())
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    """TRIQS's archive takes Python's numbers, but not all of NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value.item() if isinstance(value, np.generic) else value

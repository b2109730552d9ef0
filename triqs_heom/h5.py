"""HDF5 archives in TRIQS's layout: through TRIQS wherever it is installed, else through h5py."""

from typing import Any

from .interop.backend import backend as _backend

__all__ = ["HDFArchive"]

HDFArchive: Any = _backend.archive.HDFArchive

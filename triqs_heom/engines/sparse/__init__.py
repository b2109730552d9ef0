"""The hierarchy as one sparse matrix, solved by Krylov methods."""

from .engine import SparseHierarchy

__all__ = ["SparseHierarchy"]

"""The base classes for a lattice of one's own, and `reads` for one that comes from a file."""

from ..lattice.lattices import Lattice, SingleBand, reads

__all__ = ["Lattice", "SingleBand", "reads"]

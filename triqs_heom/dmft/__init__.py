"""Dynamical mean-field theory on the real axis, with the HEOM impurity solver."""

from ..io.dos_file import read_dos
from ..io.wannier_model import read_wannier
from ..lattice.cluster import Cluster
from ..lattice.lattices import Bethe, Cubic, Degenerate, DensityOfStates, Square, TightBinding, Triangular
from ..lattice.shells import Crystal
from ..lattice.wannier import Wannier
from .loop import run
from .model import Controls, Model
from .result import Result, Site
from .scan_result import Scan
from .scanning import scan
from .storage import load
from .thermodynamics import free_energy, staggered_susceptibility

__all__ = [
    "Bethe",
    "Cluster",
    "Controls",
    "Crystal",
    "Cubic",
    "Degenerate",
    "DensityOfStates",
    "Model",
    "Result",
    "Scan",
    "Site",
    "Square",
    "TightBinding",
    "Triangular",
    "Wannier",
    "free_energy",
    "load",
    "read_dos",
    "read_wannier",
    "run",
    "scan",
    "staggered_susceptibility",
]

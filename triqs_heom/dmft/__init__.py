"""Dynamical mean-field theory on the real axis, with the HEOM impurity solver."""

from ..io.dos_file import read_dos
from ..io.wannier_model import read_wannier
from ..lattice.lattices import Bethe, Cubic, Degenerate, DensityOfStates, Square, TightBinding
from ..lattice.shells import Crystal
from ..lattice.wannier import Wannier
from .loop import run
from .model import Controls, Model
from .result import Result, Site
from .scan_result import Scan
from .scanning import scan
from .storage import load

__all__ = [
    "Bethe",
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
    "Wannier",
    "load",
    "read_dos",
    "read_wannier",
    "run",
    "scan",
]

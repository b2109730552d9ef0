"""Dynamical mean-field theory on the real axis, with the HEOM impurity solver."""

from ..io.dos_file import read_dos
from ..io.hr_file import read_wannier
from ..lattice.lattices import Bethe, Cubic, Degenerate, DensityOfStates, Square, TightBinding
from ..lattice.wannier import Wannier
from .loop import run
from .model import Controls, Model
from .result import Result, Scan
from .scanning import scan
from .storage import load

__all__ = [
    "Bethe",
    "Controls",
    "Cubic",
    "Degenerate",
    "DensityOfStates",
    "Model",
    "Result",
    "Scan",
    "Square",
    "TightBinding",
    "Wannier",
    "load",
    "read_dos",
    "read_wannier",
    "run",
    "scan",
]

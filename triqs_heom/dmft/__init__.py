"""Dynamical mean-field theory on the real axis, with the HEOM impurity solver."""

from .degenerate import Degenerate
from .dos_file import read_dos
from .hr_file import read_wannier
from .lattices import Bethe, Cubic, DensityOfStates, Square, TightBinding
from .loop import run
from .model import Controls, Model
from .result import Result, Scan
from .scanning import scan
from .storage import load
from .wannier import Wannier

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

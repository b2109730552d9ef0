"""From a hybridization to exponentials."""

from .expansions import EXPANSIONS
from .exponentials import BathFit, Exponentials, Goal
from .fitting.fit import fit
from .hybridization import Hybridization
from .lorentzian import fermi_poles, from_lorentzian, pade
from .reading.imaginary_axis import from_imaginary_time, from_matsubara
from .reading.real_axis import from_real_axis

__all__ = [
    "EXPANSIONS",
    "BathFit",
    "Exponentials",
    "Goal",
    "Hybridization",
    "fermi_poles",
    "fit",
    "from_imaginary_time",
    "from_lorentzian",
    "from_matsubara",
    "from_real_axis",
    "pade",
]

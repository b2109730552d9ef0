"""From a hybridization to exponentials."""

from .exponentials import Exponentials
from .fitting import BathFit, fit
from .hybridization import Hybridization
from .imaginary_axis import from_imaginary_time, from_matsubara
from .lorentzian import fermi_poles, from_lorentzian, pade
from .real_axis import from_real_axis

__all__ = [
    "BathFit",
    "Exponentials",
    "Hybridization",
    "fermi_poles",
    "fit",
    "from_imaginary_time",
    "from_lorentzian",
    "from_matsubara",
    "from_real_axis",
    "pade",
]

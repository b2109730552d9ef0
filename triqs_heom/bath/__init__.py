"""From a hybridization to exponentials."""

from collections.abc import Callable

from .exponentials import BathFit, Exponentials, Goal
from .fitting.fit import by_fit, fit
from .hybridization import Hybridization
from .lorentzian import by_pade, fermi_poles, from_lorentzian, pade
from .reading.imaginary_axis import from_imaginary_time, from_matsubara
from .reading.real_axis import from_real_axis

# By the name that `solve(expansion=...)` takes. The last argument is the result for the last bath of a loop.
EXPANSIONS: dict[str, Callable[[Hybridization, Goal, BathFit | None], BathFit]] = {
    "fit": by_fit,
    "pade": by_pade,
}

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

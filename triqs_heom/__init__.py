"""A hierarchical-equations-of-motion impurity solver with the interface of TRIQS's CT-HYB."""

from .runtime import interrupt as interrupt  # first, so that it guards the other imports

# isort: split

from .exceptions import ConvergenceWarning
from .generic import CRMParams, LegendreParams, TailFitParams, solve_generic
from .interop.dynamics import Evolution
from .interop.problem import Lead, Lorentzian
from .interop.retarded import Phonon
from .solver import ConstrParametersT, SolveParametersT, Solver, SolverCore
from .version import version as __version__

__all__ = [
    "CRMParams",
    "ConstrParametersT",
    "ConvergenceWarning",
    "Evolution",
    "Lead",
    "LegendreParams",
    "Lorentzian",
    "Phonon",
    "SolveParametersT",
    "Solver",
    "SolverCore",
    "TailFitParams",
    "__version__",
    "solve_generic",
]

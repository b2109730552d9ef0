"""An impurity problem in arrays, solved with its error under control."""

from ..engines.task import SolveControls
from ..model import Problem, Reservoir
from . import stored  # noqa: F401  (registers the layouts)
from .report import Report
from .solution import Plans, Solution
from .solving import solve

__all__ = ["SolveControls", "Plans", "Problem", "Report", "Reservoir", "Solution", "solve"]

"""An impurity problem in arrays, solved with its error under control."""

from ..engines.controls import Controls
from ..model import Problem, Reservoir
from . import stored  # noqa: F401  (registers the layouts)
from .part import Report
from .solution import Solution
from .solving import solve

__all__ = ["Controls", "Problem", "Report", "Reservoir", "Solution", "solve"]

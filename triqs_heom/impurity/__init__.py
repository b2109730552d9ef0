"""An impurity problem in arrays, solved with its error under control."""

from .controls import Controls
from .part import Report
from .problem import Problem, Reservoir
from .solution import Solution
from .solving import solve

__all__ = ["Controls", "Problem", "Report", "Reservoir", "Solution", "solve"]

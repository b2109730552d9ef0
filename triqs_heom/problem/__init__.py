"""What the driver hands to an engine: an impurity problem in arrays, a question about it, and limits."""

from .anderson import Problem, Reservoir
from .baths import Baths
from .controls import Controls
from .questions import Admittance, Green, Points, Protocol, Question, TwoTime
from .scales import Scales
from .task import MemoryBudget, Task

__all__ = [
    "Admittance",
    "Baths",
    "Controls",
    "Green",
    "MemoryBudget",
    "Points",
    "Problem",
    "Protocol",
    "Question",
    "Reservoir",
    "Scales",
    "Task",
    "TwoTime",
]

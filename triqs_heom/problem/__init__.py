"""What the driver hands to an engine: an impurity problem in arrays, a question about it, and limits."""

from .anderson import ONE_ORBITAL, Problem, Reservoir
from .baths import Baths
from .controls import Controls
from .marks import Marks
from .questions import Admittance, Green, Points, Protocol, Question, TwoTime
from .scales import Scales
from .task import MemoryBudget, Task

__all__ = [
    "ONE_ORBITAL",
    "Admittance",
    "Baths",
    "Controls",
    "Green",
    "MemoryBudget",
    "Marks",
    "Points",
    "Problem",
    "Protocol",
    "Question",
    "Reservoir",
    "Scales",
    "Task",
    "TwoTime",
]

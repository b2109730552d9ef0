"""The hierarchy: its labels, its symmetry blocks and its generator."""

from .distributed import both_at_once, both_ways, relaxations
from .generator import Generator
from .indices import Hierarchy
from .relaxation import Relaxation
from .size import Size, predict_size
from .space import Space
from .symmetry import Symmetry, symmetry_of

__all__ = [
    "Generator",
    "Hierarchy",
    "Relaxation",
    "Size",
    "Space",
    "Symmetry",
    "both_at_once",
    "both_ways",
    "predict_size",
    "relaxations",
    "symmetry_of",
]

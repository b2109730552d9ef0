"""The hierarchy: its labels, its symmetry blocks and its generator."""

from .generator import Generator
from .indices import Hierarchy
from .modes import BathModes
from .relaxation import Relaxation
from .size import Size, predict_size
from .space import Space

__all__ = ["BathModes", "Generator", "Hierarchy", "Relaxation", "Size", "Space", "predict_size"]

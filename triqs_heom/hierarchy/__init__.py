"""The hierarchy: its labels, its symmetry blocks and its generator."""

from .generator import Generator
from .indices import Hierarchy
from .modes import BathModes
from .size import Size, predict_size
from .space import Space

__all__ = ["BathModes", "Generator", "Hierarchy", "Size", "Space", "predict_size"]

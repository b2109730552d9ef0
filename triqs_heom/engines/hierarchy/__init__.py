"""The hierarchy: its labels, its symmetry blocks and its generator."""

from .gauss_seidel import preconditioners
from .generator import Generator, both_at_once
from .labels import Hierarchy
from .space import Space
from .symmetry import Symmetry, symmetry_of

__all__ = ["Generator", "Hierarchy", "Space", "Symmetry", "both_at_once", "preconditioners", "symmetry_of"]

"""A hierarchical-equations-of-motion impurity solver with the interface of TRIQS's CT-HYB."""

from .exceptions import ConvergenceWarning

__all__ = ["ConvergenceWarning"]

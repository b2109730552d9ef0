"""The hierarchy of one half-filled orbital in Majorana operators, which is real and much smaller."""

from .tables import Majoranas, Orbits, coefficients, remembered, takes, unknowns

__all__ = ["Majoranas", "Orbits", "coefficients", "remembered", "takes", "unknowns"]

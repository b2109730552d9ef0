"""The impurity by itself: its Fock space, its operators and their symmetries."""

from .charges import Charges
from .fock import FockSpace
from .liouville import LiouvilleSpace
from .polynomial import Polynomial

__all__ = ["Charges", "FockSpace", "LiouvilleSpace", "Polynomial"]

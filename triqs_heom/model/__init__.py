"""The impurity problem in arrays: its Fock space, operators and symmetries, and what can be asked of it."""

from .fock import Charges, FockSpace
from .liouville import LiouvilleSpace
from .phonons import Phonons
from .polynomial import Polynomial
from .problem import ONE_ORBITAL, Problem, Reservoir, Scales
from .questions import Admittance, Green, Points, Protocol, Question, TwoTime

__all__ = [
    "Admittance",
    "Charges",
    "FockSpace",
    "Green",
    "LiouvilleSpace",
    "ONE_ORBITAL",
    "Phonons",
    "Points",
    "Polynomial",
    "Problem",
    "Protocol",
    "Question",
    "Reservoir",
    "Scales",
    "TwoTime",
]

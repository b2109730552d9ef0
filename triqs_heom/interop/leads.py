"""Reservoirs that are given by name."""

from dataclasses import dataclass
from typing import Any

from ..gf import BlockGf
from .checks import Positive, validate_fields


@dataclass(frozen=True, eq=False)
class Lorentzian:
    """−Im Δ(ω) = gamma · width² / ((ω − mu)² + width²), centred on its lead's mu.

    `gamma` is a number or a matrix for every block alike, or a dict with one of them for each block.
    """

    gamma: Any
    width: Positive

    def __post_init__(self) -> None:
        validate_fields(self)


@dataclass(frozen=True, eq=False)
class Lead:
    """A reservoir filled up to `mu` at the inverse temperature `beta`, by default the solver's.

    `hybridization` is a Lorentzian, or a BlockGf with Δ(ω) on a real mesh, which `mu` does not shift.
    A level without interaction between two leads carries the current of Landauer's formula:

    >>> from triqs_heom import Lead, Lorentzian, Solver
    >>> from triqs_heom.operators import n
    >>> leads = {"L": Lead(Lorentzian(0.3, 6), mu=0.5), "R": Lead(Lorentzian(0.3, 6), mu=-0.5)}
    >>> S = Solver(beta=2, gf_struct=[("level", 1)])
    >>> S.solve(h_int=0 * n("level", 0), h_loc0=0 * n("level", 0), leads=leads, verbosity=0)
    >>> print(f"{S.current('L'):.2f} {S.current('R'):.2f}")
    0.09 -0.09
    """

    hybridization: Any
    mu: float = 0.0
    beta: Positive | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.hybridization, Lorentzian | BlockGf):
            raise TypeError(
                f"A Lead takes a Lorentzian or a BlockGf, not {type(self.hybridization).__name__}."
            )
        validate_fields(self)

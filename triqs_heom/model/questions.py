"""What can be asked of an impurity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from ..numerics.arrays import Array
from . import Polynomial

Signal = Callable[[float], float]  # a function of time

Order = Literal["greater", "lesser", "anticommutator", "commutator"]
WEIGHTS: dict[Order, tuple[int, int]] = {  # of ⟨A(t) B⟩ and of ⟨B A(t)⟩
    "greater": (1, 0),
    "lesser": (0, 1),
    "anticommutator": (1, 1),
    "commutator": (1, -1),
}


@dataclass(frozen=True, eq=False)
class Points:
    """Frequencies with Im z ≥ 0, or increasing times from 0 on."""

    values: Array
    are_times: bool = False
    by_propagation: bool = False  # whether frequencies are reached by a Fourier integral


class Question:
    name: str  # for messages
    breaking: Sequence[Polynomial] = ()  # operators that need not conserve the Hamiltonian's charges
    is_stationary = True  # whether it starts from the stationary state


class Green(Question):
    """The stationary state, its currents and, with `spectra`, G and Σ."""

    name = "the solve"


@dataclass(frozen=True, eq=False)
class TwoTime(Question):
    """F_ij(t) for A = O_i and B = O_j†, less the averages, as (points, n, n).

    At frequencies it is F(z) = −i ∫ dt exp(izt) F(t) over t > 0. All operators have one statistic.
    """

    name: str
    operators: list[Polynomial]
    order: Order
    points: Points


@dataclass(frozen=True, eq=False)
class Admittance(Question):
    """δI(z)/δV(z) of the current from `lead`, when all levels of the lead `biased` are raised by V.

    The values need be accurate only in the norm max |weights · value|.
    """

    lead: str
    biased: str
    z: Array
    weights: Array
    name = "the admittance"


@dataclass(frozen=True, eq=False)
class Protocol(Question):
    """The evolution under H(t) = H + Σ f(t) · operator, with leads whose levels are all raised by V(t).

    At the first time the state is stationary, or that of the isolated baths times the density operator
    `initial`, which need not be normalized. The answer has a row for each time: the currents of the
    problem's `leads`, then the elements of the density matrix.
    """

    times: Array
    drives: Sequence[tuple[Polynomial, Signal]]
    voltages: dict[str, Signal]
    initial: Polynomial | None
    max_step: float
    name = "the evolution"

    @property
    def breaking(self) -> Sequence[Polynomial]:  # type: ignore[override]
        return [operator for operator, _ in self.drives] + ([] if self.initial is None else [self.initial])

    @property
    def is_stationary(self) -> bool:  # type: ignore[override]
        return self.initial is None

"""Two-time functions of local operators on TRIQS's meshes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..impurity.solved import SolvedImpurity
from ..model import Polynomial
from ..model.polynomial import adjoint, is_charged, is_fermionic, normal_ordered
from ..model.questions import Order, Points, TwoTime
from ..numerics.arrays import Array, on_both_halves
from ..numerics.imaginary_time import ImaginaryTime
from ..numerics.matrices import dagger
from . import meshes


@dataclass(frozen=True, eq=False)
class Correlators:
    """The functions of A = O_i and B = O_j† for all pairs of `operators`, as arrays [point, i, j]."""

    impurity: SolvedImpurity
    what: str  # its name in messages
    operators: list[Polynomial]
    by_propagation: bool = False

    @classmethod
    def of_pair(
        cls, impurity: SolvedImpurity, what: str, a: Polynomial, b: Polynomial, route: str
    ) -> "Correlators":
        """The function of A and B is the element [0, −1]."""
        a, partner = normal_ordered(a), normal_ordered(adjoint(b))
        if len({len(monomial) % 2 for monomial in (*a, *partner)}) > 1:
            raise ValueError(
                "A and B mix terms with odd and even numbers of fermion operators. Both must be bosonic, or "
                "both fermionic; ask for the two kinds separately."
            )
        return cls(impurity, what, [a] if a == partner else [a, partner], route == "time")

    @property
    def fermionic(self) -> bool:
        return any(map(is_fermionic, self.operators))

    @property
    def _bracket(self) -> Order:
        return "anticommutator" if self.fermionic else "commutator"

    @property
    def disconnected(self) -> Array:
        """⟨A⟩⟨B⟩."""
        averages = np.array([self.impurity.solution.expectation(o) for o in self.operators])
        return np.outer(averages, averages.conj())

    def _asked(self, order: Order, points: Points) -> Array:
        return self.impurity.two_time(TwoTime(self.what, self.operators, order, points))

    def _in_frequency(self, order: Order, z: Array) -> Array:
        return self._asked(order, Points(z + 0j, by_propagation=self.by_propagation))

    def _retarded(self, z: Array) -> Array:
        return self._in_frequency(self._bracket, z)

    def _in_time(self, order: Order, times: Array) -> Array:
        lags, where = np.unique(np.append(abs(times), 0), return_inverse=True)
        values = self._asked(order, Points(lags, are_times=True))[where[:-1]]
        return np.where(times[:, None, None] < 0, dagger(values), values)

    def retarded_in_time(self, times: Array) -> Array:
        return -1j * (times >= 0)[:, None, None] * self._in_time(self._bracket, times.clip(0))

    def correlation_in_time(self, times: Array) -> Array:
        return self._in_time("greater", times) + self.disconnected

    def spectrum(self, order: Order, w: Array) -> Array:
        """∫ dt exp(iωt) F(t) over all times."""
        half = 1j * on_both_halves(partial(self._in_frequency, order), w)
        return half + dagger(half)

    def axis(self, mesh: Any) -> str:
        statistic = "Fermion" if self.fermionic else "Boson"
        axis = meshes.axis(mesh, self.impurity.problem.beta, self.what, statistic)
        if self.by_propagation and axis != meshes.REAL:
            raise ValueError('route="time" gives real frequencies only; leave it out for this mesh.')
        return axis

    def imaginary_time(self) -> ImaginaryTime:
        """−⟨A(τ) B⟩, less the averages."""
        problem = self.impurity.problem
        beta, mu = problem.equilibrium or (np.nan, np.nan)
        if beta != problem.beta or (mu and any(map(is_charged, self.operators))):
            raise ValueError(
                f"Imaginary time has no meaning for {self.what} unless all leads have the solver's beta and "
                "one mu, which must be 0 for operators that change the particle number. Use real frequencies."
            )
        return ImaginaryTime(partial(on_both_halves, self._retarded), beta, bosonic=not self.fermionic)

    def retarded(self, mesh: Any, pick: Callable[[Array], Array]) -> Any:
        """The scalar that `pick` makes of the retarded matrices, as a Gf on any mesh."""
        self.axis(mesh)
        return meshes.sampled(
            mesh, self._retarded, self.imaginary_time, lambda m, x: meshes.gf_on(m, pick(x))
        )

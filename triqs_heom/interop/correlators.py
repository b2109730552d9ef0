"""Two-time functions of local operators on TRIQS's meshes, and those that cthyb and ctseg measure."""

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
from ..runtime.deadline import seconds_left, time_limit
from . import meshes
from .keywords import Parameters
from .structure import Structure


def operators_of(a: Polynomial, b: Polynomial) -> list[Polynomial]:
    """The operators among whose `Correlators` the function of A and B is the element [0, −1]."""
    a, partner = normal_ordered(a), normal_ordered(adjoint(b))
    if len({len(monomial) % 2 for monomial in (*a, *partner)}) > 1:
        raise ValueError(
            "A and B mix terms with odd and even numbers of fermion operators. Both must be bosonic, or "
            "both fermionic; ask for the two kinds separately."
        )
    return [a] if a == partner else [a, partner]


@dataclass(frozen=True, eq=False)
class Correlators:
    """The functions of A = O_i and B = O_j† for all pairs of `operators`, as arrays [point, i, j]."""

    impurity: SolvedImpurity
    what: str  # its name in messages
    operators: list[Polynomial]
    by_propagation: bool = False

    @property
    def fermionic(self) -> bool:
        return any(map(is_fermionic, self.operators))

    @property
    def disconnected(self) -> Array:
        """⟨A⟩⟨B⟩."""
        averages = np.array([self.impurity.solution.expectation(o) for o in self.operators])
        return np.outer(averages, averages.conj())

    def at(self, points: Points, order: Order | None = None) -> Array:
        """The default order is that of the retarded function."""
        order = order or ("anticommutator" if self.fermionic else "commutator")
        return self.impurity.two_time(TwoTime(self.what, self.operators, order, points))

    def in_frequency(self, z: Array, order: Order | None = None) -> Array:
        return self.at(Points(z + 0j, by_propagation=self.by_propagation), order)

    def in_time(self, times: Array, order: Order | None = None) -> Array:
        lags, where = np.unique(np.append(abs(times), 0), return_inverse=True)
        values = self.at(Points(lags, are_times=True), order)[where[:-1]]
        return np.where(times[:, None, None] < 0, dagger(values), values)

    def spectrum(self, order: Order, w: Array) -> Array:
        """∫ dt exp(iωt) F(t) over all times."""
        half = 1j * on_both_halves(partial(self.in_frequency, order=order), w)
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
        return ImaginaryTime(partial(on_both_halves, self.in_frequency), beta, bosonic=not self.fermionic)

    def retarded(self, mesh: Any, pick: Callable[[Array], Array]) -> Any:
        """The scalar that `pick` makes of the retarded matrices, as a Gf on any mesh."""
        self.axis(mesh)
        return meshes.sampled(
            mesh, self.in_frequency, self.imaginary_time, lambda m, x: meshes.gf_on(m, pick(x))
        )


def requested(structure: Structure, parameters: Parameters) -> dict[str, list[Polynomial]]:
    """The operators of each correlator that the keywords of cthyb and ctseg ask for, by its output's name."""
    requests: dict[str, list[Polynomial]] = {}
    if parameters.measure_O_tau is not None:
        first, second = (structure.polynomial("measure_O_tau", o) for o in parameters.measure_O_tau)
        requests["O_tau"] = operators_of(second, first)
        if any(map(is_fermionic, requests["O_tau"])):
            raise ValueError("measure_O_tau takes bosonic operators; for fermionic ones call correlation.")
    if parameters.measure_Sperp_tau:
        if structure.size != 2:
            raise ValueError(
                "measure_Sperp_tau is for one orbital with two spins. For more, call correlation with the "
                "spin operators after the solve."
            )
        requests["Sperp_tau"] = [{((True, i), (False, 1 - i)): 0.5 + 0j for i in range(2)}]
    if parameters.measure_nn_tau:
        requests["nn_tau"] = [{((True, i), (False, i)): 1 + 0j} for i in range(structure.size)]
    return requests


def measure(
    impurity: SolvedImpurity, requests: dict[str, list[Polynomial]], n_tau: int, n_tau_bosonic: int
) -> tuple[dict[str, Array], list[str]]:
    """Each ⟨A(τ) B⟩, with nothing subtracted, and the warnings for the user. They share the time left."""
    measured: dict[str, Array] = {}
    for name, operators in requests.items():
        correlators = Correlators(impurity, name, operators)
        tau = np.linspace(0, impurity.problem.beta, n_tau if name == "O_tau" else n_tau_bosonic)
        with time_limit(seconds_left() / (len(requests) - len(measured)), grace=np.inf):
            measured[name] = correlators.disconnected - correlators.imaginary_time().at(tau)
    return measured, impurity.complaints

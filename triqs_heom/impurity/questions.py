"""What can be asked of a solved problem beyond G: two-time functions, the admittance and time evolution."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..atom import Polynomial
from ..blas import one_blas_thread
from ..hierarchy import ALONE
from ..response.correlation import Order
from . import driven, two_time
from .budget import Budget
from .controls import Controls
from .driven import History, Protocol
from .ladder import Answer, Group, Progress, combined
from .problem import Problem
from .solution import Solution
from .team import Team
from .two_time import Points


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The history of each independent group of modes; the state is the product of theirs."""

    modes: list[tuple[int, ...]]
    histories: list[History]
    outcome: Answer

    def expectation(self, operator: Polynomial) -> Array:
        place = {mode: (g, i) for g, modes in enumerate(self.modes) for i, mode in enumerate(modes)}
        total = np.zeros(len(self.outcome.values), complex)
        for monomial, coefficient in operator.items():
            groups = np.array([place[mode][0] for _, mode in monomial], int)
            term = coefficient * (-1) ** int(np.triu(groups[:, None] > groups).sum())
            for g in np.unique(groups):
                factor = tuple((dagger, place[mode][1]) for dagger, mode in monomial if place[mode][0] == g)
                rows, columns, signs = self.histories[g].fock.action(factor)
                term = term * (self.histories[g].density_matrices[:, columns, rows] @ signs)
            total += term
        return total

    def current(self, name: str) -> Array:
        none = np.zeros(len(self.outcome.values))
        return np.sum([history.currents.get(name, none) for history in self.histories], axis=0)


@dataclass(frozen=True, eq=False)
class Questions:
    """Each question has the budgets of the solve to itself, and is answered by the process that asks."""

    problem: Problem
    controls: Controls
    solution: Solution
    progress: Progress = lambda task, share: None

    @contextmanager
    def _groups(self, joined: Iterable[Iterable[int]]) -> Iterator[tuple[list[Group], Budget]]:
        """The parts of the solve, merged wherever one of the sets `joined` bridges them."""
        controls = replace(self.controls, team=Team(), processes=ALONE)
        problem = self.problem.simplified()
        solved = dict(zip(self.solution.modes, self.solution.parts, strict=True))
        groups = []
        for modes, piece in problem.independent_parts(controls.plain_cut, joined):
            part = solved.get(modes)
            workings = part.workings if part else None
            green = part.green if part and controls.spectra else None
            groups.append(Group(modes, piece, controls, workings, green, self.progress))
        with one_blas_thread():
            yield groups, Budget(controls)

    def two_time(self, what: str, operators: list[Polynomial], order: Order, points: Points) -> Answer:
        """F_ij for A = O_i and B = O_j†, less the averages. All operators have one statistic."""
        total, answers = np.zeros((len(points.values), len(operators), len(operators)), complex), []
        with self._groups(_modes(m) for operator in operators for m in operator) as (groups, budget):
            for group in groups:
                if acting := [i for i, operator in enumerate(operators) if group.own(operator)]:
                    own = [group.own(operators[i]) for i in acting]
                    answers.append(two_time.two_time(group, budget, what, own, order, points))
                    rows, columns = np.ix_(acting, acting)
                    total[:, rows, columns] += answers[-1].values
        return combined(total, answers)

    def admittance(self, lead: str, biased: str, z: Array) -> Answer:
        with self._groups([]) as (groups, budget):
            answers = [
                two_time.admittance(group, budget, lead, biased, Points(z))
                for group in groups
                if {lead, biased} <= {reservoir.name for reservoir in group.problem.reservoirs}
            ]
        return combined(sum((answer.values for answer in answers), np.zeros(len(z), complex)), answers)

    def evolve(self, protocol: Protocol) -> Trajectory:
        joined = [_modes(monomial) for operator, _ in protocol.drives for monomial in operator]
        joined.append([mode for monomial in protocol.initial or {} for mode in _modes(monomial)])
        with self._groups(joined) as (groups, budget):
            histories, answers = zip(*(driven.evolve(g, budget, protocol.of(g)) for g in groups), strict=True)
        return Trajectory([g.modes for g in groups], list(histories), combined(protocol.times, answers))


def _modes(monomial: Iterable[tuple[bool, int]]) -> list[int]:
    return [mode for _, mode in monomial]

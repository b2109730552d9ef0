"""What can be asked of a solved problem beyond G: two-time functions, the admittance and time evolution."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..convergence.observable import Observable
from ..convergence.outcome import Outcome
from ..engines.task import SolveControls, Task
from ..model import Admittance, Polynomial, Problem, Protocol, Question, TwoTime
from ..numerics.arrays import Array
from ..runtime.processes import ALONE
from ..runtime.ranks import Ranks
from .evolution import History, TimeEvolution
from .response import AdmittanceFunction, TwoTimeFunction, slack
from .solution import PartialSolution, Solution
from .solving import in_turn, limits

Modes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The history of each independent group of modes; the state is the product of theirs."""

    modes: list[tuple[int, ...]]
    histories: list[History]
    times: Array
    error: float

    def expectation(self, operator: Polynomial) -> Array:
        place = {mode: (g, i) for g, modes in enumerate(self.modes) for i, mode in enumerate(modes)}
        total = np.zeros(len(self.times), complex)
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
        none = np.zeros(len(self.times))
        return np.sum([history.currents.get(name, none) for history in self.histories], axis=0)


@dataclass(frozen=True, eq=False)
class SolvedImpurity:
    """Each question has the budgets of the solve to itself, and is answered by the process that asks.

    `complaints` collects why answers missed the accuracy, and `errors` their relative errors.
    """

    problem: Problem
    controls: SolveControls
    solution: Solution
    complaints: list[str] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def _ask(
        self,
        joined: Iterable[Iterable[int]],
        question: Callable[[Modes, Problem], Question | None],
        observable: Callable[[Task, PartialSolution | None], Observable],
    ) -> dict[Modes, Outcome]:
        """The outcome for each independent part that has a question. The modes in `joined` share parts."""
        controls = replace(self.controls, ranks=Ranks(), processes=ALONE)
        solved = dict(zip(self.solution.modes, self.solution.parts, strict=True))
        with limits(controls) as memory:
            observables = {
                modes: observable(Task(piece, own, controls, memory), solved.get(modes))
                for modes, piece in self.problem.simplified().independent_parts(controls.plain_cut, joined)
                if (own := question(modes, piece))
            }
            plans = [self.solution.plans.get(modes) for modes in observables]
            outcomes = list(in_turn(list(observables.values()), plans))
        self.complaints.extend({outcome.message: None for outcome in outcomes if outcome.message})
        self.errors.extend(outcome.error for outcome in outcomes)
        return dict(zip(observables, outcomes, strict=True))

    def two_time(self, question: TwoTime) -> Array:
        operators = question.operators

        def own(modes: Modes, piece: Problem) -> TwoTime | None:
            acting = [terms for operator in operators if (terms := _own(operator, modes))]
            return replace(question, operators=acting) if acting else None

        outcomes = self._ask((_modes(m) for operator in operators for m in operator), own, TwoTimeFunction)
        total = np.zeros((len(question.points.values), len(operators), len(operators)), complex)
        for modes, outcome in outcomes.items():
            acting = np.flatnonzero([bool(_own(operator, modes)) for operator in operators])
            total[:, acting[:, None], acting] += outcome.best.answer.result
        return total

    def admittance(self, lead: str, biased: str, z: Array) -> Array:
        question = Admittance(lead, biased, z, 1 / slack(z))
        outcomes = self._ask(
            [],
            lambda _, piece: question if {lead, biased} <= {*piece.leads} else None,
            lambda task, _: AdmittanceFunction(task),
        )
        return sum((o.best.answer.result for o in outcomes.values()), np.zeros(len(z), complex))

    def evolve(self, protocol: Protocol) -> Trajectory:
        def own(modes: Modes, piece: Problem) -> Protocol:
            """`initial` is confined to one part, and leaves the others at infinite temperature."""
            if (initial := protocol.initial) is not None and any(initial):
                terms = _own(initial, modes)
                initial = {(): initial.get((), 0), **terms} if terms else {(): 1 + 0j}
            drives = [(terms, f) for operator, f in protocol.drives if (terms := _own(operator, modes))]
            voltages = {name: f for name, f in protocol.voltages.items() if name in piece.leads}
            return replace(protocol, drives=drives, voltages=voltages, initial=initial)

        joined = [_modes(monomial) for operator, _ in protocol.drives for monomial in operator]
        joined.append([mode for monomial in protocol.initial or {} for mode in _modes(monomial)])
        outcomes = self._ask(joined, own, lambda task, _: TimeEvolution(task))
        histories = [outcome.best.answer.result for outcome in outcomes.values()]
        error = float(np.max([outcome.error for outcome in outcomes.values()]))
        return Trajectory(list(outcomes), histories, protocol.times, error)


def _own(operator: Polynomial, modes: Sequence[int]) -> Polynomial:
    """The terms that act on these modes, in their numbering."""
    terms = [(m, x) for m, x in operator.items() if m and m[0][1] in modes]
    return {tuple((dagger, modes.index(i)) for dagger, i in m): x for m, x in terms}


def _modes(monomial: Iterable[tuple[bool, int]]) -> list[int]:
    return [mode for _, mode in monomial]

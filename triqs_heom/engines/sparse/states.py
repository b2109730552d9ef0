"""The state in one hierarchy, and what can be asked of it."""

import typing
from functools import partial

import numpy as np

from ...model import Admittance, Green, Protocol, TwoTime
from ...numerics.arrays import Array
from ...numerics.propagation import Unstable
from ..hierarchy import Hierarchy, Space
from ..hierarchy.closures import Cut
from ..protocol import State
from . import correlation, cost, evolution, half_filling
from .equations import Equations
from .green import KrylovGreen, RowRun, green_function, resumed_row
from .slow_modes import SlowModes
from .stationary import Auxiliaries

_UNSOLVED = "The equations of the stationary state were not solved."


class Depth(typing.NamedTuple):
    """A resolution as a plan holds it."""

    costs: list[Array]  # of the modes of each bath
    budget: int
    n_slow: int  # how many populations hardly relax


class Ladder(typing.Protocol):
    """What the hierarchies of one solve have in common."""

    equations: Equations
    closure: Cut
    slow_modes: SlowModes | None
    least_budget: int

    def spare(self, hierarchy: Hierarchy) -> float: ...


class HierarchyState(State):
    """`auxiliaries` is None for an evolution that starts from another state than the stationary one."""

    closure: Cut
    hierarchy: Hierarchy
    n_slow: int
    auxiliaries: Auxiliaries | None

    def __init__(self, engine: Ladder, hierarchy: Hierarchy, auxiliaries: Auxiliaries | None) -> None:
        task, slow_modes = engine.equations.task, engine.slow_modes
        controls = task.controls
        self.equations, self.closure, self.baths = engine.equations, engine.closure, engine.equations.baths
        self.hierarchy, self.auxiliaries = hierarchy, auxiliaries
        self._runs: dict[int, RowRun] = {}
        self._spare = partial(engine.spare, hierarchy)
        self.tier = controls.tier if controls.tier and controls.all_fixed else hierarchy.tier
        self.may_stop = hierarchy.budget >= engine.least_budget
        self.n_slow = len(slow_modes.transitions) if slow_modes else 0
        # Without interaction, tier 2 gives G, the currents and ⟨c†c⟩, and Wick's theorem the rest.
        is_green = isinstance(task.question, Green)
        is_free = is_green and task.problem.is_free and hierarchy.tier > 1
        self.is_exact = is_free or self.closure.is_complete(hierarchy.budget)
        if is_green:  # functions that resolve time or frequency converge more slowly
            self.gain = self.closure.gain
        if auxiliaries is None:
            return
        self._note(auxiliaries.space.unknowns, auxiliaries.shortfall)
        self.remark = f" on {ranks} ranks" if (ranks := auxiliaries.space.processes.size) > 1 else ""
        if slow_modes and slow_modes.held:  # where little damps the impurity, as in a gap, there are plateaus
            self.gain = State.gain
            self.sensitivity = max(1.0, slow_modes.sensitivity(task.scales, auxiliaries.density_matrix))

    def _note(self, unknowns: int, shortfall: float) -> None:
        controls = self.equations.task.controls
        self.unknowns, self.is_cheap = unknowns, unknowns < cost.CHEAP
        self.error = shortfall * (1e-7 if controls.all_fixed else controls.accuracy / 100)

    def pair_averages(self) -> list[Array] | None:
        return self.auxiliaries.space.pair_averages(self.auxiliaries.vector) if self.auxiliaries else None

    def usable_pairs(self) -> list[Array] | None:
        """What the next hierarchy can factor out; None if they are too large for a physical state."""
        pairs = self.pair_averages() if self.error < 1 else None
        return pairs if pairs and max(abs(p).max() for p in pairs) <= 2 else None

    @property
    def _stationary(self) -> Auxiliaries:
        assert self.auxiliaries is not None
        return self.auxiliaries

    def density_matrix(self) -> Array:
        if not self._stationary.space.operator(self._stationary.vector).trace().real:
            raise Unstable(_UNSOLVED)
        task, fock, rho = self.equations.task, self.equations.fock, self._stationary.density_matrix
        if task.problem.is_free and not task.controls.all_fixed:
            rho = fock.gaussian_state(rho)
        whole = np.zeros((2**fock.n_modes,) * 2, complex)
        whole[np.ix_(fock.states, fock.states)] = rho
        return whole

    def currents(self) -> dict[str, float]:
        """In equilibrium none flows, whatever the errors of the fits suggest."""
        is_biased = self.equations.task.scales.bias > 0
        of_baths = self._stationary.currents() if is_biased else np.zeros(len(self.baths.modes))
        leads = dict.fromkeys(name for shares in self.baths.shares for name in shares)
        return {name: float(self.baths.share_of(name) @ of_baths) for name in leads}

    @property
    def _kept_runs(self) -> dict[int, RowRun] | None:
        return self._runs if self.unknowns < cost.KEPT else None

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> KrylovGreen:
        return green_function(self.equations, self._stationary, z, tolerance, is_rough, self._kept_runs)

    def answer(self) -> tuple[Array, float]:
        equations, question = self.equations, self.equations.task.question
        state = self.auxiliaries and self.auxiliaries.unfolded()
        if isinstance(question, Protocol):
            return evolution.evolve(
                equations, state.space if state else Space(self.hierarchy), state, question
            ), 0.0
        assert state is not None
        if isinstance(question, TwoTime):
            return correlation.two_time(equations, state, question, self._spare())
        assert isinstance(question, Admittance)
        return correlation.admittance(equations, state, question, self._spare())

    def held(self) -> Depth:
        return Depth(self.closure.costs, self.hierarchy.budget, self.n_slow)


class HalfFilledState(HierarchyState):
    """It has no `auxiliaries`, and serves for G alone."""

    def __init__(self, engine: Ladder, hierarchy: Hierarchy, state: half_filling.Stationary) -> None:
        super().__init__(engine, hierarchy, None)
        self._state = state
        self._note(state.unknowns, state.shortfall)

    def pair_averages(self) -> list[Array]:
        return self._state.pair_averages()

    def density_matrix(self) -> Array:
        if not self._state.trace:
            raise Unstable(_UNSOLVED)
        return self._state.density_matrix

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> KrylovGreen:
        """G(−z*) = −G(z)*, so half of the points suffice."""
        half = z[z.real >= 0]
        row = resumed_row(self._kept_runs, 0, self._state.row_run, half, tolerance, is_rough)
        return KrylovGreen([row], np.zeros(2, int), np.array([[0, 1], [1, 0]]))

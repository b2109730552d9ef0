"""The sequence of hierarchies for one task, and the state in each."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...model import Admittance, Green, Protocol, TwoTime
from ...numerics.arrays import Array
from ...numerics.propagation import Unstable
from ...runtime.deadline import clock
from ..baths import Baths
from ..hierarchy import Hierarchy, Space
from ..protocol import Engine, Forecast, State, Unsuitable
from ..task import Task
from . import cost, dynamics, half_filling
from .equations import Equations
from .green import GreenRow, KrylovGreen, RowRun, green_function
from .mean_field import hartree_pairs
from .slow_modes import SlowModes, is_slow
from .stationary import Auxiliaries, StationarySolver

_RESIDUAL = 1e-3  # of the stationary state, over the accuracy
_FIXED_RESIDUAL = 1e-11  # the residual when one given hierarchy is solved
_DEPTH = 7.5  # the budget of the default closure for a factor e in accuracy, as found with two orbitals
_MOST_COMPETITIVE = 6  # modes; beyond them the forecast alone takes seconds, and the solve hours
_UNSOLVED = "The equations of the stationary state were not solved."


class Depth(NamedTuple):
    """A resolution as a plan holds it."""

    costs: list[Array]  # of the modes of each bath
    budget: int
    n_slow: int  # how many populations hardly relax


class SparseHierarchy(Engine):
    """A resolution is a `Hierarchy` from the closure."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if not task.problem.reservoirs:
            raise Unsuitable("modes that have no bath")
        if task.controls.tier is not None:
            self.finest = f"tier={task.controls.tier} was asked for. Raise it, or leave it open."
        needed, what = cost.table_memory(task.problem), f"A hierarchy for {task.problem.n_modes} modes"
        task.memory.require(needed, what, "Allow more memory, or use fewer orbitals.")

    def start(self, baths: Baths, held: Depth | None) -> Hierarchy:
        task, controls, held = self.task, self.task.controls, held or Depth([], 0, 0)
        self.equations = Equations(task, baths, 2 * controls.all_fixed)
        self.equations_of = {self.equations.liouville: self.equations}
        self.slow_modes: SlowModes | None = None
        liouville, scales = self.equations.liouville, task.scales
        self.closure = controls.closure_class(liouville, baths.modes, scales.centre, scales.width, held.costs)
        self._rates: Array | float | None = None if self.closure.is_literal else 0.0  # None ends the search
        self._were_slow = held.n_slow
        pairs = partial(hartree_pairs, self.equations, self.closure.baths)
        first = self.closure.hierarchy(self.closure.first, pairs)
        self.is_half_filled = self._suits_half_filling(first)
        self.least_budget = controls.tier or (held.budget if self.closure.costs is held.costs else 0)
        if controls.tier is None:
            return first
        last = self.forecast(self.closure.hierarchy(controls.tier))
        if obstacle := task.memory.shortage(last.memory) or last.obstacle:
            question = task.question
            what = "Tier" if isinstance(question, Green) else f"{question.name.capitalize()} at tier"
            raise MemoryError(f"{what} {controls.tier} {obstacle} {last.remedy}")
        return self.closure.hierarchy(controls.tier if controls.all_fixed else max(1, controls.tier - 2))

    def _hierarchy(self, budget: int, pairs: Callable[[], list[Array] | None]) -> Hierarchy:
        """The next one. Its phonons have more states too, so that one comparison shows both errors."""
        if self.task.problem.phonons:
            equations = Equations(self.task, self.equations.baths, len(self.equations_of))
            self.equations_of[equations.liouville], self.closure.liouville = equations, equations.liouville
        return self.closure.hierarchy(budget, pairs)

    def _suits_half_filling(self, first: Hierarchy) -> bool:
        """Only the general equations can hold a slow population."""
        if self.closure.is_literal or not half_filling.applies(self.equations, list(self.closure.baths)):
            return False
        rate = half_filling.Stationary(self.equations, first, lambda: 0).relaxation_rate()
        return not is_slow(rate, self._were_slow)

    def forecast(self, resolution: Hierarchy) -> Forecast:
        held = len(self.slow_modes.held) if self.slow_modes else 0
        return cost.forecast(self.equations_of[resolution.liouville], resolution, held, self.is_half_filled)

    def seconds_to_converge(self, first: Hierarchy) -> float:
        """The depth that an accuracy needs grows with the number of modes beyond two orbitals."""
        n_modes, budget = self.task.problem.n_modes, self.closure.after(self.closure.after(first.budget))
        if n_modes > _MOST_COMPETITIVE:
            return np.inf
        needed = -_DEPTH * np.log(self.task.controls.accuracy) * max(1, n_modes / 4)
        while budget < needed and not self.closure.is_complete(budget):
            budget = self.closure.after(budget)
        return 3 * self.forecast(self.closure.hierarchy(budget)).seconds

    def spare(self, hierarchy: Hierarchy) -> float:
        """The bytes that a solve with this hierarchy leaves free on each process."""
        return self.task.memory.limit - self.forecast(hierarchy).memory

    def solve(self, resolution: Hierarchy, coarser: State | None) -> State:
        equations, accuracy = self.equations_of[resolution.liouville], self.equations.baths.accuracy
        spare = cache(partial(self.spare, resolution))
        if not self.task.question.is_stationary:
            return HierarchyState(self, resolution, None)
        if self.is_half_filled:
            found = half_filling.Stationary(equations, resolution, spare)
            found.solve(max(accuracy * _RESIDUAL, 1e-13))
            return HalfFilledState(self, resolution, found)
        broadening = self.task.scales.broadening
        solver = StationarySolver(
            equations.hamiltonian, broadening, equations.decay, spare, self.task.problem.beta
        )
        if self._rates is not None:
            began = clock()
            self.slow_modes = SlowModes.find(equations, resolution, solver, self._were_slow, self._rates)
            self._rates = self.slow_modes.unconfirmed if self.slow_modes else None
            self.setup_seconds += clock() - began
        space = equations.space(resolution)
        # Where it is not known which populations are slow, a small residual matters more.
        tolerance = max(accuracy * (1e-7 if self.slow_modes is None else _RESIDUAL), 1e-13)
        if self.slow_modes and self.slow_modes.held:
            return HierarchyState(
                self, resolution, *self.slow_modes.state(equations, space, tolerance, solver)
            )
        tolerance = _FIXED_RESIDUAL if self.task.controls.all_fixed else tolerance
        return HierarchyState(self, resolution, solver.state(space, tolerance))

    def finer(self, resolution: Hierarchy, state: State) -> Hierarchy | None:
        assert isinstance(state, HierarchyState)
        tier = self.task.controls.tier
        if resolution.budget == tier or (tier is None and state.is_complete):
            return None
        return self._hierarchy(self.closure.after(resolution.budget), state.usable_pairs)


class HierarchyState(State):
    """`auxiliaries` is None for an evolution that starts from another state than the stationary one."""

    def __init__(
        self,
        engine: SparseHierarchy,
        hierarchy: Hierarchy,
        auxiliaries: Auxiliaries | None,
        variance: float = 0,
    ) -> None:
        """`variance` is the thermal one of the slow populations."""
        task, slow_modes = engine.equations.task, engine.slow_modes
        controls = task.controls
        self.equations, self.closure = engine.equations_of[hierarchy.liouville], engine.closure
        self.baths = self.equations.baths
        self.hierarchy, self.auxiliaries = hierarchy, auxiliaries
        self._runs: dict[int, RowRun] = {}
        self._spare = partial(engine.spare, hierarchy)
        self.tier = controls.tier if controls.tier and controls.all_fixed else hierarchy.tier
        self.may_stop = hierarchy.budget >= engine.least_budget
        self.n_slow = len(slow_modes.transitions) if slow_modes else 0
        # Without interaction, tier 2 gives G, the currents and ⟨c†c⟩, and Wick's theorem the rest.
        is_green = isinstance(task.question, Green)
        is_free = is_green and task.problem.is_free and hierarchy.tier > 1
        self.is_complete = self.closure.is_complete(hierarchy.budget) and not task.problem.phonons
        self.is_exact = is_free or self.is_complete
        if is_green:  # functions that resolve time or frequency converge more slowly
            self.gain = self.closure.gain
        if auxiliaries is None:
            return
        self._note(auxiliaries.space.unknowns, auxiliaries.shortfall)
        self.remark = f" on {ranks} ranks" if (ranks := auxiliaries.space.processes.size) > 1 else ""
        if slow_modes and slow_modes.held:  # where little damps the impurity, as in a gap, there are plateaus
            self.gain = State.gain
        if slow_modes:
            self.sensitivity = slow_modes.sensitivity(task.scales, variance, self.baths)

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
        task, fock, rho = self.equations.task, self.equations.fock.electrons, self._stationary.density_matrix
        if task.problem.is_free and not task.controls.all_fixed:
            rho = fock.gaussian_state(fock.density(rho))
        whole = np.zeros((2**fock.n_modes,) * 2, complex)
        whole[np.ix_(fock.states, fock.states)] = rho
        return whole

    def currents(self) -> dict[str, float]:
        """In equilibrium none flows, whatever the errors of the fits suggest."""
        is_biased = self.equations.task.scales.bias > 0
        of_baths = self._stationary.currents() if is_biased else np.zeros(len(self.baths.modes))
        leads = dict.fromkeys(name for shares in self.baths.shares for name in shares)
        return {name: float(self.baths.share_of(name) @ of_baths) for name in leads}

    def _row(self, mode: int, z: Array, tolerance: float, is_rough: bool) -> GreenRow:
        """The mode's row, converged at `z`. In a small hierarchy the run is kept, to be taken further."""
        run = self._runs.pop(mode, None) or self._new_run(mode)  # if it is interrupted, it cannot go on
        row = run.converged(z, tolerance, is_rough)
        if self.unknowns < cost.KEPT:
            self._runs[mode] = run
        return row

    def _new_run(self, mode: int) -> RowRun:
        equations = self.equations
        run = RowRun.of(self._stationary, equations.hamiltonian, equations.row(mode), equations.stride)
        return replace(run, is_free=equations.task.problem.is_free)

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> KrylovGreen:
        equations, row = self.equations, partial(self._row, z=z, tolerance=tolerance, is_rough=is_rough)
        return green_function(equations, equations.map(self._stationary.space, row, equations.solved_rows))

    def answer(self) -> tuple[Array, float]:
        equations, question = self.equations, self.equations.task.question
        state = self.auxiliaries and self.auxiliaries.unfolded()
        if isinstance(question, Protocol):
            space = state.space if state else Space(self.hierarchy)
            return dynamics.evolve(equations, space, state, question), 0.0
        assert state is not None
        if isinstance(question, TwoTime):
            return dynamics.two_time(equations, state, question, self._spare())
        assert isinstance(question, Admittance)
        return dynamics.admittance(equations, state, question, self._spare())

    def held(self) -> Depth:
        return Depth(self.closure.costs, self.hierarchy.budget, self.n_slow)


class HalfFilledState(HierarchyState):
    """It has no `auxiliaries`, and serves for G alone."""

    def __init__(self, engine: SparseHierarchy, hierarchy: Hierarchy, state: half_filling.Stationary) -> None:
        super().__init__(engine, hierarchy, None)
        self._state = state
        self._note(state.unknowns, state.shortfall)

    def pair_averages(self) -> list[Array]:
        return self._state.pair_averages()

    def density_matrix(self) -> Array:
        if not self._state.trace:
            raise Unstable(_UNSOLVED)
        return self._state.density_matrix

    def _new_run(self, mode: int) -> RowRun:
        return self._state.row_run()

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> KrylovGreen:
        """G(−z*) = −G(z)*, so half of the points suffice."""
        row = self._row(0, z[z.real >= 0], tolerance, is_rough)
        return KrylovGreen([row], np.zeros(2, int), np.array([[0, 1], [1, 0]]))

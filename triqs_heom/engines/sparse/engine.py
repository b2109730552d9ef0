"""The sequence of hierarchies for one task."""

from functools import cache, partial

import numpy as np

from ...model import Green
from ...runtime.deadline import clock
from ..baths import Baths
from ..hierarchy import Hierarchy
from ..protocol import Engine, Forecast, State, Unsuitable
from ..task import Task
from . import cost, half_filling
from .equations import Equations
from .slow_modes import SlowModes, is_slow
from .states import Depth, HalfFilledState, HierarchyState
from .stationary import StationarySolver

_RESIDUAL = 1e-3  # of the stationary state, over the accuracy
_FIXED_RESIDUAL = 1e-11  # the residual when one given hierarchy is solved
_DEPTH = 7.5  # the budget of the default closure for a factor e in accuracy, as found with two orbitals
_MOST_COMPETITIVE = 6  # modes; beyond them the forecast alone takes seconds, and the solve hours


class SparseHierarchy(Engine):
    """A resolution is a `Hierarchy` from the closure."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if not task.problem.reservoirs:
            raise Unsuitable("modes that have no bath")
        what = f"A hierarchy for {task.problem.n_modes} modes"
        if task.controls.tier is not None:
            self.finest = f"tier={task.controls.tier} was asked for. Raise it, or leave it open."
        task.memory.require(
            cost.table_memory(task.problem), what, "Allow more memory, or use fewer orbitals."
        )

    def start(self, baths: Baths, held: Depth | None) -> Hierarchy:
        task, controls, held = self.task, self.task.controls, held or Depth([], 0, 0)
        self.equations = Equations(task, baths)
        self.slow_modes: SlowModes | None = None
        self.closure = controls.closure_class(
            self.equations.liouville, baths.modes, task.scales.centre, task.scales.width, held.costs
        )
        self.is_searched, self._were_slow = self.closure.is_literal, held.n_slow
        self.is_half_filled = self._suits_half_filling()
        self.least_budget = controls.tier or (held.budget if self.closure.costs is held.costs else 0)
        if controls.tier is None:
            return self.closure.hierarchy(self.closure.first)
        last = self.forecast(self.closure.hierarchy(controls.tier))
        if obstacle := task.memory.shortage(last.memory) or last.obstacle:
            what = (
                "Tier" if isinstance(task.question, Green) else f"{task.question.name.capitalize()} at tier"
            )
            raise MemoryError(f"{what} {controls.tier} {obstacle} {last.remedy}")
        return self.closure.hierarchy(controls.tier if controls.all_fixed else max(1, controls.tier - 2))

    def _suits_half_filling(self) -> bool:
        """Only the general equations can hold a slow population."""
        if self.closure.is_literal or not half_filling.applies(self.equations, list(self.closure.baths)):
            return False
        first = half_filling.Stationary(self.equations, self.closure.hierarchy(self.closure.first), lambda: 0)
        return not is_slow(first.relaxation_rate(), self._were_slow)

    def forecast(self, resolution: Hierarchy) -> Forecast:
        held = len(self.slow_modes.held) if self.slow_modes else 0
        return cost.forecast(self.equations, resolution, held, self.is_half_filled)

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
        equations, accuracy = self.equations, self.equations.baths.accuracy
        spare = cache(partial(self.spare, resolution))
        if not self.task.question.is_stationary:
            return HierarchyState(self, resolution, None)
        if self.is_half_filled:
            found = half_filling.Stationary(equations, resolution, spare)
            found.solve(max(accuracy * _RESIDUAL, 1e-13))
            return HalfFilledState(self, resolution, found)
        broadening = self.task.scales.broadening
        solver = StationarySolver(equations.hamiltonian, broadening, equations.anisotropy, spare)
        if not self.is_searched:
            began = clock()
            self.slow_modes = SlowModes.find(equations, resolution, solver, self._were_slow)
            self.is_searched = True
            self.setup_seconds += clock() - began
        space = equations.space(resolution)
        # Where it is not known which populations are slow, a small residual matters more.
        tolerance = max(accuracy * (1e-7 if self.slow_modes is None else _RESIDUAL), 1e-13)
        if self.slow_modes and self.slow_modes.held:
            state = self.slow_modes.state(equations, space, tolerance, solver)
            return HierarchyState(self, resolution, state)
        tolerance = _FIXED_RESIDUAL if self.task.controls.all_fixed else tolerance
        return HierarchyState(self, resolution, solver.state(space, tolerance))

    def finer(self, resolution: Hierarchy, state: State) -> Hierarchy | None:
        assert isinstance(state, HierarchyState)
        tier = self.task.controls.tier
        if resolution.budget == tier or (tier is None and self.closure.is_complete(resolution.budget)):
            return None
        return self.closure.hierarchy(self.closure.after(resolution.budget), state.usable_pairs)

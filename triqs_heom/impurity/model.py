"""One problem, ready to be solved at any truncation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..atom import Charges, LiouvilleSpace
from ..atom.permutations import equivalent_modes
from ..hierarchy import ALONE, Hierarchy, Processes, Space, Symmetry, predict_size, symmetry_of
from ..response import lanczos, stationary
from ..response.green import GreenRow, KrylovGreen, RowRun
from ..response.stationary import State
from .baths import Baths
from .budget import Budget
from .controls import Controls
from .problem import Problem
from .scales import Scales
from .slow_modes import SlowModes
from .team import Item, Value

_OVERHEAD = 12e6  # bytes, for what does not grow with the hierarchy
CHEAP = 3e4  # unknowns up to which Krylov runs are kept, and polish beyond the accuracy is affordable
_LEAST_LABELS = 1000  # for each process; all of them solve a smaller hierarchy whole
_GHOSTS = 3.5  # the memory for what other processes hold, in vectors for each generator


def liouville_memory(problem: Problem) -> float:
    """Bytes for the tables over all elements of an operator."""
    slots = 2 * sum(len(reservoir.modes) for reservoir in problem.reservoirs)
    return (200.0 + 16 * slots + 20 * problem.n_modes) * 4.0**problem.n_modes


@dataclass(eq=False)
class Model:
    problem: Problem
    scales: Scales
    baths: Baths
    controls: Controls
    budget: Budget

    def __post_init__(self) -> None:
        problem = self.problem
        self.fock = problem.fock_space()
        self.hamiltonian = self.fock.matrix(problem.hamiltonian)
        self.interaction = self.fock.matrix(problem.interaction)
        mixed = [bath.orbitals for bath in self.baths.modes]
        self.charges = Charges.find(problem.n_modes, [problem.hamiltonian, problem.interaction], mixed)
        self.liouville = LiouvilleSpace(self.fock, self.charges)
        # Without interaction, G and the one-particle density matrix are exact at tier 2.
        quadratic = all(len(monomial) <= 2 for monomial in problem.interaction)
        self.is_free = quadratic and not problem.is_restricted
        self.slow_modes: SlowModes | None = None
        self.relaxes_quickly = False
        # Currents count relative to the largest, but not to one that a tiny bias drives.
        scales = self.scales
        self.least_current = (
            0.01 * scales.broadening * max(scales.bias, scales.temperature / 10) / scales.width
        )
        indices = np.unique(np.round(1.5 ** np.arange(-2, 14)))
        self.matsubara = 1j * np.pi / problem.beta * (2 * indices + 1)

    @cached_property
    def real_frequencies(self) -> Array:
        """The user's mesh, and a grid on which `evaluate` is good wherever the impurity has weight."""
        low, high = self.scales.window
        step = self.scales.temperature / 4
        reach = np.arcsinh(2 * (high - low) / step)
        near = self.scales.centre + step * np.sinh(np.linspace(-reach, reach, 201))
        mesh = self.controls.frequencies
        inside = mesh[(mesh >= low) & (mesh <= high)]
        return np.unique([*np.linspace(low, high, 300), *near, *inside[:: 1 + len(inside) // 600]])

    @cached_property
    def equivalent_modes(self) -> list[tuple[int, tuple[int, ...]]]:
        z = self.scales.centre + 1j * np.pi * self.scales.temperature * 3.0 ** np.arange(6)
        z = np.append(z, z[:, None] + np.array(self.scales.window) / 2)
        marks = np.zeros((2 * len(z), *self.problem.levels.shape), complex)
        for bath in self.baths.modes:
            rows, columns = np.ix_(bath.orbitals, bath.orbitals)
            marks[:, rows, columns] += np.concatenate(bath.propagators(z))
        if self.problem.excluded:
            excluded = np.zeros((1, *marks.shape[1:]))
            for group in self.problem.excluded:
                excluded[0][np.ix_(group, group)] += abs(marks).max()
            marks = np.concatenate([marks, excluded])
        return equivalent_modes([self.problem.hamiltonian, self.problem.interaction], marks)

    def _processes(self, hierarchy: Hierarchy) -> Processes:
        processes = self.controls.processes
        return processes if hierarchy.n_labels >= _LEAST_LABELS * processes.size else ALONE

    def _symmetry(self, hierarchy: Hierarchy) -> Symmetry:
        exchanges = [permutation for _, permutation in self.equivalent_modes]
        return symmetry_of(hierarchy, exchanges, self._processes(hierarchy).has_real_solver)

    def space(self, hierarchy: Hierarchy) -> Space:
        """That of the stationary state."""
        return Space(hierarchy, None, self._processes(hierarchy), self._symmetry(hierarchy))

    def map(self, space: Space, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """The ranks share out the items, unless they share the space and so must all work on each."""
        if space.processes.size > 1:
            return [function(item) for item in items]
        return self.controls.team.map(function, items)

    def memory(self, hierarchy: Hierarchy) -> tuple[float, float]:
        """The predicted bytes on each process, and the unknowns, of a solve with this hierarchy."""
        size = predict_size(hierarchy, 2 * self.hamiltonian.nnz / self.fock.size)
        n_processes, order = self._processes(hierarchy).size, self._symmetry(hierarchy).order
        ghosts = _GHOSTS * np.log2(n_processes)
        whole, folded = size.divided(n_processes), size.divided(n_processes * order**0.95)
        needed = folded.memory(stationary.VECTORS + 1.5 + ghosts, 1)
        run = whole.memory(lanczos.VECTORS + 1 + ghosts, 2 if n_processes == 1 else 1)
        states = 2 * folded.memory(1, 0)  # of the last two levels
        if self.controls.spectra:
            block = np.unique(self.charges.of_mode, axis=0, return_counts=True)[1].max()
            row = run + whole.vectors(2 * block + 0.5)
            kept = 2 * len({first for first, _ in self.equivalent_modes}) * min(1, CHEAP / size.unknowns)
            needed = max(needed, row + states) + kept * row / 2
        if self.slow_modes is not None:
            held = len(self.slow_modes.held)
            needed = max(needed, run + states + whole.vectors(held + 1.5)) + folded.vectors(held)
        return 1.1 * needed + liouville_memory(self.problem) + _OVERHEAD, size.unknowns

    def overflow(self, hierarchy: Hierarchy) -> str:
        """See `Size.overflow`."""
        size = predict_size(hierarchy, 2 * self.hamiltonian.nnz / self.fock.size)
        if not self.controls.spectra and self.slow_modes is None:
            size = size.divided(self._symmetry(hierarchy).order ** 0.95)
        return size.overflow(self._processes(hierarchy))

    def spare(self, hierarchy: Hierarchy) -> float:
        """The bytes that a solve with this hierarchy leaves free on each process."""
        return self.budget.memory - self.memory(hierarchy)[0]

    def state(self, hierarchy: Hierarchy, may_give_up: bool) -> State:
        """The stationary state; where slow modes are not held, a small residual matters more."""
        space, accuracy = self.space(hierarchy), self.controls.accuracy
        interrupt = self.budget.check_time if may_give_up else lambda: None
        spare = partial(self.spare, hierarchy)
        if self.slow_modes is not None:
            return self.slow_modes.state(self, space, 1e-3 * accuracy, interrupt, spare)
        tolerance = 1e-11 if self.controls.all_fixed else accuracy * (1e-3 if self.relaxes_quickly else 1e-7)
        return stationary.stationary_state(
            space, self.hamiltonian, self.scales.broadening, max(tolerance, 1e-13), interrupt, spare
        )

    def find_slow_modes(self, hierarchy: Hierarchy) -> None:
        """Decide, on a small hierarchy, which populations `state` fixes by detailed balance."""
        found = SlowModes.find(self, hierarchy)
        self.relaxes_quickly = found is not None and not found.transitions
        self.slow_modes = found if found and found.transitions else None

    def currents(self, state: State) -> dict[str, float]:
        """The current from each lead. In equilibrium none flows, whatever the errors of the fits suggest."""
        return self.baths.currents(state.currents() * (self.scales.bias > 0))

    def green(self, state: State, points: Array, tolerance: float, runs: dict[int, RowRun]) -> KrylovGreen:
        """G of the state, converged at `points`. `runs` keeps the state's small Krylov runs for next time."""
        firsts, permutations = zip(*self.equivalent_modes, strict=True)
        distinct, row_of_mode = np.unique(firsts, return_inverse=True)

        def row(mode: int) -> GreenRow:
            run = runs.get(mode) or RowRun(state, self.hamiltonian, self.interaction, mode)
            if state.space.unknowns < CHEAP:
                runs[mode] = run
            return run.converged(points, tolerance, self.budget.out_of_time_here, self.is_free)

        return KrylovGreen(self.map(state.space, row, distinct.tolist()), row_of_mode, np.array(permutations))

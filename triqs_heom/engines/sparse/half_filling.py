"""The stationary state and G of one orbital with particle-hole symmetry and equal spins; see `majorana`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...bath.modes import BathModes
from ...model import ONE_ORBITAL, Green
from ...numerics.arrays import Array
from ...numerics.lanczos import Lanczos, Steps
from .. import majorana
from ..hierarchy import Hierarchy
from ..hierarchy.gauss_seidel import GaussSeidel
from ..hierarchy.kernel import Matrix
from .equations import Equations
from .green import RowRun
from .stationary import damping_of, pumped_solutions

_REMEMBERED = 5e4  # unknowns, up to which the tables of a truncation are kept for the next solve
_DETOUR = 1e-3  # by which the start is moved after a near-breakdown


def applies(equations: Equations, baths: list[BathModes]) -> bool:
    """Whether the task is G in such an impurity, on one process, with these modes of its baths."""
    task = equations.task
    return (
        isinstance(task.question, Green)
        and task.problem.n_modes == ONE_ORBITAL
        and not task.problem.phonons
        and task.controls.processes.size == 1
        and [bath.orbitals for bath in baths] == [(0,), (1,)]
        and [first for first, _ in equations.equivalent_modes] == [0, 0]
        and equations.baths.mirror(task) is not None
        and majorana.takes(baths[0])
    )


def truncation(hierarchy: Hierarchy) -> tuple[int, ...]:
    """The budget, and the costs of the bath's modes."""
    return hierarchy.budget, *hierarchy.costs[hierarchy.indices(0, -1)].tolist()


class Stationary:
    """The equations in one hierarchy, and their state once solved. `spare` is as in `StationarySolver`."""

    def __init__(self, equations: Equations, hierarchy: Hierarchy, spare: Callable[[], float]) -> None:
        self._task, self._bath, self._spare = equations.task, hierarchy.baths[0], spare
        self._stride = max(equations.stride, 8)  # steps are cheaper than checks
        self._repulsion = float(equations.hamiltonian.diagonal().real @ [1, -1, -1, 1])
        self.unknowns = majorana.unknowns(*(cut := truncation(hierarchy)))
        tables = majorana.remembered if self.unknowns < _REMEMBERED else majorana.Majoranas.of
        self._tables = tables(*cut)
        self._pairs = -hierarchy.pairs[np.ix_(hierarchy.indices(0, -1), hierarchy.indices(0, 1))].imag
        self._coefficients = majorana.coefficients(self._bath, self._pairs)

    def solve(self, tolerance: float) -> None:
        self._vector, self.shortfall = self._pumped(np.real, 1, tolerance)
        self.trace = self._vector[-1].real
        self._vector /= self.trace or 1

    def _matrix(self, orbits: majorana.Orbits) -> Matrix:
        diagonal = orbits.summed(self._bath.energy.imag.diagonal()) + orbits.interaction(self._repulsion)
        return orbits.matrix(self._coefficients, diagonal)

    def _pumped(self, held: Callable[[Array], Array], goal: complex, tolerance: float) -> tuple[Array, float]:
        """The state whose `held` part of the top operator is pumped towards `goal`, and its shortfall."""
        orbits, broadening = self._tables.stationary, self._task.scales.broadening
        sweeps = partial(GaussSeidel, self._matrix(orbits), orbits.segments, slice(orbits.size - 1, None))
        damping = -1j * damping_of(self._bath.energy, orbits.summed, ONE_ORBITAL, broadening)  # as d/dt = −i𝓛

        def relaxed(caution: float) -> GaussSeidel:
            return sweeps(caution * damping, lambda top: -broadening * held(top))

        return pumped_solutions(relaxed, [np.array([-broadening * goal])], tolerance, self._spare)[0]

    def relaxation_rate(self) -> float:
        """That of the double occupancy, over the broadening. Symmetry fixes all other populations."""
        vector, shortfall = self._pumped(np.asarray, 1j, 1e-3)
        return 0.0 if shortfall else float(abs(1 / vector[-1].imag - 1))

    @property
    def density_matrix(self) -> Array:
        return np.diag(1 + self._vector[-1].imag * np.array([1, -1, -1, 1])).astype(complex) / 4

    def pair_averages(self) -> list[Array]:
        return [1j * (self._pairs + self._tables.pairs(self._vector))] * 2

    def row_run(self) -> RowRun:
        """G is that of Γ₀/√2. The source of F follows from the commutator of U's term with that of G."""
        tables, orbits = self._tables, self._tables.response
        source, probe = tables.created(self._vector), np.zeros(orbits.size, complex)
        probe[-1] = 1
        of_f = orbits.interaction(self._repulsion) * source
        of_f -= tables.created(tables.stationary.interaction(self._repulsion) * self._vector)
        matrix, level = self._matrix(orbits), self._task.problem.levels[0, 0].real

        def steps(admixture: float) -> Steps:
            """The opposite space starts from G's source, with so much of F's."""
            run = majorana.RealSteps(matrix, orbits.multiplicity, probe, source + admixture * of_f, of_f)

            def rows(count: int) -> Array:
                new = run(count)
                new[:, 3] += 1j * admixture * new[:, 4]
                new[:, 4] -= level * new[:, 3]  # the commutator has all of H, and F only the interaction
                return new

            return rows

        detour = partial(steps, _DETOUR / self._task.scales.width)
        return RowRun(np.zeros(1, int), Lanczos(steps(0.0), self._stride, detour), self._task.problem.is_free)

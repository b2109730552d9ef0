"""The stationary state and G of one orbital with particle-hole symmetry and equal spins; see `majorana`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...hierarchy import BathModes, Hierarchy, Size, majorana
from ...hierarchy.relaxation import Sweeps
from ...hierarchy.real_lanczos import RealSteps
from ...numerics.lanczos import Lanczos
from ...problem import ONE_ORBITAL, Green
from .equations import Equations
from .green import RowRun
from .stationary import damping_of, pumped_solutions

_ROUND_OFF = 1e-9  # a relative asymmetry up to which the input is taken to mean none
_REMEMBERED = 1e5  # unknowns, up to which the tables of a truncation are kept for the next solve


@dataclass(frozen=True)
class HalfFilling:
    """What there is to know of such an impurity beside its bath."""

    repulsion: float
    level: float  # the part of the Hamiltonian that is not in Σ
    broadening: float

    @classmethod
    def of(cls, equations: Equations, baths: list[BathModes]) -> "HalfFilling | None":
        """None unless the task is G in such an impurity, and its balanced `baths` are real."""
        task, problem = equations.task, equations.task.problem
        is_plain = problem.n_modes == ONE_ORBITAL and problem.equilibrium and not problem.is_restricted
        if not (is_plain and isinstance(task.question, Green) and task.controls.processes.size == 1):
            return None
        if [bath.orbitals for bath in baths] != [(0,), (1,)] or len(baths[0].energy) > majorana.MOST_MODES:
            return None
        up, down = (
            np.block([[x.energy, x.greater, x.lesser], [x.coupling, np.zeros((1, 2))]]) for x in baths
        )
        bath, hamiltonian, levels = baths[0], equations.hamiltonian.toarray(), problem.levels
        empty, single = hamiltonian.diagonal()[:2].real
        energies = hamiltonian - np.diag([empty, single, single, empty]), levels - levels[0, 0] * np.eye(2)
        odd = bath.energy.real, bath.coupling.imag, bath.greater - bath.lesser.conj()
        weights = np.sqrt(bath.importance / bath.importance[0])  # round-off is larger in the feeble modes
        asymmetry = max(abs(x).max() for x in (*energies, weights[:, None] * odd[0] * weights))
        if up.shape != down.shape or not np.allclose(up, down, _ROUND_OFF, 0):
            return None
        width = task.scales.width
        if max(asymmetry / width, *(abs(x).max() / width**0.5 for x in odd[1:])) > _ROUND_OFF:
            return None
        return cls(2 * (empty - single), levels[0, 0].real, task.scales.broadening)


def _truncation(hierarchy: Hierarchy) -> tuple[int, ...]:
    """The budget, and the costs of the bath's modes."""
    return hierarchy.budget, *hierarchy.costs[hierarchy.indices(0, -1)].tolist()


def size_of(hierarchy: Hierarchy) -> Size:
    """That of the same hierarchy in a `Space`, with typical numbers of operators and couplings."""
    unknowns = majorana.unknowns(*_truncation(hierarchy))
    return Size(0, unknowns / 2, unknowns, 5 * hierarchy.tier * unknowns)


class MajoranaState:
    """`rate` is that at which the double occupancy relaxes, over the broadening, if it was asked for."""

    def __init__(
        self,
        impurity: HalfFilling,
        hierarchy: Hierarchy,
        tolerance: float,
        spare: Callable[[], float],
        with_rate: bool,
    ) -> None:
        self._impurity, bath, truncation = impurity, hierarchy.baths[0], _truncation(hierarchy)
        self.unknowns, self._rates = majorana.unknowns(*truncation), bath.energy.imag.diagonal()
        tables = majorana.remembered if self.unknowns < _REMEMBERED else majorana.Majoranas.of
        self._tables = tables(*truncation)
        orbits = self._tables.stationary
        self._pairs = np.zeros(bath.energy.shape)
        if hierarchy.pairs is not None:
            self._pairs = -hierarchy.pairs[np.ix_(hierarchy.indices(0, -1), hierarchy.indices(0, 1))].imag
        self._values = majorana.coefficients(bath, self._pairs)
        matrix, pump = self._matrix(orbits), -impurity.broadening

        def relaxed(caution: float) -> Sweeps:
            damping = -1j * caution * damping_of(bath.energy, orbits.summed, ONE_ORBITAL, impurity.broadening)
            return Sweeps(matrix, orbits.segments, slice(orbits.size - 1, None), damping, on_top)

        def on_top(x: Array) -> Array:
            return pump * x.real

        ((self._vector, self.shortfall),) = pumped_solutions(relaxed, [np.array([pump])], tolerance, spare)
        self.trace = self._vector[-1].real
        self._vector /= self.trace or 1
        self.rate = np.inf
        if with_rate:  # both amplitudes of the top operator are pumped, as in `held_states`

            def on_top(x: Array) -> Array:
                return pump * x

            ((x, _),) = pumped_solutions(relaxed, [np.array([1j * pump])], 1e-3, spare)
            self.rate = abs(1 / x[-1].imag - 1)

    def _matrix(self, orbits: majorana.Orbits) -> majorana.Matrix:
        diagonal = orbits.summed(self._rates) + orbits.interaction(self._impurity.repulsion)
        return orbits.matrix(self._values, diagonal)

    @property
    def density_matrix(self) -> Array:
        return np.diag(1 + self._vector[-1].imag * np.array([1, -1, -1, 1])).astype(complex) / 4

    def pair_averages(self) -> list[Array]:
        return [1j * (self._pairs + self._tables.pairs(self._vector))] * 2

    def row_run(self) -> RowRun:
        """G is that of Γ₀/√2. The source of F is the commutator of the interaction's term with that of G."""
        tables, impurity, state = self._tables, self._impurity, self._vector
        orbits, repulsion = tables.response, impurity.repulsion
        source, probe = tables.created(state), np.zeros(orbits.size, complex)
        of_f = orbits.interaction(repulsion) * source
        of_f -= tables.created(tables.stationary.interaction(repulsion) * state)
        probe[-1] = 1
        steps = RealSteps(self._matrix(orbits), orbits.multiplicity, probe, source, of_f)

        def with_level(count: int) -> Array:
            rows = steps(count)
            rows[:, 4] -= impurity.level * rows[:, 3]
            return rows

        return RowRun(np.zeros(1, int), Lanczos(with_level, steps.stride))

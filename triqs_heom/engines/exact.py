"""Exact diagonalization, where there is no bath or one of a few sharp levels."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import expit

from ..bath.modes import BathModes
from ..model import FockSpace, Protocol, TwoTime
from ..model.eigenstates import Eigenstates, LehmannGreen, lehmann_sum
from ..model.oscillators import FockWithPhonons
from ..model.polynomial import add, quadratic
from ..model.questions import WEIGHTS
from ..numerics import propagation
from ..numerics.arrays import COMPLEX_BYTES, ROUND_OFF, TINY, Array
from .baths import Baths
from .protocol import Engine, Forecast, State, Unsuitable
from .task import Task

_MOST_MODES = 12  # of impurity and bath together; beyond them the hierarchy is the cheaper
_TOLERANCE = 1e-10  # of a propagation


class ExactEngine(Engine):
    """Its one resolution is the closed system of the impurity and its bath sites."""

    expands_baths, is_exact = False, True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem, sites = task.problem, []
        if problem.reservoirs and (task.controls.tier or task.controls.n_poles):
            raise Unsuitable("tier or n_poles, which ask for a hierarchy")
        if problem.phonons and isinstance(task.question, Protocol):
            raise Unsuitable("an evolution with phonons")
        if problem.reservoirs and (problem.is_restricted or problem.equilibrium != (problem.beta, 0.0)):
            raise Unsuitable("a bath out of equilibrium or beside a restricted Fock space")
        for reservoir in problem.reservoirs:
            if (found := reservoir.hybridization.discrete_levels()) is None:
                raise Unsuitable("a bath that is not a few sharp levels, given on the imaginary axis")
            energies, hoppings = found
            back, filling = hoppings.conj().T, expit(-problem.beta * energies[:, None])
            energy, sources = np.diag(energies).astype(complex), (back * (1 - filling), back * filling)
            sites.append(BathModes(reservoir.modes, energy, hoppings, *sources, np.ones(len(energies))))
        error = max((r.hybridization.level_error() for r in problem.reservoirs), default=0.0)
        self.baths = Baths(sites, n_poles=max((len(bath.energy) for bath in sites), default=0), error=error)
        self.levels = block_diag(problem.levels, *(bath.energy for bath in sites))
        first, total = problem.n_modes, len(self.levels)
        self._oscillators = task.oscillators(np.inf) if problem.phonons else None
        copies = len(self._oscillators.energy) if self._oscillators else 1
        if sites and total + math.log2(copies) > _MOST_MODES:
            raise Unsuitable(
                f"{total} modes with the bath's levels, where {_MOST_MODES} is the most"
                + ", and fewer beside phonons" * bool(problem.phonons)
            )
        for bath in sites:
            own = tuple(range(first, first := first + len(bath.energy)))
            self.levels[np.ix_(bath.orbitals, own)] = bath.coupling
            self.levels[np.ix_(own, bath.orbitals)] = bath.coupling.conj().T
        self.memory = COMPLEX_BYTES * (
            4.0**problem.n_modes + 4 * (copies * math.comb(total, total // 2)) ** 2
        )
        self.require(0)

    def require(self, n_bytes: float) -> None:
        """Raise unless there is room for so many bytes beside the eigenstates."""
        what = f"Diagonalizing {len(self.levels)} modes"
        self.task.memory.require(self.memory + n_bytes, what, "Use fewer orbitals.")

    def start(self, baths: Baths, held: None) -> Eigenstates:
        problem = self.task.problem
        occupancy = None if problem.reservoirs else problem.occupancy
        fock = FockSpace(len(self.levels), occupancy, problem.excluded)
        fock = FockWithPhonons(fock, self._oscillators) if self._oscillators else fock
        return Eigenstates(fock, add(quadratic(self.levels), problem.interaction), problem.beta)

    def forecast(self, resolution: Eigenstates) -> Forecast:
        seconds = 1e-9 * sum(float(len(members)) ** 3 for members in resolution.sectors)
        size = f"a Fock space of {resolution.fock.size} states"
        return Forecast(size, seconds, self.memory, "Use fewer orbitals.")

    def solve(self, resolution: Eigenstates, coarser: State | None) -> State:
        return ClosedSystem(self, resolution)


class ClosedSystem(State):
    is_exact = True

    def __init__(self, engine: ExactEngine, states: Eigenstates) -> None:
        self._engine, self._states, self._problem = engine, states, engine.task.problem
        self.baths, self.unknowns = engine.baths, states.fock.size
        self.broadening = float(np.diff(engine.task.controls.frequencies).min())

    def density_matrix(self) -> Array:
        return self._states.density_matrix(self._problem.n_modes)

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> LehmannGreen:
        return self._states.green(self._problem.n_modes, self._problem.interaction, self._engine.require)

    def answer(self) -> tuple[Array, float]:
        question = self._engine.task.question
        if isinstance(question, TwoTime):
            return self._two_time(question), 0.0
        assert isinstance(question, Protocol)  # an admittance needs leads, which are never sharp levels
        return self._evolution(question), 0.0

    def _two_time(self, question: TwoTime) -> Array:
        """The commutator's lines have the shape of Van Vleck and Weisskopf: those of a system that relaxes at
        the rate `broadening`. So the value at z = 0 is the isothermal one, Curie terms included.
        """
        fock, beta, n = self._states.fock, self._problem.beta, len(question.operators)
        psi, identity = self._states.thermal_columns(), sparse.eye_array(fock.size, format="csr")
        matrices = map(fock.matrix, question.operators)
        lowering = [o - psi.conj().multiply(o @ psi).sum() * identity for o in matrices]
        energy, before, after, amplitudes = self._states.transitions(
            [sparse.csr_array(o.conj().T) for o in lowering],
            lambda count: self._engine.require(COMPLEX_BYTES * count * (n + 2) ** 2),
        )
        weight = np.dot(WEIGHTS[question.order], [before, after])
        gap = np.maximum(beta * abs(energy), TINY)
        static = beta * np.maximum(before, after) * -np.expm1(-gap) / gap

        def kernel(x: Array) -> Array:
            if question.points.are_times:
                return weight * np.exp(-1j * energy * x)
            pole = energy - 1j * self.broadening * (x.imag == 0)
            return (static * pole if question.order == "commutator" else weight) / (x - pole)

        return lehmann_sum(kernel, question.points.values, amplitudes.conj()[..., None] * amplitudes[:, None])

    def _evolution(self, protocol: Protocol) -> Array:
        """Schrödinger's equation for each populated state."""
        problem, fock = self._problem, self._states.fock
        n, n_sites = problem.n_modes, fock.n_modes - problem.n_modes
        if protocol.initial is None:
            columns = self._states.thermal_columns(ROUND_OFF)
        else:
            weights, vectors = np.linalg.eigh(problem.density_matrix(protocol.initial))
            columns = sparse.csr_array((vectors * np.sqrt(weights.clip(0)))[:, weights > ROUND_OFF])
            if n_sites:
                sites = Eigenstates(FockSpace(n_sites), quadratic(self._engine.levels[n:, n:]), problem.beta)
                columns = sparse.kron(sites.thermal_columns(ROUND_OFF), columns)
        needed = COMPLEX_BYTES * propagation.VECTORS * np.prod(columns.shape, dtype=float)
        what = f"The evolution of {fock.n_modes} modes"
        self._engine.task.memory.require(needed, what, "Give n_poles, to use the hierarchy.")
        static, drives = self._states.hamiltonian, [(fock.matrix(o), f) for o, f in protocol.drives]

        def derivative(t: float, x: Array) -> Array:
            x = x.reshape(columns.shape)
            return -1j * sum((signal(t) * (matrix @ x) for matrix, signal in drives), static @ x).ravel()

        start = columns.toarray().astype(complex).ravel()
        path = propagation.trajectory(derivative, start, protocol.times, _TOLERANCE, protocol.max_step)
        states = (x.reshape(2**n_sites, -1, columns.shape[1]) for x in path)
        return np.array([np.tensordot(x, x.conj(), ([0, 2], [0, 2])).ravel() for x in states])

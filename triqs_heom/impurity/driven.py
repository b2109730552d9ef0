"""The time evolution of one group of modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..atom import FockSpace, Polynomial
from ..atom.polynomial import add, quadratic
from ..hierarchy import Hierarchy, Space
from ..response import propagation
from ..response.evolution import DrivenHierarchy, Signal, current_probe
from ..response.lehmann import Eigenstates
from ..response.stationary import State
from .budget import Budget
from .exact import with_bath_sites
from .ladder import Answer, Group, Ladder, Needs
from .scales import Scales
from .stand_ins import StandIns

_SAMPLES = 2000  # of a signal, to find its size and its frequency
_EXACT_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Protocol:
    """H(t) = H + Σ f(t) · operator, and leads whose levels are all raised by V(t).

    At the first time the state is stationary, or that of the isolated baths times the density operator
    `initial`, which need not be normalized.
    """

    times: Array
    drives: Sequence[tuple[Polynomial, Signal]]
    voltages: dict[str, Signal]
    initial: Polynomial | None
    max_step: float

    def of(self, group: Group) -> "Protocol":
        """The part that acts on the group, to which `initial` is known to be confined if it touches it."""
        names = {reservoir.name for reservoir in group.problem.reservoirs}
        initial = self.initial
        if initial is not None and any(initial):
            own = group.own(initial)
            initial = {(): initial.get((), 0), **own} if own else {(): 1 + 0j}
        return replace(
            self,
            drives=[(group.own(o), f) for o, f in self.drives if group.own(o)],
            voltages={name: f for name, f in self.voltages.items() if name in names},
            initial=initial,
        )

    def _samples(self) -> Array:
        return np.union1d(self.times, np.linspace(self.times[0], self.times[-1], _SAMPLES))

    def strongest_voltages(self) -> dict[str, float]:
        """Those at the time when their sizes add up to most."""
        moments = ({name: signal(t) for name, signal in self.voltages.items()} for t in self._samples())
        return max(moments, key=lambda voltages: sum(map(abs, voltages.values())))

    def reach(self) -> tuple[float, float]:
        """The most by which a level is shifted, and the highest typical frequency of the signals."""
        t = self._samples()
        signals = [(_largest_shift(o), f) for o, f in self.drives] + [
            (1.0, f) for f in self.voltages.values()
        ]
        shift, frequency = 0.0, 0.0
        for size, signal in signals:
            values = np.array([signal(x) for x in t])
            shift += size * abs(values).max()
            if np.ptp(values):
                swing = np.diff(t) @ abs(values[1:] - values.mean())
                frequency = max(frequency, abs(np.diff(values)).sum() / swing)
        return shift, frequency


@dataclass(frozen=True, eq=False)
class History:
    """The density matrix on `fock` and the currents, at each time."""

    fock: FockSpace
    density_matrices: Array
    currents: dict[str, Array]


def _largest_shift(operator: Polynomial) -> float:
    modes = {mode for monomial in operator for _, mode in monomial}
    return max(sum(abs(x) for m, x in operator.items() if (True, mode) in m) for mode in modes)


def _density_matrix(fock: FockSpace, operator: Polynomial) -> Array:
    rho = fock.matrix(operator).toarray()
    values = np.linalg.eigvalsh(rho)
    if not values[-1] > 0 or values[0] < -1e-10 * values[-1]:
        raise ValueError(
            f"initial has eigenvalues from {values[0]:.3g} to {values[-1]:.3g} on the Fock space, so it is "
            "no density operator. Give a projector such as n('up', 0) * (1 - n('down', 0)), or a sum of such."
        )
    return rho / values.sum()


def evolve(group: Group, budget: Budget, protocol: Protocol) -> tuple[History, Answer]:
    """`protocol` is the group's own."""
    problem, times = group.problem, protocol.times
    fock = problem.fock_space()
    stored = 16.0 * len(times) * fock.size**2
    budget.require(stored, "The density matrix at all times", "Ask for fewer times.")
    rho = None if protocol.initial is None else _density_matrix(fock, protocol.initial)
    if closed := with_bath_sites(problem, group.controls, budget):
        return History(fock, _exactly(group, budget, protocol, *closed[:2], rho), {}), Answer(times)

    # A weak drive makes small currents, which the bath's own misfit must not swamp.
    (shift, frequency), scales = protocol.reach(), Scales.of(problem)
    strength = float(np.clip(shift / scales.width, 1e-3, 0.1)) if rho is None and shift else 0.1
    breaking = [operator for operator, _ in protocol.drives] + [protocol.initial] * (rho is not None)
    needs = Needs(1 / strength, shift + frequency, bool(protocol.voltages), breaking, rho is None)  # type: ignore[arg-type]
    least_current = 0.05 * strength * scales.broadening

    def error(stand_ins: StandIns) -> float:
        """Of the relaxation, and of the currents that would settle at the strongest voltages."""
        disturbance = min(shift / scales.width, 1) if rho is None else 1
        relaxation = disturbance * stand_ins.of_relaxation(times[-1] - times[0])
        voltages = protocol.strongest_voltages()
        is_biased = any(voltages.values()) or not problem.equilibrium
        return max(relaxation, stand_ins.of_currents(voltages, least_current) if is_biased else 0)

    ladder = Ladder(group, budget, replace(needs, misfit=error))
    leads = sorted({reservoir.name for reservoir in problem.reservoirs} - {""})
    drives = [(fock.matrix(operator), signal) for operator, signal in protocol.drives]
    voltages = [(ladder.shares(name), signal) for name, signal in protocol.voltages.items()]

    def measure(hierarchy: Hierarchy, state: State | None) -> Answer:
        space = state.space if state else Space(hierarchy)
        start = state.vector if state else space.embed(np.asarray(rho))
        meters = [current_probe(space, ladder.shares(name)) for name in leads]
        derivative = DrivenHierarchy(space, ladder.model.hamiltonian, drives, voltages)
        tolerance = ladder.tolerance * (1 if group.controls.all_fixed else strength) / 10
        values = np.empty((len(times), len(leads) + fock.size**2), complex)
        path = propagation.trajectory(derivative, start, times, tolerance, ladder.watch, protocol.max_step)
        for row, x in zip(values, path, strict=True):
            row[: len(leads)] = [(meter @ x).item() for meter in meters]
            row[len(leads) :] = space.operator(x).ravel()
        current = max(abs(values[:, : len(leads)]).max(initial=0), least_current)
        scale = np.repeat([current, 1.0], [len(leads), fock.size**2])
        return Answer(values, scale, ladder.leak * (times[-1] - times[0]))

    answer = ladder.climb("the evolution", measure, (propagation.VECTORS + len(voltages) + 2, 6 * stored))
    currents = dict(zip(leads, answer.values[:, : len(leads)].real.T, strict=True))
    return History(fock, answer.values[:, len(leads) :].reshape(-1, fock.size, fock.size), currents), answer


def _exactly(
    group: Group, budget: Budget, protocol: Protocol, fock: FockSpace, levels: Array, rho: Array | None
) -> Array:
    """Schrödinger's equation for each populated state of the impurity with its few bath sites."""
    problem = group.problem
    hamiltonian, n = add(quadratic(levels), problem.interaction), problem.n_modes
    if rho is None:
        columns = _thermal_columns(fock, hamiltonian, problem.beta)
    else:
        weights, vectors = np.linalg.eigh(rho)
        sites = _thermal_columns(FockSpace(len(levels) - n), quadratic(levels[n:, n:]), problem.beta)
        columns = sparse.kron(sites, (vectors * np.sqrt(weights.clip(0)))[:, weights > _NEGLIGIBLE])
    needed = 16.0 * propagation.VECTORS * np.prod(columns.shape, dtype=float)
    budget.require(needed, f"The evolution of {len(levels)} modes", "Give n_poles, to use the hierarchy.")
    static, drives = fock.matrix(hamiltonian), [(fock.matrix(o), f) for o, f in protocol.drives]

    def derivative(t: float, x: Array) -> Array:
        x = x.reshape(columns.shape)
        return -1j * sum((signal(t) * (matrix @ x) for matrix, signal in drives), static @ x).ravel()

    path = propagation.trajectory(
        derivative,
        columns.toarray().astype(complex).ravel(),
        protocol.times,
        _EXACT_TOLERANCE,
        lambda share: group.progress("the evolution", share),
        protocol.max_step,
    )
    states = (x.reshape(2 ** (len(levels) - n), -1, columns.shape[1]) for x in path)
    return np.array([np.tensordot(x, x.conj(), ([0, 2], [0, 2])) for x in states])


def _thermal_columns(fock: FockSpace, hamiltonian: Polynomial, beta: float) -> sparse.csr_array:
    """Ψ with ΨΨ† the thermal state."""
    if not fock.n_modes:
        return sparse.eye_array(1, format="csr")
    states = Eigenstates(fock, hamiltonian, beta)
    blocks = [(states.eigen[q][1] * np.sqrt(p))[:, p > _NEGLIGIBLE] for q, p in states.populations.items()]
    rows = np.argsort(np.concatenate(list(states.states.values())))
    return sparse.csr_array(sparse.block_diag(blocks))[rows]

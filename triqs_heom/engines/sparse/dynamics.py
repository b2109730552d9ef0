"""The hierarchy in time: its evolution under drives and voltages, and the two-time functions of its state.

Those are F(t) = probe · exp(−i𝓛t) · source, with F(z) = −i ∫ dt exp(izt) F(t) = probe · (z − 𝓛)⁻¹ · source.
Every route moves the probe (the Heisenberg picture), so one Krylov space or propagation serves all sources.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from ...bath.lorentzian import fermi_sum
from ...model import Admittance, Points, Protocol, TwoTime
from ...model.eigenstates import DENSE
from ...model.polynomial import is_charged
from ...model.questions import WEIGHTS, Order
from ...numerics import arnoldi, lanczos, propagation
from ...numerics.arrays import COMPLEX_BYTES, EPSILON, ROUND_OFF, Array
from ...runtime.deadline import check_deadline, is_late
from ..hierarchy import Generator, Space
from ..task import Task
from .equations import Equations
from .stationary import Auxiliaries

_LEAST_TAIL = 1e-5  # a bound on what a Fourier integral leaves out, which is usually far less
_MOST_SPARE = 5e8  # bytes for Arnoldi's method; more would only make the orthogonalization slow
_MOST_WATCHED = 600  # frequencies at which the Krylov space is checked
_SHORTEST_WINDOW, _LONGEST_WINDOW = 20, 600  # vectors that Arnoldi's method keeps
_MOST_STEPS = 30_000  # of a propagation that waits for the decay
_STRICTER = 100  # by this factor an answer's error can exceed that of one time step, or the residual


class AnchoredGenerator:
    """𝓛 and its transpose on one space, with the stationary state's eigenvalue moved to −i·broadening.

    That changes nothing for a source without trace, and keeps round-off from making a pole at z = 0.
    """

    def __init__(self, space: Space, equations: Equations) -> None:
        self._transposed = Generator(space, equations.hamiltonian, transposed=(True,))
        self._generator = cache(partial(Generator, space, equations.hamiltonian))
        damping = equations.task.scales.broadening
        self.largest_energy = float(abs(self._transposed.matrix[-1]).max()) + damping
        self._top, elements = space.locate()
        self._trace = (space.liouville.ket[elements] == space.liouville.bra[elements]).astype(complex)
        self._anchor = -1j * damping * self._trace / space.liouville.fock.size

    def _anchored(self, generator: Generator, x: Array, out: Array | None) -> Array:
        out = generator(x, out)
        out[self._top] += self._anchor * (self._trace @ x[self._top])
        return out

    def backward(self, x: Array, out: Array | None = None) -> Array:
        return self._anchored(self._transposed, x, out)

    def both(self, v: Array, w: Array, v_next: Array, w_next: Array) -> None:
        self._anchored(self._generator(), v, v_next)
        self.backward(w, w_next)


@dataclass(frozen=True, eq=False)
class Overlaps:
    """One probe with several sources. Each method gives (points, sources) values and a relative error."""

    generator: AnchoredGenerator
    probe: Array
    sources: list[Array]
    start: Array  # begins the opposite Krylov space. It must overlap with the probe, and is best a source

    def at(self, points: Points, weights: Array, task: Task, spare: float) -> tuple[Array, float]:
        if points.are_times:
            return self.in_time(points.values, task.tolerance / _STRICTER)
        if points.by_propagation:
            return self.by_propagation(points.values, max(task.tolerance, _LEAST_TAIL))
        return self.by_krylov_space(points.values, weights, task.tolerance, spare)

    def by_krylov_space(
        self, z: Array, weights: Array, tolerance: float, spare: float
    ) -> tuple[Array, float]:
        """F(z), converged in the norm max |weights · F|. `spare` bytes may be used for a second attempt."""
        watched = np.zeros(len(z), bool)
        watched[:: 1 + len(z) // _MOST_WATCHED] = True
        watched[np.argsort(abs(z))[: _MOST_WATCHED // 10]] = True
        watched &= weights > 0
        values: dict[int, Array] = {}

        def change(*models: lanczos.Resolvent) -> float:
            for model in models:
                if len(model.diagonal) not in values:
                    values[len(model.diagonal)] = weights[watched, None] * model(z[watched])[:, 1:]
            new, old = (values[len(model.diagonal)] for model in models)
            return float(abs(new - old).max() / (abs(new).max() or 1))

        d, vectors = self.generator, [self.start, *self.sources]
        model = lanczos.Lanczos.of(d.both, self.probe, vectors).converged(change, tolerance)
        error = _error(model, z[watched], d.largest_energy)
        room = min(spare / 2, _MOST_SPARE) / COMPLEX_BYTES
        window = int(min(room / (len(self.probe) + len(z) * len(vectors)), _LONGEST_WINDOW))
        if error > max(tolerance, 1e-7) and window >= _SHORTEST_WINDOW and not is_late():
            safe, left = arnoldi.minimal_residual(
                d.backward, self.probe, self.sources, z, weights, tolerance / _STRICTER, window
            )
            if _STRICTER * left < error:
                return safe, _STRICTER * left
        return model(z)[:, 1:], error

    def in_time(self, times: Array, tolerance: float) -> tuple[Array, float]:
        """F(t) at increasing times from 0 on."""
        backward = self.generator.backward
        path = propagation.trajectory(lambda t, w: -1j * backward(w), self.probe, times, tolerance)
        return np.array([[w @ source for source in self.sources] for w in path]), 0.0

    def by_propagation(self, z: Array, tolerance: float) -> tuple[Array, float]:
        """F(z) as a Fourier integral, which the integrator carries along until the probe has decayed."""
        n, shape = len(self.probe), (len(z), len(self.sources))
        first = np.linalg.norm(self.probe)
        unit = max(float(np.linalg.norm(source)) for source in self.sources)

        def derivative(t: float, y: Array) -> Array:
            now = np.array([y[:n] @ source for source in self.sources]) / unit
            return -1j * np.append(self.generator.backward(y[:n]), np.outer(np.exp(1j * z * t), now))

        start = np.append(self.probe, np.zeros(shape))
        longest = 3 / (abs(z).max() or EPSILON)
        run = propagation.steps(derivative, start, (0, np.inf), tolerance / _STRICTER, longest)
        for count, integrator in enumerate(run):
            left, integrals = np.linalg.norm(integrator.y[:n]), integrator.y[n:]
            decay = np.log(first / left)
            error = left * integrator.t / max(decay, EPSILON) / (abs(integrals).max() or 1)
            check_deadline(decay / -np.log(tolerance))
            if (decay > 1 and error <= tolerance) or count == _MOST_STEPS:
                break
        return unit * integrals.reshape(shape), float(error)


def _error(model: lanczos.Resolvent, z: Array, largest_energy: float) -> float:
    """The error of a Lanczos run, allowing for a near-breakdown, which leaves a huge entry or residual.

    After a severe one the values may stand still at a wrong place. A mild one leaves unseen round-off.
    """
    jump = abs(model.diagonal).max() / largest_energy
    if not (model.with_residual(z)[1].max() < 100 and jump < 2000):
        return np.inf
    return max(model.error, 1e-6) if jump > 20 else model.error


def local_overlaps(
    equations: Equations, state: Auxiliaries, operators: Sequence[sparse.csr_array], order: Order
) -> Iterator[tuple[int, list[int], Overlaps]]:
    """The terms of F_ij for A = O_i and B = O_j†, less the averages: i, the j, and their overlaps.

    There is one for each i and each charge that O_i carries.
    """
    home, liouville = state.space, state.space.liouville
    fock, rho = liouville.fock, state.space.operator(state.vector)
    identity = sparse.eye_array(fock.size, format="csr")
    operators = [o - (o @ rho).trace() * identity for o in operators]
    charges = []
    for o in operators:
        after, before = (abs(o) > ROUND_OFF * abs(o).max()).nonzero()
        removed = liouville.charges.of(fock.occupations[before] - fock.occupations[after])
        charges.append(set(map(tuple, removed)))

    for charge in sorted(set().union(*charges)):
        space = Space(home.hierarchy, np.array(charge)) if any(charge) else home
        members = [i for i, held in enumerate(charges) if charge in held]

        def source(j: int, order: Order, space: Space = space) -> Array:
            bracket = liouville.bracket(operators[j].conj().T, *WEIGHTS[order])
            return home.transform(bracket, state.vector, space)

        generator = AnchoredGenerator(space, equations)
        sources = [source(j, order) for j in members]
        if not any(vector.any() for vector in sources):
            continue
        for i, own in zip(members, sources, strict=True):
            probe = space.embed(operators[i].T.toarray())
            start = source(i, "anticommutator") if order == "commutator" else own
            if not abs(probe @ start) > 1e-6 * np.linalg.norm(probe) * np.linalg.norm(start):
                start = probe.conj()
            yield i, members, Overlaps(generator, probe, sources, start)


def from_fluctuations(z: Array, at_z: Array, poles: Array, at_poles: Array, weights: Array) -> Array:
    """The transform of the commutator in a thermal state, from that of the anticommutator.

    Their spectra differ by tanh(βω/2) = Σ 2 weights [1/(ω − poles) + 1/(ω + poles)]. Unlike the commutator
    itself, this stays well defined for an operator that hardly relaxes. Values have the shape (…, n, n).
    """
    both = np.concatenate([poles, -poles])
    at_both = np.concatenate([at_poles, at_poles.conj().swapaxes(1, 2)])
    kernel = 2 * np.tile(weights, 2) / (z[:, None] - both)
    own = np.where(z[:, None, None] == 0, 0, at_z)
    return kernel.sum(1)[:, None, None] * own - np.tensordot(kernel, at_both, 1)


def two_time(
    equations: Equations, state: Auxiliaries, question: TwoTime, spare: float
) -> tuple[Array, float]:
    task, points, z = equations.task, question.points, question.points.values
    matrices = [equations.fock.matrix(o) for o in question.operators]

    def matrix(order: Order, points: Points, weights: Array) -> tuple[Array, float]:
        values, error = np.zeros((len(points.values), len(matrices), len(matrices)), complex), 0.0
        for i, columns, overlaps in local_overlaps(equations, state, matrices, order):
            found, its_error = overlaps.at(points, weights, task, spare)
            values[:, i, columns] += found
            error = max(error, its_error)
        return values, error

    # The plain cut gives the commutator as it stands, which is the derivative of its own stationary state.
    is_literal = task.controls.closure_class.is_literal or points.are_times or points.by_propagation
    beta, mu = task.problem.equilibrium or (None, None)
    is_shifted = mu and any(map(is_charged, question.operators))
    if question.order != "commutator" or is_literal or beta is None or is_shifted:
        return matrix(question.order, points, np.ones(len(z)))
    poles, weights = fermi_sum(beta, 4 * np.ptp(task.scales.window))
    both = np.append(z, poles)
    importance = np.where(both.imag > 0, 1, abs(np.tanh(beta * both.real / 2)))
    found, error = matrix("anticommutator", Points(both), importance)
    return from_fluctuations(z, found[: len(z)], poles, found[len(z) :], weights), error


def admittance(
    equations: Equations, state: Auxiliaries, question: Admittance, spare: float
) -> tuple[Array, float]:
    probe = current_probe(state.space, equations.baths.share_of(question.lead)).toarray()[0]
    start = source = voltage_diagonal(state.space, equations.baths.share_of(question.biased)) * state.vector
    lengths = np.linalg.norm(probe), np.linalg.norm(source)
    if not abs(probe @ source) > 1e-3 * lengths[0] * lengths[1]:  # Lanczos needs the two to overlap
        start = source + probe.conj() * lengths[1] / lengths[0]
    overlaps = Overlaps(AnchoredGenerator(state.space, equations), probe, [source], start)
    values, error = overlaps.by_krylov_space(question.z, question.weights, equations.task.tolerance, spare)
    return values[:, 0], error


def current_probe(space: Space, shares: Array) -> sparse.csr_array:
    """The row that takes a vector to Σ_b shares[b] · (particles per unit time that come from bath b)."""
    h, liouville = space.hierarchy, space.liouville
    probe = np.zeros(space.size, complex)
    for b in np.flatnonzero(shares).tolist():
        bath = h.baths[b]
        creators = np.array([liouville.fock.creator(orbital).toarray() for orbital in bath.orbitals])
        for coupling, minus, plus in zip(bath.coupling.T, h.indices(b, -1), h.indices(b, 1), strict=True):
            inward = -1j * shares[b] * np.tensordot(coupling, creators, 1)
            for index, operator in ((minus, inward), (plus, inward.conj().T)):
                entries, elements = space.locate(index)
                probe[entries] = operator[liouville.bra[elements], liouville.ket[elements]]
    return sparse.csr_array(probe[None])


def voltage_diagonal(space: Space, shifted: Array) -> Array:
    """What raising all levels of the baths with shifted[b] = 1 by one unit adds to the diagonal of 𝓛."""
    h = space.hierarchy
    return space.spread(space.label_sums(-h.sigma * shifted[h.bath]).real)


def evolve(equations: Equations, space: Space, state: Auxiliaries | None, protocol: Protocol) -> Array:
    """The answer to the protocol; `state` is the stationary one, if it starts from that."""
    task, baths, liouville = equations.task, equations.baths, space.liouville
    generator = Generator(space, equations.hamiltonian)
    voltages = [(voltage_diagonal(space, baths.share_of(lead)), f) for lead, f in protocol.voltages.items()]
    drives = []
    for operator, signal in protocol.drives:
        commutator = liouville.bracket(equations.fock.matrix(operator), 1, -1)
        blocks = [commutator[e, e] for e in map(liouville.elements, space.layout.sector)]
        drives.append(([b.T.toarray() if b.shape[0] <= DENSE else b.T for b in blocks], signal))

    def derivative(t: float, x: Array) -> Array:
        out = generator(x)
        for diagonal, signal in voltages:
            if value := signal(t):
                out += (value * diagonal) * x
        for blocks, signal in drives:
            if value := signal(t):
                runs = zip(blocks, space.runs(x), space.runs(out), strict=True)
                for block, (_, operators), (_, images) in runs:
                    images += operators @ (value * block)
        out *= -1j
        return out

    fock, problem = equations.fock, task.problem
    start = (
        state.vector
        if state
        else space.embed(fock.thermalized(problem.density_matrix(protocol.initial or {}), problem.beta))
    )
    meters = [current_probe(space, baths.share_of(lead)) for lead in task.problem.leads]
    tolerance = task.tolerance * baths.accuracy / task.controls.accuracy / 10
    path = propagation.trajectory(derivative, start, protocol.times, tolerance, protocol.max_step)
    return np.array(
        [np.append([(meter @ x).item() for meter in meters], fock.traced(space.operator(x))) for x in path]
    )

"""The thermal state when some populations hardly relax.

A spin in a gapped bath, or a level outside the band, relaxes at a rate far below the errors of any
truncation, so 𝓛ρ = 0 says next to nothing about its population. In equilibrium such populations are
fixed by detailed balance instead: among the states that a pump on them keeps stationary, we take the one
that best combines a small pump with a small defect of the Kubo–Martin–Schwinger condition.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import null_space, qr

from ...bath.lorentzian import fermi_sum
from ...bath.modes import total_propagators
from ...model import Scales
from ...numerics.arrays import Array
from ...numerics.lanczos import Lanczos, Resolvent
from ...numerics.matrices import real_part
from ..baths import Baths
from ..hierarchy import Hierarchy, Space, both_at_once
from .equations import Equations
from .stationary import Auxiliaries, StationarySolver

_SLOW = 0.1  # a rate below this share of the broadening is not trusted
_SLOWER = 0.02  # nor one below this share of the fastest
_STILL_SLOW = 5  # by this factor a small hierarchy can overstate a slow rate, if the bath has sharp peaks
_PUMP = 3.0  # over the broadening: the rate at which a wide band fills a level
_PEAKS = 2.2  # slow modes come with a gap, beside which the baths are this much stronger than their mean
_AGREEMENT = 0.15  # of the rates in two hierarchies
_RESONANT = 4  # a variance over ∫ f (1 − f) S of its transition: 2, and as much again if the baths dress it
_MOST_MULTIPLETS = 24
_NEIGHBOURS = 3  # transitions are tried between multiplets this close in the order of energy


def is_slow(rate: Array | float, is_suspect: Array | int, trusted: float = _SLOW) -> Array:
    """For rates over the broadening. One is suspect in a gap, or if a loop's last solve found it slow."""
    return np.asarray(rate < trusted * np.where(is_suspect, _STILL_SLOW, 1))


def _has_gap(equations: Equations) -> bool:
    """Whether the bath of some mode has hardly any states at the Fermi level."""
    scales, count = equations.task.scales, equations.task.problem.n_modes
    (delta,) = total_propagators(equations.baths.modes, np.array([scales.centre + 0j]), count).sum(0)
    return bool(-delta.diagonal().imag.max() < _SLOW * scales.broadening)


@dataclass(frozen=True, eq=False)
class SlowModes:
    """Its operators are those of the electrons alone."""

    held: list[Array]  # the identity, then the nearly conserved operators; orthonormal
    transitions: list[Array]  # the operators |a⟩⟨b| whose detailed balance fixes them
    pumping: float = 1.0  # by how much a population enlarges an error of the baths' Fermi function
    unconfirmed: Array | None = None  # all rates, if the next hierarchy is to search again

    @classmethod
    def find(
        cls,
        equations: Equations,
        hierarchy: Hierarchy,
        solver: StationarySolver,
        expected: int,
        coarser: Array | float,
    ) -> "SlowModes | None":
        """From the rates between the atomic multiplets in a small hierarchy; None if they cannot be had.

        So many modes are `expected` as the last solve of a loop had. A gap can bind states that only a
        larger hierarchy shows, so there a rate is not believed until it agrees with the `coarser` one.
        """
        multiplets = _multiplets(equations)
        if equations.task.problem.equilibrium is None or not 1 < len(multiplets) <= _MOST_MULTIPLETS:
            return None
        projectors = [vectors @ vectors.conj().T / np.sqrt(vectors.shape[1]) for vectors in multiplets]
        states, populations = _held(solver, equations.space(hierarchy), projectors, 1e-4)
        rates = np.linalg.pinv(populations) - np.eye(len(states))
        identity = np.array([np.trace(p).real for p in projectors]) / np.sqrt(len(projectors[0]))
        traceless = null_space(identity[None])
        conserved, sizes, drifts = np.linalg.svd(traceless.T @ rates @ traceless)
        trusted, has_gap = max(_SLOW, _SLOWER * float(sizes[0])), _has_gap(equations)
        slow = is_slow(sizes, has_gap | (np.arange(len(sizes))[::-1] < expected), trusted)
        doubted = has_gap & ~slow & (abs(sizes - coarser) > _AGREEMENT * sizes)
        slow |= doubted
        # That error pumps in proportion to the fastest rate, against the population's own. Where detailed
        # balance takes over, it is felt about as much as a level in a wide band feels it.
        pumping = float((min(sizes[0], _PUMP) * sizes / (sizes**2 + trusted**2))[~slow].max(initial=0))
        if not slow.any():
            return cls([], [], pumping)
        held = np.tensordot([identity, *(traceless @ conserved[:, slow]).T], projectors, 1)

        pairs = [(a, b) for a, b in combinations(range(len(multiplets)), 2) if b - a <= _NEIGHBOURS]
        candidates = [np.outer(multiplets[a][:, 0], multiplets[b][:, 0].conj()) for a, b in pairs]
        sensitivity = _defects(equations, states, candidates, 1e-2)[0] @ np.linalg.pinv(populations)
        _, order = qr((sensitivity @ traceless @ drifts[slow].T).T, mode="r", pivoting=True)
        transitions = [candidates[i] for i in sorted(order[: slow.sum()])]
        return cls(list(held), transitions, max(pumping, _PUMP), sizes if doubted.any() else None)

    def state(
        self, equations: Equations, space: Space, tolerance: float, solver: StationarySolver
    ) -> tuple[Auxiliaries, float]:
        """With the thermal variance of the slow populations."""
        states, populations = _held(solver, space, self.held, tolerance, _PEAKS)
        pumps = (np.eye(len(states)) - populations)[1:]
        precision = equations.baths.accuracy / 300
        defects, resonant, unsolved = _defects(equations, states, self.transitions, precision)
        misfit = np.vstack([defects, pumps])
        # The first state has the whole trace, and the others have none.
        weights = np.append(1, np.linalg.lstsq(misfit[:, 1:], -misfit[:, 0], rcond=None)[0])
        vector = np.zeros(space.size, complex)
        for weight, state in zip(weights, states, strict=True):
            vector += weight * state.vector
        vector /= (trace := np.trace(space.operator(vector)).real)
        found = Auxiliaries(space, vector, float(np.max([unsolved, *(state.shortfall for state in states)])))

        # The variance of a bare population is partly virtual, and in a polarized bath wholly so.
        rho = found.density_matrix
        bare = sum(np.vdot(b @ b, rho).real - np.vdot(b, rho).real ** 2 for b in self.held[1:])
        return found, min(bare, _RESONANT * abs(resonant @ weights / trace).sum())

    def sensitivity(self, scales: Scales, variance: float, baths: Baths) -> float:
        """The factor by which these populations enlarge an error of the bath.

        It shifts the energies of the states, to which a fluctuating population responds by Curie's law.
        The prefactor is from gapped baths at β = 100 to 400, against exact diagonalization.
        """
        curie = 0.7 * variance * min(scales.width, 10 * scales.broadening) / scales.temperature
        thermal = max(fit.error_thermal for fit in baths.fits) / (baths.error or 1)
        return max(1.0, curie, self.pumping * thermal)


def _held(
    solver: StationarySolver, space: Space, operators: list[Array], tolerance: float, peaks: float = 1
) -> tuple[list[Auxiliaries], Array]:
    """The states that a pump on each operator holds, and the value of each operator in each state."""
    states, fock = solver.held_states(space, operators, tolerance, peaks), space.liouville.fock
    tops = [fock.traced(space.operator(state.vector)) for state in states]
    return states, np.array([[np.vdot(b, top).real for top in tops] for b in operators])


def _defects(
    equations: Equations, states: list[Auxiliaries], transitions: list[Array], tolerance: float
) -> tuple[Array, Array, float]:
    """Both integrals of `_defect` by transition and state; and their error over the tolerance, if above 1."""
    found = equations.map(states[0].space, partial(_defect, equations, states, tolerance), transitions)
    error = np.max([error for _, error in found]) / tolerance
    defects, resonant = np.stack([integrals for integrals, _ in found], 1)
    return defects, resonant, 0.0 if error <= 1 else float(error)


def _defect(
    equations: Equations, states: list[Auxiliaries], tolerance: float, lowering: Array
) -> tuple[Array, float]:
    """∫ dω f S − ⟨X†X⟩ and ∫ dω f (1 − f) S in each state, and their error. Both are linear in the state.

    X is `lowering`, of definite charge, and S the spectrum of ⟨{X(t), X†}⟩. The first is 0 in equilibrium.
    """
    home, liouville = states[0].space, states[0].space.liouville
    lowering = liouville.fock.lifted(lowering)
    after, before = np.unravel_index(abs(lowering).argmax(), lowering.shape)
    removed = liouville.fock.occupations[before] - liouville.fock.occupations[after]
    space = home.with_root(liouville.charges.of(removed))
    raising = sparse.csr_array(lowering.conj().T)
    superoperator = liouville.bracket(raising, 1, 1)
    sources = [home.transform(superoperator, state.vector, space) for state in states]
    beta, mu = equations.task.problem.equilibrium or (np.nan, np.nan)
    z, weights = fermi_sum(beta, 2 * np.ptp(equations.task.scales.window))

    def summed(model: Resolvent, shift: float = 0.0) -> Array:
        return 2 * (weights @ model(z + mu * removed.sum() + shift)).real[1:]

    probe, sources = space.embed(lowering.T), [space.embed(raising.toarray()), *sources]
    products = both_at_once(space, equations.hamiltonian)
    run = Lanczos.of(products, probe, sources, space.processes, equations.stride)
    model = run.converged(lambda new, old: float(abs(summed(new) - summed(old)).max()), tolerance)
    commutator = lowering @ raising - raising @ lowering
    halves = [np.trace(commutator @ home.operator(state.vector)).real / 2 for state in states]
    resonant = summed(model, 0.5 / beta) - summed(model, -0.5 / beta)
    return np.array([summed(model) + halves, resonant]), model.error


def _exchange_field(equations: Equations, hamiltonian: Array) -> Array:
    """What the baths add to it in second order. If they mix modes, a moment need not point along its axes."""
    fock, (energies, states) = equations.fock.electrons, np.linalg.eigh(hamiltonian)
    c = np.array([states.conj().T @ fock.annihilator(mode) @ states for mode in range(fock.n_modes)])
    z = (energies[:, None] - energies).ravel() + 1j * np.pi * equations.task.scales.temperature
    both = real_part(total_propagators(equations.baths.modes, z, fock.n_modes))
    greater, lesser = both.reshape(2, fock.size, fock.size, fock.n_modes, fock.n_modes)
    field = np.einsum("imb,amij,jma->ba", c.conj(), greater, c, optimize=True)
    field -= np.einsum("jbm,maij,iam->ba", c, lesser, c.conj(), optimize=True)
    return np.asarray(states @ real_part(field) @ states.conj().T)


def _multiplets(equations: Equations) -> list[Array]:
    """Eigenvectors of the local Hamiltonian as columns, grouped by symmetry, in order of energy."""
    fock = equations.fock.electrons
    hamiltonian = fock.matrix(equations.task.problem.screened).toarray()
    if any(len(bath.orbitals) > 1 for bath in equations.baths.modes):
        hamiltonian += _exchange_field(equations, hamiltonian)
    charges = equations.charges.of(fock.occupations)
    classes = np.array([first for first, _ in equations.equivalent_modes])
    in_class = fock.occupations @ (classes[:, None] == np.unique(classes))
    groups: dict[tuple[float, ...], list[Array]] = {}
    for charge in np.unique(charges, axis=0):
        members = np.flatnonzero((charges == charge).all(1))
        energies, vectors = np.linalg.eigh(hamiltonian[np.ix_(members, members)])
        for energy, amplitudes in zip(energies, vectors.T, strict=True):
            vector = np.zeros(fock.size, complex)
            vector[members] = amplitudes
            filling = abs(vector) ** 2 @ in_class
            grand = (energy - equations.task.scales.centre * filling.sum()) / equations.task.scales.width
            groups.setdefault(tuple(np.round([grand, *filling], 6)), []).append(vector)
    return [np.array(groups[key]).T for key in sorted(groups)]

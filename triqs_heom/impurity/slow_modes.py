"""The thermal state when some populations hardly relax.

A spin in a gapped bath, or a level outside the band, relaxes at a rate far below the errors of any
truncation, so 𝓛ρ = 0 says next to nothing about its population. In equilibrium such populations are
fixed by detailed balance instead: among the states that a pump on them keeps stationary, we take the one
that best combines a small pump with a small defect of the Kubo–Martin–Schwinger condition.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space, qr

from ..arrays import Array
from ..hierarchy import Hierarchy, Space
from ..response.balance import balance_defects, fermi_sum
from ..response.stationary import State, held_states

if TYPE_CHECKING:
    from .model import Model

_SLOW = 0.1  # a rate below this share of the broadening is not trusted
_SLOWER = 0.02  # nor one below this share of the fastest
_MOST_MULTIPLETS = 24
_NEIGHBOURS = 3  # transitions are tried between multiplets this close in the order of energy


@dataclass(frozen=True, eq=False)
class SlowModes:
    held: list[Array]  # the identity, then the nearly conserved operators; orthonormal
    transitions: list[Array]  # the operators |a⟩⟨b| whose detailed balance fixes them
    trusted: float = _SLOW  # the least rate that is believed, over the broadening

    @classmethod
    def find(cls, model: "Model", hierarchy: Hierarchy) -> "SlowModes | None":
        """From the rates between the atomic multiplets in a small hierarchy; None if they cannot be had."""
        multiplets = _multiplets(model)
        if model.problem.equilibrium is None or not 1 < len(multiplets) <= _MOST_MULTIPLETS:
            return None
        projectors = [vectors @ vectors.conj().T / np.sqrt(vectors.shape[1]) for vectors in multiplets]
        broadening = model.scales.broadening
        space, spare = model.space(hierarchy), partial(model.spare, hierarchy)
        states = held_states(space, model.hamiltonian, projectors, broadening, 1e-4, spare=spare)
        populations = _measured(projectors, states)
        rates = np.linalg.pinv(populations) - np.eye(len(states))
        identity = np.array([np.trace(p).real for p in projectors]) / np.sqrt(model.fock.size)
        traceless = null_space(identity[None])
        conserved, sizes, drifts = np.linalg.svd(traceless.T @ rates @ traceless)
        trusted = max(_SLOW, _SLOWER * float(sizes[0]))
        slow = sizes < trusted
        if not slow.any():
            return cls([], [])
        held = np.tensordot([identity, *(traceless @ conserved[:, slow]).T], projectors, 1)

        pairs = [(a, b) for a, b in combinations(range(len(multiplets)), 2) if b - a <= _NEIGHBOURS]
        candidates = [np.outer(multiplets[a][:, 0], multiplets[b][:, 0].conj()) for a, b in pairs]
        sensitivity = _defects(model, states, candidates, 1e-2) @ np.linalg.pinv(populations)
        _, order = qr((sensitivity @ traceless @ drifts[slow].T).T, mode="r", pivoting=True)
        return cls(list(held), [candidates[i] for i in sorted(order[: slow.sum()])], trusted)

    def state(
        self,
        model: "Model",
        space: Space,
        tolerance: float,
        interrupt: Callable[[], None],
        spare: Callable[[], float],
    ) -> State:
        states = held_states(
            space, model.hamiltonian, self.held, model.scales.broadening, tolerance, interrupt, spare
        )
        populations = _measured(self.held, states)
        pumps = (np.eye(len(states)) - populations)[1:] / self.trusted
        misfit = np.vstack([_defects(model, states, self.transitions, model.controls.accuracy / 300), pumps])
        # The first state has the whole trace, and the others have none.
        weights = np.append(1, np.linalg.lstsq(misfit[:, 1:], -misfit[:, 0], rcond=None)[0])
        vector = np.zeros(space.size, complex)
        for weight, state in zip(weights, states, strict=True):
            vector += weight * state.vector
        vector /= np.trace(space.operator(vector)).real
        return State(space, vector, float(np.max([state.shortfall for state in states])))

    def sensitivity(self, model: "Model", rho: Array) -> float:
        """The factor by which these populations enlarge an error of the bath.

        It shifts the energies of the states, to which a fluctuating population responds by Curie's law.
        The prefactor is from gapped baths at β = 100 to 400, against exact diagonalization.
        """
        scales = model.scales
        variance = sum(np.vdot(b @ b, rho).real - np.vdot(b, rho).real ** 2 for b in self.held[1:])
        return 0.7 * variance * min(scales.width, 10 * scales.broadening) / scales.temperature


def _measured(operators: list[Array], states: list[State]) -> Array:
    return np.array([[np.vdot(b, s.space.operator(s.vector)).real for s in states] for b in operators])


def _defects(model: "Model", states: list[State], transitions: list[Array], tolerance: float) -> Array:
    beta, mu = model.problem.equilibrium or (np.nan, np.nan)
    fermi = fermi_sum(beta, 2 * np.ptp(model.scales.window))
    return np.array(
        model.map(
            states[0].space,
            lambda x: balance_defects(states, model.hamiltonian, x, fermi, mu, tolerance),
            transitions,
        )
    )


def _multiplets(model: "Model") -> list[Array]:
    """Eigenvectors of the local Hamiltonian as columns, grouped by symmetry, in order of energy."""
    fock, hamiltonian = model.fock, model.hamiltonian.toarray()
    charges = model.charges.of(fock.occupations)
    classes = np.array([first for first, _ in model.equivalent_modes])
    in_class = fock.occupations @ (classes[:, None] == np.unique(classes))
    groups: dict[tuple[float, ...], list[Array]] = {}
    for charge in np.unique(charges, axis=0):
        members = np.flatnonzero((charges == charge).all(1))
        energies, vectors = np.linalg.eigh(hamiltonian[np.ix_(members, members)])
        for energy, amplitudes in zip(energies, vectors.T, strict=True):
            vector = np.zeros(fock.size, complex)
            vector[members] = amplitudes
            filling = abs(vector) ** 2 @ in_class
            grand = (energy - model.scales.centre * filling.sum()) / model.scales.width
            groups.setdefault(tuple(np.round([grand, *filling], 6)), []).append(vector)
    return [np.array(groups[key]).T for key in sorted(groups)]

"""Two-time functions F(t) = probe · exp(−i𝓛t) · source of a stationary state.

Their transform is F(z) = −i ∫ dt exp(izt) F(t) = probe · (z − 𝓛)⁻¹ · source. Every route moves the probe,
which is the Heisenberg picture, so that one Krylov space or one propagation serves all sources.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..hierarchy import Generator, Space
from . import arnoldi, lanczos, propagation
from .resolvent import Resolvent
from .stationary import State

# ⟨A(t) B⟩, ⟨B A(t)⟩, their sum and their difference
Order = Literal["greater", "lesser", "anticommutator", "commutator"]
WEIGHTS: dict[Order, tuple[int, int]] = {
    "greater": (1, 0),
    "lesser": (0, 1),
    "anticommutator": (1, 1),
    "commutator": (1, -1),
}

_MOST_WATCHED = 600  # frequencies at which the Krylov space is checked
_SHORTEST_WINDOW, _LONGEST_WINDOW = 20, 600  # vectors that Arnoldi's method keeps
_MOST_STEPS = 30_000  # of a propagation that waits for the decay


class Dynamics:
    """𝓛 and its transpose on one space, with the stationary state's eigenvalue moved to −i·`damping`.

    That changes nothing for a source without trace, and keeps round-off from making a pole at z = 0.
    """

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, damping: float) -> None:
        self.space, self._hamiltonian = space, hamiltonian
        self._transposed = Generator(space, hamiltonian, transposed=True)
        self.largest_energy = float(abs(self._transposed.diagonal()).max()) + damping
        self._generator: Generator | None = None
        self._top, elements = space.locate()
        self._trace = (space.liouville.ket[elements] == space.liouville.bra[elements]).astype(complex)
        self._anchor = -1j * damping * self._trace / space.liouville.fock.size

    def _anchored(self, generator: Generator, x: Array, out: Array) -> Array:
        generator(x, out)
        out[self._top] += self._anchor * (self._trace @ x[self._top])
        return out

    def forward(self, x: Array, out: Array) -> Array:
        self._generator = self._generator or Generator(self.space, self._hamiltonian)
        return self._anchored(self._generator, x, out)

    def backward(self, x: Array, out: Array) -> Array:
        return self._anchored(self._transposed, x, out)


@dataclass(frozen=True, eq=False)
class Overlaps:
    """One probe with several sources. Each method gives (points, sources) values and a relative error."""

    dynamics: Dynamics
    probe: Array
    sources: list[Array]
    start: Array  # of the Krylov space opposite to the probe's, with which it overlaps; best a source

    def by_krylov_space(
        self, z: Array, weights: Array, tolerance: float, spare: float, out_of_time: Callable[[], bool]
    ) -> tuple[Array, float]:
        """F(z), converged in the norm max |weights · F|. `spare` bytes may be used for a second attempt."""
        watched = np.zeros(len(z), bool)
        watched[:: 1 + len(z) // _MOST_WATCHED] = True
        watched[np.argsort(abs(z))[: _MOST_WATCHED // 10]] = True
        watched &= weights > 0
        values: dict[int, Array] = {}

        def change(*models: Resolvent) -> float:
            for model in models:
                if len(model.diagonal) not in values:
                    values[len(model.diagonal)] = weights[watched, None] * model(z[watched])[:, 1:]
            new, old = (values[len(model.diagonal)] for model in models)
            return float(abs(new - old).max() / (abs(new).max() or 1))

        d, vectors = self.dynamics, [self.start, *self.sources]
        model = lanczos.Lanczos(d.forward, d.backward, self.probe, vectors).converged(
            change, tolerance, out_of_time
        )
        error = np.inf if _has_broken_down(model, z[watched], d.largest_energy) else model.error
        if abs(model.diagonal).max() > 20 * d.largest_energy:  # a mild breakdown leaves unseen round-off
            error = max(error, 1e-6)
        window = int(min(spare / (16 * (len(self.probe) + len(z) * len(vectors))), _LONGEST_WINDOW))
        if error > max(tolerance, 1e-7) and window >= _SHORTEST_WINDOW and not out_of_time():
            safe, left = arnoldi.minimal_residual(
                d.backward, self.probe, self.sources, z, weights, tolerance / 100, window, out_of_time
            )
            if 100 * left < error:
                return safe, 100 * left
        return model(z)[:, 1:], error

    def _heisenberg(self, w: Array, out: Array) -> Array:
        self.dynamics.backward(w, out)
        out *= -1j
        return out

    def in_time(self, times: Array, tolerance: float, watch: Callable[[float], None]) -> tuple[Array, float]:
        """F(t) at increasing times from 0 on."""
        path = propagation.trajectory(
            lambda t, w: self._heisenberg(w, np.empty_like(w)), self.probe, times, tolerance, watch
        )
        return np.array([[w @ source for source in self.sources] for w in path]), 0.0

    def by_propagation(
        self, z: Array, tolerance: float, watch: Callable[[float], None]
    ) -> tuple[Array, float]:
        """F(z) as a Fourier integral, which the integrator carries along until the probe has decayed."""
        n, shape = len(self.probe), (len(z), len(self.sources))
        first = np.linalg.norm(self.probe)
        unit = max(float(np.linalg.norm(source)) for source in self.sources)

        def derivative(t: float, y: Array) -> Array:
            out = np.empty_like(y)
            self._heisenberg(y[:n], out[:n])
            now = np.array([y[:n] @ source for source in self.sources]) / unit
            np.multiply.outer(-1j * np.exp(1j * z * t), now, out=out[n:].reshape(shape))
            return out

        start = np.append(self.probe, np.zeros(shape))
        run = propagation.steps(derivative, start, (0, np.inf), tolerance / 100, 3 / (abs(z).max() or 1e-300))
        for count, integrator in enumerate(run):
            left, integrals = np.linalg.norm(integrator.y[:n]), integrator.y[n:]
            decay = np.log(first / left)
            error = left * integrator.t / max(decay, 1e-3) / (abs(integrals).max() or 1)
            watch(decay / -np.log(tolerance))
            if (decay > 1 and error <= tolerance) or count == _MOST_STEPS:
                break
        return unit * integrals.reshape(shape), float(error)


def _has_broken_down(model: Resolvent, z: Array, largest_energy: float) -> bool:
    """A near-breakdown leaves a huge entry or residual, and the values may stand still at a wrong place."""
    return not (model.residual(z).max() < 100 and abs(model.diagonal).max() < 2000 * largest_energy)


def local_overlaps(
    state: State,
    hamiltonian: sparse.csr_array,
    operators: Sequence[sparse.csr_array],
    order: Order,
    damping: float,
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
        after, before = (abs(o) > 1e-14 * abs(o).max()).nonzero()
        removed = liouville.charges.of(fock.occupations[before] - fock.occupations[after])
        charges.append(set(map(tuple, removed)))

    for charge in sorted(set().union(*charges)):
        space = Space(home.hierarchy, np.array(charge)) if any(charge) else home
        fermionic = liouville.parity[space.locate()[1]][0] < 0
        members = [i for i, held in enumerate(charges) if charge in held]

        def source(j: int, order: Order, space: Space = space, fermionic: bool = fermionic) -> Array:
            b = sparse.csr_array(operators[j].conj().T)
            left = liouville.left(b) * liouville.parity if fermionic else liouville.left(b)
            on_left, on_right = WEIGHTS[order]
            acting = sparse.csr_array(on_left * left + on_right * liouville.right(b))
            return home.transform(acting, state.vector, space)

        dynamics = Dynamics(space, hamiltonian, damping)
        sources = [source(j, order) for j in members]
        if not any(vector.any() for vector in sources):
            continue
        for i, own in zip(members, sources, strict=True):
            probe = space.embed(operators[i].T.toarray())
            start = source(i, "anticommutator") if order == "commutator" else own
            if not abs(probe @ start) > 1e-6 * np.linalg.norm(probe) * np.linalg.norm(start):
                start = probe.conj()
            yield i, members, Overlaps(dynamics, probe, sources, start)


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

"""The hierarchy under a time-dependent local Hamiltonian and time-dependent voltages."""

import numpy as np
from scipy import sparse

from ...model import Protocol
from ...model.eigenstates import DENSE
from ...numerics import propagation
from ...numerics.arrays import Array
from ..hierarchy import Generator, Space
from .equations import Equations
from .stationary import Auxiliaries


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

    start = state.vector if state else space.embed(task.problem.density_matrix(protocol.initial or {}))
    meters = [current_probe(space, baths.share_of(lead)) for lead in task.problem.leads]
    tolerance = task.tolerance * baths.accuracy / task.controls.accuracy / 10
    path = propagation.trajectory(derivative, start, protocol.times, tolerance, protocol.max_step)
    return np.array([np.append([(meter @ x).item() for meter in meters], space.operator(x)) for x in path])

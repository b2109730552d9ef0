"""The hierarchy under a time-dependent local Hamiltonian and time-dependent voltages."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..hierarchy import Generator, Space

Signal = Callable[[float], float]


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


class DrivenHierarchy:
    """dρ/dt when Σ f(t) · operator is added to the Hamiltonian, and baths are shifted by V(t)."""

    def __init__(
        self,
        space: Space,
        hamiltonian: sparse.csr_array,
        drives: Sequence[tuple[sparse.csr_array, Signal]],
        voltages: Sequence[tuple[Array, Signal]],
    ) -> None:
        self._space, self._generator = space, Generator(space, hamiltonian)
        self._diagonals = [(voltage_diagonal(space, shifted), signal) for shifted, signal in voltages]
        self._blocks = []
        for operator, signal in drives:
            commutator = space.liouville.commutator(operator)
            blocks = [commutator[e, e] for e in map(space.liouville.elements, space.layout.sector)]
            self._blocks.append(([b.T.toarray() if b.shape[0] <= 64 else b.T for b in blocks], signal))

    def __call__(self, t: float, x: Array) -> Array:
        out = self._generator(x)
        for diagonal, signal in self._diagonals:
            if value := signal(t):
                out += (value * diagonal) * x
        for blocks, signal in self._blocks:
            if value := signal(t):
                runs = zip(blocks, self._space.runs(x), self._space.runs(out), strict=True)
                for block, (_, operators), (_, images) in runs:
                    images += operators @ (value * block)
        out *= -1j
        return out

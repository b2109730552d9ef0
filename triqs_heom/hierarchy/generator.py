"""The generator 𝓛 of the paper's Eq. (1), written as i dρ/dt = 𝓛ρ."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from .indices import Hierarchy
from .kernel import Amplitudes, Local, multiply
from .space import Space
from .threads import in_parallel


class Generator:
    """𝓛 on one space, or with `transposed` its transpose, which generates the Heisenberg picture."""

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, transposed: bool = False) -> None:
        self.space = space
        h, liouville = space.hierarchy, space.liouville
        commutator = liouville.commutator(hamiltonian.T if transposed else hamiltonian)
        self._local_diagonal = commutator.diagonal()
        self._local = Local(
            liouville.start,
            commutator.indptr.astype(np.int64),
            liouville.index_in_sector[commutator.indices],
            commutator.data.astype(complex),
        )
        step = _step_amplitudes(h)
        if h.pairs is not None:
            step[:, 0] += np.einsum("jk,jab->kab", h.pairs, step[:, 1])
        energies = h.energies
        if transposed:
            step, energies = step[:, ::-1] * [1, -1], energies.T
        hop = np.take_along_axis(energies, h.partners, 1).ravel()
        if h.pairs is not None:
            hop = np.append(hop, (h.energies @ h.pairs + h.pairs @ h.energies.T)[h.pairing >= 0])
        signs = np.array([1, -1])
        creates = (h.sigma[:, None] * signs > 0).repeat(2, 1)
        slots = np.cumsum([0, *np.repeat([len(bath.orbitals) for bath in h.baths], 2)]).astype(np.uint32)
        signed = np.einsum("jdos,a,b->jdaosb", step, signs, signs).reshape(4 * len(step), -1)
        self._amplitudes = Amplitudes(
            np.pad(signed, ((0, 0), (1, 0))),
            slots[(2 * h.bath[:, None] + creates).reshape(-1, 1) + [0, 1]],
            np.outer(hop, signs).ravel(),
            space.label_sums(np.diag(energies)),
        )
        steps, hops = space.step_links, space.hop_links(transposed)
        self._arrays = (*space.layout, *steps, *hops, h.ladders, *self._local, *self._amplitudes)
        self._work = (len(steps.source) + len(hops.source)) * space.size / space.n_operators + space.size

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """𝓛x."""
        out = np.empty_like(x) if out is None else out
        in_parallel(multiply, 0, self.space.n_operators, self._work, self._arrays, x, out)
        return out

    def diagonal(self) -> Array:
        """The diagonal of 𝓛."""
        space, first = self.space, self.space.layout.first
        diagonal = np.empty(space.size, complex)
        for run, (sector, rows) in enumerate(space.runs(diagonal)):
            energy = self._amplitudes.energy[first[run] : first[run + 1], None]
            np.add(energy, self._local_diagonal[space.liouville.elements(sector)], out=rows)
        return diagonal


def _step_amplitudes(hierarchy: Hierarchy) -> Array:
    """[index, the paper's 𝓒 or 𝓐, orbital, from the left or the right]."""
    n_orbitals = max(len(bath.orbitals) for bath in hierarchy.baths)
    step = np.zeros((len(hierarchy.costs), 2, n_orbitals, 2), complex)
    for b, bath in enumerate(hierarchy.baths):
        minus, plus, n = hierarchy.indices(b, -1), hierarchy.indices(b, 1), len(bath.orbitals)
        step[minus, 0, :n] = np.stack([bath.greater, -bath.lesser], 2)
        step[plus, 0, :n] = np.stack([bath.lesser, -bath.greater], 2).conj()
        step[minus, 1, :n] = bath.coupling.T[:, :, None]
        step[plus, 1, :n] = bath.coupling.T[:, :, None].conj()
    return step

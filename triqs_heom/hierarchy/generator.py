"""The generator 𝓛 of the paper's Eq. (1), written as i dρ/dt = 𝓛ρ."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..numerics.threads import in_parallel
from .assembly import Rules, assemble
from .indices import Hierarchy
from .kernel import Matrix, multiply, multiply_transposed
from .row_sum import as_table
from .space import Space

_SIGNS = np.array([1, -1])


class Generator:
    """𝓛 on one space, or with `transposed` its transpose, which generates the Heisenberg picture."""

    def __init__(self, space: Space, hamiltonian: sparse.csr_array, transposed: bool = False) -> None:
        self.space = space
        rules, values = _rules(space.hierarchy, hamiltonian, transposed)
        symmetry = space.symmetry
        table = as_table(values)[: len(values) * (1 + symmetry.conjugates.any())]
        storage = space.ranks, space.offsets, space.images, symmetry.places, symmetry.conjugates
        first, run_start, sectors, dimensions = space.layout
        layout = first, run_start, space.liouville.start[sectors], dimensions
        start, middle = np.zeros(space.size + 1, np.uint32), np.empty(space.size, np.uint32)
        diagonal = np.empty(space.size, complex)

        def assembled(entries: int, filling: bool) -> Matrix:
            code = np.empty(entries, np.uint16 if len(table) <= 2**16 else np.uint32)
            matrix = start, middle, start[1:], np.empty(entries, np.uint32), code, table, diagonal
            arguments = layout, space.base, storage, rules, matrix, filling
            in_parallel(assemble, 0, space.n_operators, 100 * space.size, *arguments)
            return matrix

        assembled(0, filling=False)
        self.entries = int(start.sum(dtype=np.int64))
        if space.processes.total(int(self.entries >= 2**32)):
            raise MemoryError(f"The hierarchy has {self.entries:.1e} couplings, too many for one process.")
        np.cumsum(start, out=start)
        self.matrix = assembled(self.entries, filling=True)
        self.ghosts = np.zeros(0, complex)  # see `SharedGenerator`

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """𝓛x."""
        out = np.empty_like(x) if out is None else out
        in_parallel(multiply, 0, self.space.size, self.entries, self.matrix, x, self.ghosts, out)
        return out

    def transposed(self, x: Array, out: Array) -> None:
        """The product with the transpose, on one thread, in a space without a symmetry."""
        multiply_transposed(self.matrix, x, self.ghosts, out)

    def diagonal(self) -> Array:
        """The diagonal of 𝓛, as a new array."""
        return self.matrix[-1].copy()


def _rules(h: Hierarchy, hamiltonian: sparse.csr_array, transposed: bool) -> tuple[Rules, Array]:
    """The structure of the generator, and the table of its off-diagonal values."""
    step, energies = _step_amplitudes(h), h.energies
    if h.pairs is not None:
        step[:, 0] += np.einsum("jk,jab->kab", h.pairs, step[:, 1])
    if transposed:
        step, energies, hamiltonian = step[:, ::-1] * _SIGNS, energies.T, hamiltonian.T
    steps = np.einsum("jdos,a,b->jdaosb", step, _SIGNS, _SIGNS).reshape(4 * len(step), -1)
    creates = (h.sigma[:, None] * _SIGNS > 0).repeat(2, 1)
    slots = np.cumsum([0, *np.repeat([len(bath.orbitals) for bath in h.baths], 2)])

    hops = np.take_along_axis(energies, h.partners, 1).ravel()
    if h.pairs is not None:
        hops = np.append(hops, (h.energies @ h.pairs + h.pairs @ h.energies.T)[h.pairing >= 0])

    liouville, levels = h.liouville, hamiltonian.diagonal()
    mixing = sparse.csr_array(hamiltonian - sparse.diags_array(levels))
    mixing.eliminate_zeros()
    local = liouville.commutator(mixing)
    values, codes = np.unique(local.data, return_inverse=True)
    table = np.concatenate([steps.ravel(), np.outer(hops, _SIGNS).ravel(), values, [0] * (len(values) % 2)])
    rules = Rules(
        costs=h.costs,
        counts=h.counts,
        energies=energies.diagonal().copy(),
        partners=h.partners,
        pairing=h.pairing,
        transposed=transposed,
        ladders=h.ladders,
        slots=slots[(2 * h.bath[:, None] + creates).reshape(-1, 1) + [0, 1]],
        channels=steps.shape[1],
        first_hop=steps.size,
        local_start=local.indptr.astype(np.int64),
        local_column=liouville.index_in_sector[local.indices],
        local_code=codes.astype(np.int64) + steps.size + 2 * len(hops),
        local_diagonal=(levels[liouville.ket] - levels[liouville.bra]).astype(complex),
        first_conjugate=len(table),
    )
    return rules, table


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

"""The generator 𝓛 of `equation`, as a sparse matrix."""

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...runtime.threads import in_parallel, in_rounds
from .assembly import assemble, tabulate
from .kernel import CACHED, Matrix, multiply, multiply_both
from .row_sum import as_table
from .space import Space


class Generator:
    """𝓛 on one space, or with `transposed` its transpose, which generates the Heisenberg picture.

    With `both`, the matrix holds the values of 𝓛 and of its transpose, and only the method `both` works.
    """

    ghosts: Array | None = None  # see `DistributedGenerator`

    def __init__(
        self, space: Space, hamiltonian: sparse.csr_array, transposed: bool = False, *, both: bool = False
    ) -> None:
        self.space, h, symmetry = space, space.hierarchy, space.symmetry
        terms, values = tabulate(h, hamiltonian, (False, True) if both else (transposed,))
        table = as_table(values, bool(symmetry.conjugates.any()))
        storage = space.ranks, space.offsets, space.images, symmetry.places, symmetry.conjugates
        first, run_start, sectors, dimensions = space.layout
        layout = first, run_start, space.liouville.start[sectors], dimensions
        start, diagonal = np.zeros(space.size + 1, np.uint32), np.empty(space.size, complex)
        row_length = 2 * (len(h.costs) + hamiltonian.nnz / hamiltonian.shape[0])
        work = row_length * space.whole_size / space.processes.size

        def assembled(entries: int, n_codes: int) -> Matrix:
            code = np.empty(entries, np.uint16 if len(table) <= np.iinfo(np.uint16).max else np.uint32)
            column, middle = np.empty(entries, np.uint32), start[:-1].copy()
            matrix = start, middle, start[1:].copy(), column, code, table, diagonal
            arguments = h.costs, h.counts, layout, space.base, storage, terms, matrix, n_codes
            in_rounds(assemble, space.n_operators, work, *arguments)
            return start, middle, start[1:], column, code, table, space.size > CACHED, diagonal

        assembled(0, 0)
        self.entries = int(start.sum(dtype=np.int64))
        if space.processes.total(int(self.entries > np.iinfo(start.dtype).max)):
            raise MemoryError(f"The hierarchy has {self.entries:.1e} couplings, too many for one process.")
        np.cumsum(start, out=start)
        self.matrix = assembled(self.entries, len(values))

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """𝓛x."""
        out = np.empty_like(x) if out is None else out
        in_parallel(multiply, 0, self.space.size, self.entries, self.matrix, x, self.ghosts, out)
        return out

    def both(self, v: Array, w: Array, v_next: Array, w_next: Array) -> None:
        """𝓛v and 𝓛ᵀw, in a space without a symmetry."""
        vectors = v, w, self.ghosts, v_next, w_next
        in_parallel(multiply_both, 0, self.space.size, 2 * self.entries, self.matrix, *vectors)

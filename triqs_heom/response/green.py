"""The one-particle Green's function of a stationary state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..hierarchy import Generator, Space
from .lanczos import Resolvent, resolvent
from .stationary import State


@dataclass(frozen=True, eq=False)
class GreenRow:
    """G_{μν}(z) for one μ and the modes ν of its charge, then F_{μν} = ⟨⟨c_μ; [H_int, c†_ν]⟩⟩ for those."""

    columns: Array  # the modes ν, with μ first
    resolvent: Resolvent


def partners(state: State, mode: int) -> list[int]:
    """The modes to which G connects this one, itself first."""
    charges = state.space.liouville.charges.of_mode
    return [mode] + [other for other, q in enumerate(charges) if other != mode and (q == charges[mode]).all()]


def green_row(
    state: State,
    hamiltonian: sparse.csr_array,
    interaction: sparse.csr_array,
    mode: int,
    points: Array,
    tolerance: float,
    out_of_time: Callable[[], bool],
    is_free: bool = False,
) -> GreenRow:
    """One row of G and F, converged at the complex frequencies `points`.

    Runs that avoid the real axis serve to compare truncations, and converge F only roughly.
    """
    liouville, columns = state.space.liouville, partners(state, mode)
    space = Space(state.space.hierarchy, liouville.charges.of_mode[mode])
    creators = [liouville.fock.creator(column) for column in columns]
    operators = creators + [interaction @ creator - creator @ interaction for creator in creators]
    sources = [state.space.transform(liouville.anticommutator(x), state.vector, space) for x in operators]
    values: dict[int, Array] = {}
    f_weight = 0.25 if (points.imag == 0).any() else 0.01  # F = GΣ is of order 1

    def change(model: Resolvent, shorter: Resolvent) -> float:
        for m in (model, shorter):
            if len(m.diagonal) not in values:
                values[len(m.diagonal)] = m(points).reshape(len(points), 2, -1)
        new, old = values[len(model.diagonal)], values[len(shorter.diagonal)]
        size, moved = abs(new[:, 0, 0]), abs(new - old).max(2)
        of_g, of_f = (moved[:, 0] / (size + np.median(size))).max(), f_weight * moved[:, 1].max()
        # After a near-breakdown the values can stand still at a wrong place, but the residual stays large.
        # Without interaction the space is exhausted after a few steps, and the residual is round-off's.
        residual = 0.0 if is_free else model.residual(points).max()
        return float(max(of_g, of_f, tolerance * (residual / 3) ** 2))

    probe = space.embed(creators[0].toarray())
    generators = Generator(space, hamiltonian), Generator(space, hamiltonian, transposed=True)
    return GreenRow(np.array(columns), resolvent(*generators, probe, sources, change, tolerance, out_of_time))


@dataclass(frozen=True, eq=False)
class KrylovGreen:
    """G and F = GΣ on all modes, from the rows that are not images of others under a symmetry."""

    rows: list[GreenRow]
    row_of_mode: Array  # (N,): an index into `rows`
    permutations: Array  # (N, N): takes the modes of that row to those of this mode's

    @property
    def error(self) -> float:
        return max(row.resolvent.error for row in self.rows)

    def __call__(self, z: Array) -> tuple[Array, Array]:
        """G and F for Im z ≥ 0, each of shape (len(z), N, N)."""
        n_modes = len(self.row_of_mode)
        values = [row.resolvent(z).reshape(len(z), 2, len(row.columns)) for row in self.rows]
        both = np.zeros((len(z), 2, n_modes, n_modes), complex)
        for mode, (index, permutation) in enumerate(zip(self.row_of_mode, self.permutations, strict=True)):
            both[:, :, mode, permutation[self.rows[index].columns]] = values[index]
        return both[:, 0], both[:, 1]

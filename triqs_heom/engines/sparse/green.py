"""The one-particle Green's function of a stationary state."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...numerics.lanczos import Lanczos, Resolvent
from ..hierarchy import both_at_once
from .equations import Equations, RowOperators
from .stationary import Auxiliaries

_F_WEIGHT = 0.25  # of a change in F = GΣ, which is of order 1 and converges half as fast as G


@dataclass(frozen=True, eq=False)
class GreenRow:
    """G_{μν}(z) for one μ and the modes ν of its charge, then F_{μν} = ⟨⟨c_μ; [H_int, c†_ν]⟩⟩ for those."""

    columns: Array  # the modes ν, with μ first
    resolvent: Resolvent

    def mirrored(self, partner: Array, levels: Array) -> "GreenRow":
        """The row of partner[μ], if c → c†_partner is a symmetry.

        Its G(z) is −G(−z*)*. Its Σ(z) is −Σ(−z*)* less the levels of both, by Dyson's equation.
        """
        own, columns = self.resolvent, partner[self.columns]
        shift = levels[np.ix_(self.columns, self.columns)].conj() + levels[np.ix_(columns, columns)]
        of_g, of_f = np.hsplit(own.overlaps.conj(), 2)
        diagonal, below, above = (-x.conj() for x in (own.diagonal, own.below, own.above))
        overlaps = np.hstack([of_g, -of_f - of_g @ shift])
        return GreenRow(columns, Resolvent(diagonal, below, above, overlaps, own.error))


@dataclass(frozen=True, eq=False)
class RowRun:
    """The Krylov run for one row of G and F, which can be taken further as long as it is kept."""

    columns: Array
    lanczos: Lanczos
    is_free: bool = False

    @classmethod
    def of(
        cls, state: Auxiliaries, hamiltonian: sparse.csr_array, row: RowOperators, stride: int = 3
    ) -> "RowRun":
        space = state.space.with_root(state.space.liouville.charges.of_mode[row.columns[0]])
        sources = [state.space.transform(x, state.vector, space) for x in row.sources]
        probe = space.embed(row.creator)
        products = both_at_once(space, hamiltonian)
        return cls(row.columns, Lanczos.of(products, probe, sources, space.processes, stride))

    def converged(self, points: Array, tolerance: float, is_rough: bool = False) -> GreenRow:
        """The row, converged at the complex frequencies `points`."""

        @lru_cache(maxsize=4)
        def evaluated(model: Resolvent) -> tuple[Array, Array, float]:
            values, residual = model.with_residual(points)
            size = abs(values[:, 0])
            return values.T.reshape(2, -1, len(points)), size + np.sort(size)[len(size) // 2], residual.max()

        def change(model: Resolvent, shorter: Resolvent) -> float:
            (new, scale, residual), (old, _, _) = evaluated(model), evaluated(shorter)
            of_g, of_f = abs(new - old)
            # After a near-breakdown the values can stand still at a wrong place, but the residual stays
            # large. Without interaction the space is exhausted after a few steps, and it is round-off's.
            unsolved = 0.0 if self.is_free else tolerance * (residual / 3) ** 2
            return float(max((of_g / scale).max(), _F_WEIGHT * of_f.max(), unsolved))

        return GreenRow(self.columns, self.lanczos.converged(change, tolerance, is_rough))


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


def green_function(equations: Equations, solved: list[GreenRow]) -> KrylovGreen:
    """All of G, from its rows for the modes `equations.solved_rows`."""
    firsts, permutations = zip(*equations.equivalent_modes, strict=True)
    distinct, row_of_mode = np.unique(firsts, return_inverse=True)
    mirror, levels = equations.mirror, equations.task.problem.levels
    rows = dict(zip(equations.solved_rows, solved, strict=True))
    if mirror is not None:
        rows = {int(mirror[mode]): found.mirrored(mirror, levels) for mode, found in rows.items()} | rows
    return KrylovGreen([rows[mode] for mode in distinct], row_of_mode, np.array(permutations))

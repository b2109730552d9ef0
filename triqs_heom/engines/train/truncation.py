"""Which basis a bond keeps."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zheevd

from ...numerics.arrays import Array
from .operators import Charge
from .products import COMPLEX, length_of

ByCharge = dict[Charge, Array]

_SPARE = 0.1  # of the bond, for directions into which the state is about to move
_NEGLIGIBLE = 1e-6  # of a vector's length, in single precision


class Truncation(NamedTuple):
    bond: int  # the most singular values that are kept
    cutoff: float  # the least one, relative to the state's first norm
    side_weight: float  # of a singular value outside the bond's main charge, which acts back only weakly
    tolerance: float  # of each exponential


def chosen_basis(
    state: ByCharge, readouts: ByCharge, samples: ByCharge, truncation: Truncation, norm: float
) -> ByCharge:
    """Orthonormal columns: the readouts, then the largest singular vectors of the state and of `samples`."""
    most, cutoff, side_weight, _ = truncation
    lengths, sampled = ({q: length_of(matrix) for q, matrix in x.items()} for x in (state, samples))
    main = max(lengths, key=lengths.__getitem__)
    weights = {q: 1 if q == main else side_weight for q in samples}
    units = {}
    for q, rows in readouts.items():
        if q in state or sampled[q]:
            sizes = np.linalg.norm(rows, axis=1)
            units[q] = (rows[sizes > 0] / sizes[sizes > 0, None]).conj().T
    pinned = _extended({}, units, dict.fromkeys(units, 1), None, 1e-3)
    basis = _extended(pinned, state, weights, most, max(cutoff * norm, _NEGLIGIBLE * lengths[main]))
    spare, rank = max(2, round(_SPARE * most)), _count(basis) - _count(pinned)
    least = max(cutoff * norm, 10 * _NEGLIGIBLE * max(sampled.values()))
    samples = {q: matrix for q, matrix in samples.items() if weights[q] * sampled[q] > least}
    return _extended(basis, samples, weights, spare + min(most - rank, 2 * spare), least) if norm else basis


def _count(basis: ByCharge) -> int:
    return sum(vectors.shape[1] for vectors in basis.values())


def _extended(
    basis: ByCharge, candidates: ByCharge, weights: dict[Charge, float], most: int | None, least: float
) -> ByCharge:
    """The basis with the largest singular vectors of what it misses of the candidates."""
    found = {}
    for q, matrix in candidates.items():
        for _ in range(2 * (q in basis)):
            matrix = matrix - basis[q] @ (matrix.conj().T @ basis[q]).conj().T
        if weights[q] * length_of(matrix) > least:
            rest = matrix.astype(complex)  # the squares of the singular values need double precision
            squares, vectors, _ = zheevd(zherk(1.0, rest.T), overwrite_a=True)
            found[q] = rest, np.sqrt(np.maximum(squares, 0)), vectors.conj()
    ranked = np.sort(np.concatenate([np.zeros(0), *(weights[q] * found[q][1] for q in found)]))[::-1]
    limit, basis = ranked[ranked > least][:most].min(initial=np.inf), dict(basis)
    for q, (rest, values, vectors) in found.items():
        if (kept := weights[q] * values >= limit).any():
            new = rest @ (vectors[:, kept] / values[kept])
            basis[q] = np.concatenate([basis[q], new] if q in basis else [new], 1, dtype=COMPLEX)
    return basis

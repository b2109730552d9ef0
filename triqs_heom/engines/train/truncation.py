"""Which basis a bond keeps."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .kernels import COMPLEX
from .operators import Charge

ByCharge = dict[Charge, Array]

_SPARE = 0.1  # of the bond, for directions into which the state is about to move
_NEGLIGIBLE = 1e-6  # of a vector's length, in single precision


class Truncation(NamedTuple):
    bond: int  # the most singular values that are kept
    cutoff: float  # the least one, relative to the state's first norm
    side_weight: float  # of a singular value outside the bond's main charge, which acts back only weakly
    tolerance: float  # of each exponential


def chosen_basis(
    state: ByCharge, readouts: ByCharge, leaks: ByCharge, truncation: Truncation, norm: float
) -> ByCharge:
    """Orthonormal columns: the readouts, the largest singular vectors of the state, and of its leaks."""
    most, cutoff, side_weight, _ = truncation
    lengths = {q: float(np.linalg.norm(matrix)) for q, matrix in state.items()}
    main = max(lengths, key=lengths.__getitem__)
    weights = {q: 1 if q == main else side_weight for q in readouts}
    units = {}
    for q, rows in readouts.items():
        sizes = np.linalg.norm(rows, axis=1) * (q in state or leaks[q].any())
        units[q] = (rows[sizes > 0] / sizes[sizes > 0, None]).conj().T
    pinned = _extended({q: x[:, :0] for q, x in units.items()}, units, dict.fromkeys(units, 1), None, 1e-3)
    basis = _extended(pinned, state, weights, most, max(cutoff * norm, _NEGLIGIBLE * lengths[main]))
    spare, rank = max(2, round(_SPARE * most)), sum(basis[q].shape[1] - pinned[q].shape[1] for q in basis)
    least = max(cutoff * norm, 10 * _NEGLIGIBLE * max(float(np.linalg.norm(x)) for x in leaks.values()))
    return _extended(basis, leaks, weights, spare + min(most - rank, 2 * spare), least) if norm else basis


def _extended(
    basis: ByCharge, candidates: ByCharge, weights: dict[Charge, float], most: int | None, least: float
) -> ByCharge:
    """The basis with the largest singular vectors of what it misses of the candidates."""
    found = {}
    for q, matrix in candidates.items():
        if matrix.shape[1]:
            for _ in range(2 * bool(basis[q].size)):
                matrix = matrix - basis[q] @ (matrix.conj().T @ basis[q]).conj().T
            rest = matrix.astype(complex)  # the squares of the singular values need double precision
            squares, vectors = np.linalg.eigh(rest.conj().T @ rest)
            found[q] = rest, np.sqrt(np.maximum(squares, 0)), vectors
    ranked = np.sort(np.concatenate([np.zeros(0), *(weights[q] * found[q][1] for q in found)]))[::-1]
    limit, basis = ranked[ranked > least][:most].min(initial=np.inf), dict(basis)
    for q, (rest, values, vectors) in found.items():
        kept = weights[q] * values >= limit
        basis[q] = np.hstack([basis[q], rest @ (vectors[:, kept] / values[kept])], dtype=COMPLEX)
    return basis

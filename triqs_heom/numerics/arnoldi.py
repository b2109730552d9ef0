"""A whole spectrum by the minimal-residual method: costlier than Lanczos, but it cannot break down."""

from collections.abc import Callable, Sequence

import numpy as np

from ..runtime.deadline import check_deadline, is_late
from .arrays import EPSILON, Array

_MOST_STEPS = 3000
_HUGE = np.sqrt(np.finfo(float).max)  # the polynomials are scaled down long before they overflow


def minimal_residual(
    transposed: Callable[[Array, Array], object],
    probe: Array,
    sources: Sequence[Array],
    z: Array,
    weights: Array,
    tolerance: float,
    window: int,
) -> tuple[Array, float]:
    """probe · (z − 𝓛)⁻¹ · source, and the largest of weights · residual.

    Each vector is made orthogonal to the `window` before it. The k-th is p_k(𝓛ᵀ) probe for a polynomial
    p_k, and gives the estimate q_k(z)/p_k(z) with the residual 1/p_k(z); both follow the vectors' own
    recurrence. Averaging the estimates with the weights |p_k|² is GMRES for all z at once.
    """
    size = np.linalg.norm(probe)
    basis = np.zeros((window, len(probe)), complex)
    polynomials = np.zeros((window, 1 + len(sources), len(z)), complex)  # p, then q of each source
    basis[0], polynomials[0, 0] = probe / size, 1
    sums, total = np.zeros((len(sources), len(z)), complex), np.ones(len(z))
    unit, w = np.ones(len(z)), np.empty_like(probe)  # `unit` is what p and q have been scaled by
    for step in range(_MOST_STEPS):
        check_deadline()
        here, held = step % window, min(step + 1, window)
        transposed(basis[here], w)
        overlaps = np.zeros(held, complex)
        for _ in range(2):
            more = (basis[:held] @ w.conj()).conj()
            w -= more @ basis[:held]
            overlaps += more
        length = max(float(np.linalg.norm(w)), EPSILON * abs(overlaps).max())
        new = z * polynomials[here] - np.tensordot(overlaps, polynomials[:held], 1)
        new[1:] += np.outer([basis[here] @ source for source in sources], unit)
        new /= length
        sums += new[0].conj() * new[1:]
        total += abs(new[0]) ** 2
        residual = float((weights * unit / np.sqrt(total)).max())
        if residual <= tolerance or is_late():
            break
        basis[(step + 1) % window], polynomials[(step + 1) % window] = w / length, new
        if total.max() > _HUGE:
            factor = 1 / np.sqrt(total)
            polynomials[: held + 1] *= factor
            unit, sums, total = unit * factor, sums / total, np.ones(len(z))
    return size * (sums / total).T, residual

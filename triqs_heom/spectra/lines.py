"""Lines of a spectrum that are far narrower than the mesh, such as a state bound outside the band.

The values of G at the mesh points say nothing of such a line. But G⁻¹ is smooth there, and so its values give
the line's place, its width and its weight.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.arrays import Array
from ..numerics.hilbert import hat_transforms
from ..numerics.matrices import eigenvalues, real_part

# Half widths, in steps of the mesh. Below the first a peak is a line. Below the second the mesh cannot follow
# it, and it is a line if its height is not known either.
_NARROW, _UNRESOLVED = 0.05, 0.5


class Lines(NamedTuple):
    """Those between two mesh points. There G is `rest` plus the sum of residues/(ω − places)."""

    first: int  # the index of the lower point
    places: Array  # (K,), complex
    residues: Array  # (K, N, N)
    rest: Array  # (2, N, N), at the two points


def find_lines(w: Array, inverse_green: Array, error: Array, allowed: float) -> list[Lines]:
    """From G⁻¹ and its `error` on an ascending mesh, joined by straight lines.

    The height of a peak counts as known if its relative error is `allowed`.
    """
    found, is_positive = [], eigenvalues(real_part(inverse_green)) >= 0
    for first in np.flatnonzero((is_positive[1:] > is_positive[:-1]).any(axis=1)):
        (low, high), ends = w[first : first + 2], inverse_green[first : first + 2]
        slope = (ends[1] - ends[0]) / (high - low)
        offsets, vectors = scipy.linalg.eig(-ends[0], slope)
        if not np.isfinite(offsets).all():
            continue
        places, residues = low + offsets, np.einsum("ik,kj->kij", vectors, np.linalg.pinv(slope @ vectors))
        blur = np.nan_to_num(np.einsum("kii,ii->k", abs(residues), error[first]))
        is_line = abs(places.imag) < np.clip(
            blur / allowed, _NARROW * (high - low), _UNRESOLVED * (high - low)
        )
        is_line &= abs((places.real - low) / (high - low) - 0.5) < 0.5 + _NARROW**2
        is_line &= np.einsum("kii->k", residues).real > 0
        if is_line.any():
            rest = np.tensordot(1 / (w[first : first + 2, None] - places[~is_line]), residues[~is_line], 1)
            found.append(Lines(int(first), places[is_line], residues[is_line], rest))
    return found


def with_lines(w: Array, green: Array, lines: list[Lines]) -> Array:
    """G on an even mesh. Near a line, its part is the mean around each point.

    The sum over the mesh then has the line's weight, and its centre.
    """
    result, step, near = green.copy(), w[1] - w[0], np.arange(-2, 4)
    for first, places, residues, rest in lines:
        above = places.real + 1j * (abs(places.imag) + np.spacing(np.ptp(w)))
        nodes = w[first] + step * np.arange(near[0] - 1, near[-1] + 2)
        means = -hat_transforms(nodes, above)[:, 1:-1].T.conj() / step
        # Further out, the value at the point is off only by the tail of the line's width.
        tails = 1j * (means - 1 / (nodes[1:-1, None] - above.conj())).imag
        inside = (first + near >= 0) & (first + near < len(w)) & ~np.isin(near, (0, 1))
        result[first + near[inside]] += np.tensordot(tails[inside], residues, 1)
        # What other lines have added there is kept. G itself may be huge, and so is taken out first.
        result[first : first + 2] -= green[first : first + 2]
        result[first : first + 2] += rest + np.tensordot(means[np.isin(near, (0, 1))], residues, 1)
    return result

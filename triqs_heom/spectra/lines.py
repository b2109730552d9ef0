"""Lines of a spectrum that are far narrower than the mesh, such as a state bound outside the band.

The values of G at the mesh points say nothing of such a line. But G⁻¹ is smooth there, and so its values give
the line's place, its width and its weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.arrays import SQRT_EPS, Array
from ..numerics.hilbert import hat_transforms, retarded
from ..numerics.matrices import eigenvalues, imaginary_part, inverse, positive_part, real_part

# Half widths, in steps of the mesh. Below the first a peak is a line. Below the second the mesh cannot follow
# it, and it is a line if its height is not known either.
_NARROW, _UNRESOLVED = 0.05, 0.5
_STANDS_OUT = 100  # the height of a band over that of the gap beside it, and likewise of a line in the gap
_HEAVY = 0.01  # the least weight of a line at a band edge that is put back
_PROBES = np.arange(4, 13)  # the steps from such a line at which Re G tells its weight
_PARTS = 64  # into which a step is divided beside a pole of Σ


class Lines(NamedTuple):
    """Those between two mesh points. There G is `rest` plus the sum of residues/(ω − places)."""

    first: int  # the index of the lower point
    places: Array  # (K,), complex
    residues: Array  # (K, N, N)
    rest: Array  # (2, N, N), at the two points


def find_lines(w: Array, inverse_green: Array, error: Array, allowed: float, parts: int = 1) -> list[Lines]:
    """From G⁻¹ and its `error` on an even mesh, which has so many `parts` for each step of the user's.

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
        step = parts * (high - low)
        is_line = abs(places.imag) < np.clip(blur / allowed, _NARROW * step, _UNRESOLVED * step)
        is_line &= abs((places.real - low) / (high - low) - 0.5) < 0.5 + _NARROW**2
        is_line &= np.einsum("kii->k", residues).real > 0
        if is_line.any():
            rest = np.tensordot(1 / (w[first : first + 2, None] - places[~is_line]), residues[~is_line], 1)
            straight = Lines(int(first), places[is_line], residues[is_line], rest)
            found.append(_bent(straight, w, inverse_green))
    return found


def all_lines(w: Array, inverse_green: Callable[[Array], Array], error: Array, allowed: float) -> list[Lines]:
    """With those that share a step with a pole of Σ, so that G⁻¹ has the same sign at both of its ends.

    Such a pole shows as a fall of Re G⁻¹, which rises wherever nothing is damped.
    """
    values = inverse_green(w)
    found, diagonal = find_lines(w, values, error, allowed), values.diagonal(0, 1, 2)
    falls = (-np.diff(diagonal.real, axis=0) > abs(diagonal.imag[1:] + diagonal.imag[:-1])).any(axis=1)
    for first in np.setdiff1d(np.flatnonzero(falls), [lines.first for lines in found]):
        fine, ends = np.linspace(w[first], w[first + 1], _PARTS + 1), np.s_[first : first + 2]
        if faint := find_lines(fine, inverse_green(fine), error[[first] * len(fine)], allowed, _PARTS):
            places = np.concatenate([lines.places for lines in faint])
            residues = real_part(np.concatenate([lines.residues for lines in faint]))
            rest = inverse(values[ends]) - np.tensordot(1 / (w[ends, None] - places), residues, 1)
            found.append(Lines(int(first), places, residues, rest))
    return found


def _bent(lines: Lines, w: Array, inverse_green: Array) -> Lines:
    """The same lines, with the bend that G⁻¹ has beside the edge of a band, which changes their weight.

    Along each line's eigenvector, G⁻¹ goes from its lower value to its upper one as rx/(1 − x + rx), while x
    goes from 0 to 1. The ratio r follows from a third point, on the side on which G⁻¹ is straighter.
    """
    first, places, residues, rest = lines
    step = w[1] - w[0]
    x = np.array([x for x in (-1, 2) if 0 <= first + x < len(w)], int)
    zero = (places.real - w[first]) / step
    y = zero + np.einsum("kij,xji->xk", residues, inverse_green[first + x]).real / step
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.log(y * (1 - x[:, None]) / (x[:, None] * (1 - y)))
    r = np.exp([min(row[np.isfinite(row)], key=abs, default=0.0) for row in bends.T])
    zero = zero.clip(0, 1)
    moved = zero / (zero + r * (1 - zero))
    weights = (1 - moved + r * moved) ** 2 / r
    bent = places.real + step * (moved - zero) + 1j * weights * places.imag
    # G stays the same at the two points. This is the limit for no width, in which nothing diverges.
    constant = (r - 1) / (zero + r * (1 - zero)) / step
    return Lines(first, bent, weights[:, None, None] * residues, rest + np.tensordot(constant, residues, 1))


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
        result[first : first + 2] -= 1j * positive_part(imaginary_part(result[first : first + 2]))
    return result


def edge_lines(w: Array, green: Array, lines: list[Lines]) -> Array:
    """What G on an even mesh lacks of any line that shares its step with the edge of a band.

    G⁻¹ is not smooth there. But nearby, G has a pole that neither the `lines` nor its spectrum on the mesh
    explain. Its weight goes to the first point of the gap, or to the line that was found with too little.
    """
    smooth, step, reach = green.copy(), w[1] - w[0], _PROBES[-1]
    for first, _, _, rest in lines:
        smooth[first : first + 2] = rest
    for first, places, residues, _ in lines:
        away = np.r_[:first, first + 2 : len(w)]
        smooth[away] -= np.tensordot(1 / (w[away, None] - places + 1j * np.spacing(step)), residues, 1)
    spectrum, found = -imaginary_part(smooth) / np.pi, np.zeros_like(green)
    heights = np.einsum("wii->w", spectrum).real
    beside = np.maximum(np.roll(heights, 1), np.roll(heights, -1))
    edges = reach + np.flatnonzero((beside > _STANDS_OUT * heights.clip(SQRT_EPS / step))[reach:-reach])
    least = {k: _STANDS_OUT * heights[k] * step for k in edges[np.argsort(-beside[edges])]}
    nearest = (first + int(places.real.mean() > w[first] + step / 2) for first, places, _, _ in lines)
    least |= {k: 0.0 for k in nearest if reach <= k < len(w) - reach}
    unexplained = None
    for k in least:
        if unexplained is None:
            unexplained = real_part(smooth - retarded(spectrum + found))
        weights = (unexplained[k + _PROBES] - unexplained[k - _PROBES]) * (_PROBES * step / 2)[:, None, None]
        low, weight, high = np.percentile(eigenvalues(weights).max(axis=1), [25, 50, 75])
        if weight > max(_HEAVY, least[k], 4 * (high - low)):
            middle = np.median(weights.real, axis=0) + 1j * np.median(weights.imag, axis=0)
            found[k], unexplained = positive_part(middle) / step, None
    return np.asarray(-1j * np.pi * found)

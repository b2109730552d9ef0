"""The two inner loops over the Brillouin zone: a sum of resolvents, and the tetrahedron method."""

from itertools import permutations

import numpy as np

from ..numerics.arrays import Array
from ..runtime.compiled import compiled

_BATCH = 128  # k points that are inverted side by side, in the processor's vector registers


class ResolventSum:
    """The mean of (ζ − H)⁻¹ over matrices H[k, a, b] with optional weights. Equal ones are inverted once."""

    def __init__(self, h_k: Array, weights: Array | None = None) -> None:
        flat = np.ascontiguousarray(h_k).reshape(len(h_k), -1).view(float)
        signature = flat @ np.random.default_rng(0).normal(size=flat.shape[1])
        digits = np.rint(1e12 * signature / (np.abs(signature).max() or 1))
        _, first, which = np.unique(digits, return_index=True, return_inverse=True)
        totals, spare = np.bincount(which, weights), -len(first) % _BATCH
        batches = h_k[np.pad(first, (0, spare), "edge")].reshape(-1, _BATCH, *h_k.shape[1:])
        batches = np.moveaxis(batches, 1, -1)
        self._real, self._imag = np.ascontiguousarray(batches.real), np.ascontiguousarray(batches.imag)
        self._weights = np.pad(totals / totals.sum(), (0, spare)).reshape(-1, _BATCH)

    def __call__(self, zeta: Array) -> Array:
        zeta = np.ascontiguousarray(zeta, complex)
        result, work = np.empty_like(zeta), np.empty((4, *self._real.shape[1:]))
        for start in range(0, len(zeta), 64):  # Ctrl-C acts between these
            part = np.s_[start : start + 64]
            _mean_inverse(zeta[part], self._real, self._imag, self._weights, work, result[part])
        return result


@compiled
def _mean_inverse(zeta: Array, h_real: Array, h_imag: Array, weights: Array, work: Array, out: Array) -> None:
    n, size = zeta.shape[1], weights.shape[1]
    x, y, sum_x, sum_y = work[0], work[1], work[2], work[3]  # real and imaginary parts, as [a, b, k]
    u, v = np.empty(size), np.empty(size)
    for point in range(len(zeta)):
        work.fill(0)
        for batch in range(len(weights)):
            for a in range(n):
                for b in range(n):
                    z = zeta[point, a, b]
                    for k in range(size):
                        x[a, b, k] = z.real - h_real[batch, a, b, k]
                        y[a, b, k] = z.imag - h_imag[batch, a, b, k]
            _invert(x, y, u, v)
            for a in range(n):
                for b in range(n):
                    for k in range(size):
                        sum_x[a, b, k] += weights[batch, k] * x[a, b, k]
                        sum_y[a, b, k] += weights[batch, k] * y[a, b, k]
        for a in range(n):
            for b in range(n):
                out[point, a, b] = complex(sum_x[a, b].sum(), sum_y[a, b].sum())


@compiled
def _invert(x: Array, y: Array, u: Array, v: Array) -> None:
    """Gauss-Jordan elimination of x + iy in place. Im ζ is positive definite, so no pivot vanishes."""
    n, _, size = x.shape
    for p in range(n):
        for k in range(size):
            norm = 1 / (x[p, p, k] * x[p, p, k] + y[p, p, k] * y[p, p, k])
            u[k], v[k] = x[p, p, k] * norm, -y[p, p, k] * norm
            x[p, p, k], y[p, p, k] = 1, 0
        for b in range(n):
            for k in range(size):
                real, imag = x[p, b, k], y[p, b, k]
                x[p, b, k], y[p, b, k] = real * u[k] - imag * v[k], real * v[k] + imag * u[k]
        for a in range(n):
            if a == p:
                continue
            for k in range(size):
                u[k], v[k] = x[a, p, k], y[a, p, k]
                x[a, p, k], y[a, p, k] = 0, 0
            for b in range(n):
                xa, ya, xp, yp = x[a, b], y[a, b], x[p, b], y[p, b]
                for k in range(size):
                    xa[k] -= u[k] * xp[k] - v[k] * yp[k]
                    ya[k] -= u[k] * yp[k] + v[k] * xp[k]


def tetrahedron_dos(band: Array, weights: Array, edges: Array) -> Array:
    """The share of the zone in which band[k1, k2, k3] lies in each even bin, times weights[k1, k2, k3, :].

    The band is linear within each of the six tetrahedra around a cell's diagonal.
    """
    paths = np.array([np.cumsum(np.eye(4, 3, -1, int)[:, order], axis=0) for order in permutations(range(3))])
    in_bins = np.ascontiguousarray((band - edges[0]) / (edges[1] - edges[0]))
    return _deposit(in_bins, np.ascontiguousarray(weights), paths, len(edges) - 1) / (len(paths) * band.size)


@compiled
def _deposit(band: Array, weights: Array, paths: Array, bins: int) -> Array:
    n1, n2, n3, count = weights.shape
    result, e, mean = np.zeros((bins, count)), np.empty(4), np.empty(count)
    for i, j, k in np.ndindex(n1, n2, n3):
        for path in range(len(paths)):
            mean.fill(0)
            for corner in range(4):
                a, b, c = i + paths[path, corner, 0], j + paths[path, corner, 1], k + paths[path, corner, 2]
                a, b, c = a * (a < n1), b * (b < n2), c * (c < n3)
                place = corner
                while place and e[place - 1] > band[a, b, c]:
                    e[place] = e[place - 1]
                    place -= 1
                e[place] = band[a, b, c]
                for column in range(count):
                    mean[column] += weights[a, b, c, column] / 4
            before = 0.0
            for place in range(int(e[0]), int(e[3]) + 1):
                below = _volume_below(place + 1.0, e[0], e[1], e[2], e[3])
                for column in range(count):
                    result[place, column] += (below - before) * mean[column]
                before = below
    return result


@compiled
def _volume_below(x: float, e1: float, e2: float, e3: float, e4: float) -> float:
    """The part of a tetrahedron with ascending corner energies that lies below x > e1."""
    if x >= e4:
        return 1.0
    if x <= e2:
        return (x - e1) ** 3 / ((e2 - e1) * (e3 - e1) * (e4 - e1))
    if x >= e3:
        return 1 - (e4 - x) ** 3 / ((e4 - e1) * (e4 - e2) * (e4 - e3))
    low, d = e2 - e1, x - e2
    cubic = (e3 - e1 + e4 - e2) / ((e3 - e2) * (e4 - e2))
    return (low**2 + 3 * low * d + 3 * d**2 - cubic * d**3) / ((e3 - e1) * (e4 - e1))

"""The two inner loops over the Brillouin zone: a sum of resolvents, and the tetrahedron method."""

from itertools import permutations
from math import factorial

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
        batches = np.moveaxis(batches, 1, -1)  # [batch, a, b, k]
        self._h = np.ascontiguousarray(batches.real), np.ascontiguousarray(batches.imag)
        self._weights = np.pad(totals / totals.sum(), (0, spare)).reshape(-1, _BATCH)

    def __call__(self, zeta: Array) -> Array:
        pieces = np.array_split(np.ascontiguousarray(zeta, complex), 1 + len(zeta) // 64)
        # Ctrl-C acts between the pieces.
        return np.concatenate([_mean_inverse(piece, *self._h, self._weights) for piece in pieces])


@compiled
def _mean_inverse(zeta: Array, h_real: Array, h_imag: Array, weights: Array) -> Array:
    """Real and imaginary parts are kept apart, which makes this twice as fast."""
    n, _, size = h_real.shape[1:]
    result, u, v = np.zeros_like(zeta), np.empty(size), np.empty(size)
    x, y = np.empty((n, n, size)), np.empty((n, n, size))
    for point, batch in np.ndindex(len(zeta), len(weights)):
        for a, b in np.ndindex(n, n):
            z = zeta[point, a, b]
            for k in range(size):
                x[a, b, k], y[a, b, k] = z.real - h_real[batch, a, b, k], z.imag - h_imag[batch, a, b, k]
        _invert(x, y, u, v)
        for a, b in np.ndindex(n, n):
            result[point, a, b] += complex(weights[batch] @ x[a, b], weights[batch] @ y[a, b])
    return result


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
    in_bins, result = (band - edges[0]) / (edges[1] - edges[0]), np.zeros((len(edges) - 1, weights.shape[-1]))
    for order in permutations(range(3)):
        corners = np.cumsum(np.eye(4, 3, -1, int)[:, order], axis=0)
        energies = np.stack([np.roll(in_bins, -corner, (0, 1, 2)).ravel() for corner in corners], axis=1)
        mean = sum(np.roll(weights, -corner, (0, 1, 2)) for corner in corners) / 4
        _deposit(np.sort(energies), np.reshape(mean, (band.size, -1)), result)
    return result / (factorial(3) * band.size)


@compiled
def _deposit(energies: Array, weights: Array, result: Array) -> None:
    """Shares each tetrahedron's weights among the bins. Its corner energies ascend, in units of bins."""
    for i in range(len(energies)):
        e, before = energies[i], 0.0
        for place in range(int(e[0]), int(e[3]) + 1):
            below = _volume_below(place + 1.0, e[0], e[1], e[2], e[3])
            for column in range(weights.shape[1]):
                result[place, column] += (below - before) * weights[i, column]
            before = below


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

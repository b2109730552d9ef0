"""The inner loops over the Brillouin zone: sums of resolvents, currents, and the tetrahedron method."""

from collections.abc import Callable
from itertools import permutations
from math import factorial
from typing import Literal

import numpy as np

from ..numerics.arrays import Array
from ..runtime.compiled import compiled
from ..runtime.threads import ROUND, in_parallel, n_threads

_BATCH = 128  # k points that are inverted side by side, in the processor's vector registers


class ResolventSum:
    """The mean of (ζ − H)⁻¹ over matrices H[k, a, b] with optional weights. Equal ones are inverted once.

    The last `n_ligands` functions have no Σ, so that their ζ is one `energy`. They are folded into the others
    through their own bands, and then cost time only in proportion to their number.
    """

    def __init__(self, h_k: Array, weights: Array | None = None, n_ligands: int = 0) -> None:
        flat = np.ascontiguousarray(h_k).reshape(len(h_k), -1).view(float)
        signature = flat @ np.random.default_rng(0).normal(size=flat.shape[1])
        digits = np.rint(1e12 * signature / (np.abs(signature).max() or 1))
        _, first, which = np.unique(digits, return_index=True, return_inverse=True)
        totals, n = np.bincount(which, weights), h_k.shape[1] - n_ligands
        bands, states = np.linalg.eigh(h_k[first, n:, n:])
        rows = np.concatenate([h_k[first, :n, :n], h_k[first, :n, n:] @ states], axis=2)
        self._tables = in_batches(rows.real), in_batches(rows.imag), in_batches(bands)
        self._weights = in_batches(totals / totals.sum(), "constant")

    def __call__(self, zeta: Array, energy: Array | None = None, wants_ligands: bool = False) -> Array:
        """G of the other functions, or the trace of that of the ligands."""
        zeta, tables = np.ascontiguousarray(zeta, complex), (*self._tables, self._weights)
        G, trace = np.zeros_like(zeta), np.zeros(len(zeta) * wants_ligands, complex)
        energy = np.zeros(len(zeta), complex) if energy is None else energy + 0j
        work = zeta.size * self._tables[0].shape[2] * self._weights.size
        step = 1 + int(ROUND * n_threads() * len(zeta) / (work or 1))
        for lo in range(0, len(zeta), step):  # Ctrl-C acts between the pieces
            hi = min(lo + step, len(zeta))
            in_parallel(_mean_inverse, lo, hi, work * (hi - lo) / len(zeta), zeta, energy, *tables, G, trace)
        return trace if wants_ligands else G


def extrapolated(
    lifted: Callable[[Array, Array], Array], lifts: Array, step: float, slope: float, which: Array
) -> Array:
    """A sum at the points `which`, from its values `lifted(points, by)` above them.

    Each point is raised by its entry of `lifts`, and by a further `step`. With `slope=0` the first value
    stays.
    """
    lift = lifts[which]
    values, low = lifted(which, lift), slope * lift > 0
    change = values[low] - lifted(which[low], lift[low] + step)
    values[low] += (slope * lift[low] / step)[:, None, None] * change
    return values


def in_batches(values: Array, padding: Literal["edge", "constant"] = "edge") -> Array:
    """values[k, ...] as [batch, ..., k]."""
    padded = np.pad(values, [(0, -len(values) % _BATCH)] + [(0, 0)] * (values.ndim - 1), padding)
    shape = len(padded) // _BATCH, _BATCH, *values.shape[1:]
    return np.ascontiguousarray(np.moveaxis(padded.reshape(shape), 1, -1))


@compiled
def _mean_inverse(
    lo: int,
    hi: int,
    zeta: Array,
    energy: Array,
    h_real: Array,
    h_imag: Array,
    bands: Array,
    weights: Array,
    result: Array,
    trace: Array,
) -> None:
    """Real and imaginary parts are kept apart, which makes this twice as fast."""
    n, size = zeta.shape[1], _BATCH
    x, y, u, v = np.empty((n, n, size)), np.empty((n, n, size)), np.empty(size), np.empty(size)
    g_real, g_imag = np.empty((bands.shape[1], size)), np.empty((bands.shape[1], size))
    for step, batch in np.ndindex(hi - lo, len(weights)):
        point, real, imag = lo + step, h_real[batch], h_imag[batch]
        _subtract(zeta[point], real, imag, x, y)
        for p in range(bands.shape[1]):
            e, gr, gi = energy[point], g_real[p], g_imag[p]
            for k in range(size):
                apart = e.real - bands[batch, p, k]
                norm = 1 / (apart * apart + e.imag * e.imag)
                gr[k], gi[k] = apart * norm, -e.imag * norm
            for a, b in np.ndindex(n, n):
                _outer(real[a, n + p], imag[a, n + p], real[b, n + p], imag[b, n + p], u, v)
                xa, ya = x[a, b], y[a, b]
                for k in range(size):
                    xa[k] -= u[k] * gr[k] - v[k] * gi[k]
                    ya[k] -= u[k] * gi[k] + v[k] * gr[k]
        _invert(x, y, u, v)
        for a, b in np.ndindex(n, n):
            result[point, a, b] += complex(weights[batch] @ x[a, b], weights[batch] @ y[a, b])
        for p in range(bands.shape[1] if len(trace) else 0):
            for k in range(size):
                g, loop = complex(g_real[p, k], g_imag[p, k]), 0j
                for a, b in np.ndindex(n, n):
                    into = complex(real[a, n + p, k], -imag[a, n + p, k])
                    loop += (
                        into * complex(x[a, b, k], y[a, b, k]) * complex(real[b, n + p, k], imag[b, n + p, k])
                    )
                trace[point] += weights[batch, k] * g * (1 + g * loop)


@compiled
def _subtract(zeta: Array, real: Array, imag: Array, x: Array, y: Array) -> None:
    for a, b in np.ndindex(zeta.shape):
        z = zeta[a, b]
        for k in range(x.shape[2]):
            x[a, b, k], y[a, b, k] = z.real - real[a, b, k], z.imag - imag[a, b, k]


@compiled
def _outer(a_real: Array, a_imag: Array, b_real: Array, b_imag: Array, u: Array, v: Array) -> None:
    """u + iv = a b*."""
    for k in range(len(u)):
        u[k] = a_real[k] * b_real[k] + a_imag[k] * b_imag[k]
        v[k] = a_imag[k] * b_real[k] - a_real[k] * b_imag[k]


@compiled
def currents(zeta: Array, h_real: Array, h_imag: Array, v_real: Array, v_imag: Array) -> Array:
    """v A(k, ω) for one batch of k, as [direction, ω, real or imaginary part, a, b, k]."""
    n, _, size = h_real.shape
    x, y, u, v = np.empty((n, n, size)), np.empty((n, n, size)), np.empty(size), np.empty(size)
    result = np.zeros((len(v_real), len(zeta), 2, n, n, size), np.float32)
    for point in range(len(zeta)):
        _subtract(zeta[point], h_real, h_imag, x, y)
        _invert(x, y, u, v)
        for c, b in np.ndindex(n, n):
            for k in range(size):  # A = i (G − G†) / 2π
                u[k], v[k] = -(y[c, b, k] + y[b, c, k]) / (2 * np.pi), (x[c, b, k] - x[b, c, k]) / (2 * np.pi)
            for axis, a in np.ndindex(len(v_real), n):
                real, imag = result[axis, point, 0, a, b], result[axis, point, 1, a, b]
                speed_real, speed_imag = v_real[axis, a, c], v_imag[axis, a, c]
                for k in range(size):
                    real[k] += speed_real[k] * u[k] - speed_imag[k] * v[k]
                    imag[k] += speed_real[k] * v[k] + speed_imag[k] * u[k]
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

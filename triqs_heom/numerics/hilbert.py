"""Exact Hilbert transforms of piecewise-linear spectra, valid right down to the real axis."""

import math
from functools import lru_cache

import numpy as np

from ..runtime.compiled import compiled
from .arrays import Array

_ORDER = 28  # multipoles; they are used from three radii away, where 3**-28 is a rounding error
_LEAF = 8  # the most intervals in a stretch that is not divided


def hat_transforms(nodes: Array, z: Array) -> Array:
    """∫ dω hat(ω) / (z − ω) as [z, node], for the hats that are one at a node and zero at its neighbours."""
    out = np.empty((len(z), len(nodes)), complex)
    _hat_transforms(np.array(nodes, float), np.array(z, complex), out)
    return out


@compiled
def _hat_transforms(nodes: Array, z: Array, out: Array) -> None:
    for i in range(len(z)):
        rising = 0j
        for k in range(len(nodes) - 1):
            below = rising
            falling, rising = _flanks(z[i], nodes[k], nodes[k + 1])
            out[i, k] = falling + below
        out[i, len(nodes) - 1] = rising


@compiled
def _flanks(z: complex, low: float, high: float) -> tuple[complex, complex]:
    """The transforms of the lines that fall from one and rise to one within an interval."""
    left, width = z - low, high - low
    square = left.real**2 + left.imag**2
    # With u = width / left, the interval gives −ln(1 − u), and its rising flank −ln(1 − u)/u − 1.
    if width**2 > 1e-4 * square:
        right = z - high
        turn, size = left * right.conjugate(), square / (right.real**2 + right.imag**2)
        whole = complex(0.5 * math.log(size), math.atan2(turn.imag, turn.real))
        rising = whole * left * (1 / width) - 1
    else:  # where that difference would cancel
        u = left.conjugate() * (width / square)
        rising = u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u * (1 / 6)))))
        whole = u * (1 + rising)
    return whole - rising, rising


class PiecewiseLinear:
    """∫ ρ(ε) dε / (z − ε) for a real ρ, linear between ascending `energies` and zero outside them.

    Distant stretches are summed as multipoles, which avoids the cancellation between logarithms
    at large z and makes the cost logarithmic in the number of points. Stretch 1 is the whole, and the
    halves of stretch b are 2b and 2b + 1.
    """

    def __init__(self, energies: Array, values: Array) -> None:
        self.energies, self.values = np.array(energies, float), np.array(values, float)
        intervals = len(energies) - 1
        leaves = 1 << (intervals // _LEAF).bit_length()
        self._edges = intervals * np.arange(leaves + 1) // leaves
        ends = [self.energies[self._edges[:: leaves >> level]] for level in range(leaves.bit_length())]
        low, high = (np.concatenate([[0], *(x[side] for x in ends)]) for side in (np.s_[:-1], np.s_[1:]))
        self._centres, self._radii = (high + low) / 2, (high - low) / 2
        self.centre, self.radius = self._centres[1], self._radii[1]
        self._multipoles = np.zeros((2 * leaves, _ORDER))
        self._tree = self.energies, self.values, self._edges, self._centres, self._radii, self._multipoles
        _fill_multipoles(*self._tree, np.empty(_ORDER + 1))
        self.multipoles = self._multipoles[1]  # ∫ ρ(ε) xᵏ dε with x = (ε − centre) / radius

    def __call__(self, z: Array) -> Array:
        """The transform at a vector of points with Im z > 0."""
        result = np.empty(len(z), complex)
        _transform(*self._tree, np.array(z, complex), result)
        return result


@compiled
def _fill_multipoles(
    energies: Array, values: Array, edges: Array, centres: Array, radii: Array, multipoles: Array, work: Array
) -> None:
    leaves = len(edges) - 1
    for b in range(2 * leaves - 1, 0, -1):
        for i in range(edges[b - leaves], edges[b - leaves + 1]) if b >= leaves else range(0):
            # A flank gives Σ_j (j + 1) xʲ yᵏ⁻ʲ / (k + 1)(k + 2), if it is one at x and zero at y.
            x, y = (energies[i] - centres[b]) / radii[b], (energies[i + 1] - centres[b]) / radii[b]
            width, of_x, of_y, falling, rising = energies[i + 1] - energies[i], 1.0, 1.0, 0.0, 0.0
            for k in range(_ORDER):
                falling, rising = y * falling + (k + 1) * of_x, x * rising + (k + 1) * of_y
                multipoles[b, k] += width * (values[i] * falling + values[i + 1] * rising)
                of_x, of_y = x * of_x, y * of_y
        for k in range(_ORDER if b >= leaves else 0):
            multipoles[b, k] /= (k + 1) * (k + 2)
        if b > 1:  # (shift + scale · x)ᵏ, by Pascal's triangle
            scale, shift = radii[b] / radii[b >> 1], (centres[b] - centres[b >> 1]) / radii[b >> 1]
            for j in range(_ORDER):
                work[j] = multipoles[b, j]
            for k in range(_ORDER):
                multipoles[b >> 1, k] += work[0]
                for j in range(_ORDER - 1 - k):
                    work[j] = shift * work[j] + scale * work[j + 1]


@compiled
def _transform(
    energies: Array, values: Array, edges: Array, centres: Array, radii: Array, multipoles: Array, z: Array,
    out: Array,
) -> None:  # fmt: skip
    leaves = len(edges) - 1
    for n in range(len(z)):
        b, total = 1, 0j
        while b:
            offset = z[n] - centres[b]
            square = offset.real**2 + offset.imag**2
            if square > 9 * radii[b] ** 2:  # a real polynomial in u, modulo the quadratic whose root is u
                inverse, ratio = offset.conjugate() * (1 / square), radii[b] ** 2 / square
                u, first, second = inverse * radii[b], 0.0, 0.0
                for k in range(_ORDER - 1, -1, -1):
                    first, second = multipoles[b, k] - ratio * second + 2 * u.real * first, first
                total += (first - u.conjugate() * second) * inverse
            elif b < leaves:
                b *= 2
                continue
            else:
                for i in range(edges[b - leaves], edges[b - leaves + 1]):
                    falling, rising = _flanks(z[n], energies[i], energies[i + 1])
                    total += values[i] * falling + values[i + 1] * rising
            while b & 1:
                b >>= 1
            b += b > 0
        out[n] = total


@lru_cache(maxsize=2)
def _hat_in_time(count: int) -> Array:
    hat = hat_transforms(np.arange(-1, 2), np.arange(1 - count, count) + 1e-30j)[:, 1].real
    return np.fft.fft(hat, 1 << (2 * count).bit_length())[:, None, None]


def retarded(spectrum: Array) -> Array:
    """The retarded function of a spectral density (..., ω, n, n), on the even mesh that holds it."""
    hat = _hat_in_time(count := spectrum.shape[-3])
    product = np.fft.fft(spectrum, len(hat), axis=-3) * hat
    principal = np.fft.ifft(product, axis=-3)[..., count - 1 : 2 * count - 1, :, :]
    return (principal + principal.conj().swapaxes(-1, -2)) / 2 - 1j * np.pi * spectrum

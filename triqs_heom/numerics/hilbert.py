"""Exact Hilbert transforms of piecewise-linear spectra, valid right down to the real axis."""

import math
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..compiled import compiled

_ORDER = 28  # multipoles; they are used from three radii away, where 3**-28 is a rounding error
_LEAF = 64  # points, up to which the plain sum is quicker
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER // 2 + 1)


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
            left, width, below = z[i] - nodes[k], nodes[k + 1] - nodes[k], rising
            square = left.real**2 + left.imag**2
            # With u = width / left, an interval gives −ln(1 − u), and its rising flank −ln(1 − u)/u − 1.
            if width**2 > 1e-4 * square:
                right = z[i] - nodes[k + 1]
                turn, size = left * right.conjugate(), square / (right.real**2 + right.imag**2)
                whole = complex(0.5 * math.log(size), math.atan2(turn.imag, turn.real))
                rising = whole * left * (1 / width) - 1
            else:  # where that difference would cancel
                u = left.conjugate() * (width / square)
                rising = u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * (1 / 5 + u * (1 / 6)))))
                whole = u * (1 + rising)
            out[i, k] = whole - rising + below
        out[i, len(nodes) - 1] = rising


class PiecewiseLinear:
    """∫ ρ(ε) dε / (z − ε) for ρ linear between ascending `energies` and zero outside them.

    Distant stretches are summed as multipoles, which avoids the cancellation between logarithms
    at large z and makes the cost logarithmic in the number of points.
    """

    def __init__(self, energies: Array, values: Array) -> None:
        self.energies, self.values = energies, values
        self.centre = (energies[-1] + energies[0]) / 2
        self.radius = (energies[-1] - energies[0]) / 2

    @cached_property
    def multipoles(self) -> Array:
        """∫ ρ(ε) xᵏ dε with x = (ε − centre) / radius."""
        nodes, weights = (_NODES + 1) / 2, _WEIGHTS / 2
        widths = np.diff(self.energies)[:, None]
        x = (self.energies[:-1, None] - self.centre + widths * nodes) / self.radius
        term = (self.values[:-1, None] + np.diff(self.values)[:, None] * nodes) * widths * weights
        moments = np.empty(_ORDER)
        for k in range(_ORDER):
            moments[k] = term.sum()
            term *= x
        return moments

    @cached_property
    def _halves(self) -> list["PiecewiseLinear"]:
        cut = len(self.energies) // 2
        return [PiecewiseLinear(self.energies[s], self.values[s]) for s in (np.s_[: cut + 1], np.s_[cut:])]

    def __call__(self, z: Array) -> Array:
        """The transform at a vector of points with Im z > 0."""
        result = np.empty(len(z), complex)
        far = np.abs(z - self.centre) > 3 * self.radius
        if far.any():
            u = self.radius / (z[far] - self.centre)
            result[far] = np.polynomial.polynomial.polyval(u, self.multipoles) * u / self.radius
        near = z[~far]
        if len(near) and len(self.energies) > _LEAF:
            result[~far] = sum(half(near) for half in self._halves)
        elif len(near):
            result[~far] = hat_transforms(self.energies, near) @ self.values
        return result


def retarded(spectrum: Array) -> Array:
    """The retarded function of a spectral density (..., ω, n, n), on the even mesh that holds it."""
    count = spectrum.shape[-3]
    hat = hat_transforms(np.arange(-1, 2), np.arange(1 - count, count) + 1e-30j)[:, 1].real
    size = 1 << (2 * count).bit_length()
    product = np.fft.fft(spectrum, size, axis=-3) * np.fft.fft(hat, size)[:, None, None]
    principal = np.fft.ifft(product, axis=-3)[..., count - 1 : 2 * count - 1, :, :]
    return (principal + principal.conj().swapaxes(-1, -2)) / 2 - 1j * np.pi * spectrum

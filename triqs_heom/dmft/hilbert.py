"""Exact Hilbert transforms of piecewise-linear spectra, valid right down to the real axis."""

from functools import cached_property

import numpy as np
import scipy

from ..arrays import Array

_ORDER = 28  # multipoles; they are used from three radii away, where 3**-28 is a rounding error
_LEAF = 32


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
        nodes, weights = _GAUSS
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
            widths, rises = np.diff(self.energies), np.diff(self.values)
            left, right = near[:, None] - self.energies[:-1], near[:, None] - self.energies[1:]
            small = scipy.special.log1p(widths / right)  # NumPy's loses digits for complex numbers
            logarithm = np.where(np.abs(right) > 2 * widths, small, np.log(left / right))
            result[~far] = ((self.values[:-1] + rises * left / widths) * logarithm - rises).sum(axis=1)
        return result


def _gauss_on_unit_interval() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER // 2 + 1)
    return (nodes + 1) / 2, weights / 2


_GAUSS = _gauss_on_unit_interval()


def retarded(spectrum: Array) -> Array:
    """The retarded function of a spectral density (..., ω, n, n), on the even mesh that holds it."""
    count = spectrum.shape[-3]
    m = np.arange(-count, count + 1)
    hat = np.diff(m * np.log(np.maximum(np.abs(m), 1)), 2)
    size = 1 << (2 * count).bit_length()
    product = np.fft.fft(spectrum, size, axis=-3) * np.fft.fft(hat, size)[:, None, None]
    principal = np.fft.ifft(product, axis=-3)[..., count - 1 : 2 * count - 1, :, :]
    return (principal + principal.conj().swapaxes(-1, -2)) / 2 - 1j * np.pi * spectrum

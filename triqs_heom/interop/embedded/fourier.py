"""Fourier transforms between a Matsubara mesh and imaginary time, on arrays.

Both directions treat the terms 1/(iω), 1/(iω)² and 1/(iω)³ in closed form, and the rest by FFT.
"""

import numpy as np
import scipy

from ...arrays import Array
from .meshes import MeshImFreq, MeshImTime

_TAIL_SHARE = 0.2
_TAIL_POINTS = 30
_TAIL_ORDER = 8


def tail_moments(mesh: MeshImFreq, data: Array, known: Array | None = None) -> Array:
    """The coefficients of 1/(iω)^k, k = 0, 1, …, from the outer fifth of the mesh."""
    known = np.zeros((0, *data.shape[1:])) if known is None else np.asarray(known)
    outer = max(round(_TAIL_SHARE * mesh.n_iw), 3)
    if mesh.n_iw <= outer:
        raise ValueError(f"{mesh} has too few frequencies for a tail fit; raise n_iw.")
    steps = np.unique(np.linspace(0, outer - 1, _TAIL_POINTS).round().astype(int))
    rows = np.concatenate([steps, len(mesh) - 1 - steps])
    highest = abs(mesh.values()[-1])
    orders = np.arange(max(min(_TAIL_ORDER + 1, len(rows)), len(known) + 1))
    powers = (highest / mesh.values()[rows, None]) ** orders / highest**orders
    rest = data[rows] - np.tensordot(powers[:, : len(known)], known, 1)
    units = highest ** orders[len(known) :]
    fitted = np.linalg.lstsq(powers[:, len(known) :] * units, rest.reshape(len(rows), -1), rcond=None)[0]
    return np.concatenate([known, (units[:, None] * fitted).reshape(-1, *data.shape[1:])])


def _tail_in_frequency(mesh: MeshImFreq) -> Array:
    z = mesh.values()[:, None]
    return np.divide(1, z ** np.arange(1, 4), out=np.zeros((len(z), 3), complex), where=z != 0)


def _tail_in_time(mesh: MeshImTime) -> Array:
    """Transforms of the three tail terms: Euler polynomials for fermions, Bernoulli's for bosons."""
    x, beta = mesh.values() / mesh.beta, mesh.beta
    if mesh.statistic == "Fermion":
        terms = [np.full_like(x, -0.5), beta * (2 * x - 1) / 4, beta**2 * x * (1 - x) / 4]
    else:
        terms = [x - 0.5, -beta * (x**2 - x + 1 / 6) / 2, beta**2 * x * (x - 0.5) * (x - 1) / 6]
    return np.stack(terms, axis=1)


def _harmonics(frequencies: MeshImFreq, times: MeshImTime) -> tuple[Array, Array]:
    """The FFT bin of each frequency, and the phase exp(iω₀τ) that makes the function periodic."""
    if (frequencies.beta, frequencies.statistic) != (times.beta, times.statistic):
        raise ValueError(f"{frequencies} and {times} differ in beta or in statistic.")
    lowest = np.pi / times.beta * (times.statistic == "Fermion")
    bins = np.array([point.index for point in frequencies]) % (len(times) - 1)
    return bins, np.exp(1j * lowest * times.values())


def to_time(frequencies: MeshImFreq, data: Array, times: MeshImTime, known: Array | None = None) -> Array:
    """G(τ) from G(iω), which must decay."""
    bins, phase = _harmonics(frequencies, times)
    if known is None:
        constant = np.abs(tail_moments(frequencies, data)[0]).max()
        if constant > max(1e-6 * np.abs(data).max(), 0.1 * np.abs(data[-1]).max()):
            raise ValueError(f"The function tends to a constant of size {constant:.3g}; subtract that first.")
        known = np.zeros((1, *data.shape[1:]))
    moments = tail_moments(frequencies, data, known)[1:4].reshape(3, -1)
    folded = np.zeros((len(times) - 1, moments.shape[1]), complex)
    np.add.at(folded, bins, data.reshape(len(data), -1) - _tail_in_frequency(frequencies) @ moments)
    periodic = np.fft.fft(folded, axis=0) / times.beta
    result = np.concatenate([periodic, periodic[:1]]) / phase[:, None] + _tail_in_time(times) @ moments
    return result.reshape(len(times), *data.shape[1:])


def to_frequency(times: MeshImTime, data: Array, frequencies: MeshImFreq) -> Array:
    """G(iω): the exact transform of the cubic spline through G(τ)."""
    bins, phase = _harmonics(frequencies, times)
    flat = data.reshape(len(data), -1)
    spline = scipy.interpolate.CubicSpline(times.values(), flat)
    sign = -1 if times.statistic == "Fermion" else 1
    moments = np.array([(-1) ** k * (sign * spline(times.beta, k) - spline(0, k)) for k in range(3)])
    periodic = ((flat - _tail_in_time(times) @ moments) * phase[:, None])[:-1]
    angle = frequencies.values().imag * times.delta
    attenuation = np.sinc(angle / (2 * np.pi)) ** 4 * 3 / (2 + np.cos(angle))
    result = times.beta * attenuation[:, None] * np.fft.ifft(periodic, axis=0)[bins]
    result += _tail_in_frequency(frequencies) @ moments
    return result.reshape(len(frequencies), *data.shape[1:])

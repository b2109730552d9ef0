"""From a time series to a sum of poles, which continues it to all times."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import null_space

from ...numerics.arrays import Array

_WIDEST = 150  # samples that one window of a series holds
_SHARPEST = 0.01  # the least damping of a pole, times the length of the series
_SIGNIFICANT = 2  # times the noise, for the amplitude of a pole whose damping a series can tell
_BRIEF = np.array([-1j, -2j, 1 - 1j, -1 - 1j])  # poles that only the first steps see, times the step


class PoleSum(NamedTuple):
    poles: Array  # (P,), below the real axis
    residues: Array  # (P, functions)

    def __call__(self, z: Array) -> Array:
        return 1 / (z[:, None] - self.poles) @ self.residues

    def in_time(self, times: Array) -> Array:
        return np.exp(-1j * times[:, None] * self.poles) @ self.residues


def fitted(series: Array, step: float, noise: float, moments: list[Array]) -> PoleSum:
    """series[n, f] ≈ Σ residue · exp(−i·pole·n·step), and exactly Σ residue · poleᵏ = moments[f][k].

    The poles are those of the ESPRIT method. `noise` is relative to the largest value of each function.
    """
    sizes = abs(series).max(0)
    scaled = series / (units := np.maximum(sizes, 0.1 * sizes.max() or 1))
    width = min(len(series) // 2, _WIDEST)
    hankel = sliding_window_view(scaled, width, axis=0).reshape(-1, width)
    _, weights, vectors = np.linalg.svd(hankel, full_matrices=False)
    signal = vectors[: int(np.clip((weights > noise * np.sqrt(len(hankel))).sum(), 1, 0.8 * width))].T
    factors = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    poles = 1j * np.log(factors[abs(factors) > 0.05])
    poles = np.append(poles.real - 1j * np.maximum(abs(poles.imag), _SHARPEST / len(series)), _BRIEF)
    # A pole that fits the noise would show as a sharp line. So none is narrower than the series can tell.
    amplitudes = abs(_residues(series, poles, step, noise, moments) / units).max(1)
    doubt = _SIGNIFICANT * noise / np.maximum(amplitudes, _SIGNIFICANT * noise) / len(series)
    poles = poles.real + 1j * np.minimum(poles.imag, -doubt)
    return PoleSum(poles / step, _residues(series, poles, step, noise, moments))


def _residues(series: Array, poles: Array, step: float, noise: float, moments: list[Array]) -> Array:
    """The poles are in units of 1/step."""
    waves, residues = np.exp(-1j * np.arange(len(series))[:, None] * poles), []
    for values, exact in zip(series.T, moments, strict=True):
        powers = np.arange(len(exact))
        fixed = np.linalg.lstsq(rows := poles ** powers[:, None], exact * step**powers, rcond=None)[0]
        free = null_space(rows)
        matrix = np.vstack([waves @ free, noise * np.eye(free.shape[1])])
        wanted = np.append(values - waves @ fixed, np.zeros(free.shape[1]))
        residues.append(fixed + free @ np.linalg.lstsq(matrix, wanted, rcond=None)[0])
    return np.array(residues).T

"""From a time series to a sum of poles, which continues it to all times."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import null_space

from ...arrays import Array


def rates(series: Array, step: float, noise: float) -> Array:
    """The poles p, with Im p < 0, for which sums of exp(−ipt) give all columns of the series (ESPRIT)."""
    width = len(series) // 2
    hankel = sliding_window_view(series, width, axis=0).reshape(-1, width)
    _, weights, vectors = np.linalg.svd(hankel, full_matrices=False)
    order = int(np.clip((weights > noise * np.sqrt(len(hankel))).sum(), 1, 0.8 * width))
    signal = vectors[:order].T
    factors = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    poles = 1j * np.log(factors[abs(factors) > 1e-3]) / step
    return poles.real - 1j * np.maximum(abs(poles.imag), 0.05 / (step * len(series)))


def residues(poles: Array, times: Array, series: Array, moments: Array, noise: float) -> Array:
    """[pole, column] by least squares, such that Σ residue · poleᵏ is exactly moments[k, column]."""
    waves, powers = np.exp(-1j * times[:, None] * poles), poles ** np.arange(len(moments))[:, None]
    fixed, free = np.linalg.lstsq(powers, moments, rcond=None)[0], null_space(powers)
    matrix = np.vstack([waves @ free, noise * np.eye(free.shape[1])])
    wanted = np.vstack([series - waves @ fixed, np.zeros((free.shape[1], series.shape[1]))])
    return fixed + free @ np.linalg.lstsq(matrix, wanted, rcond=None)[0]

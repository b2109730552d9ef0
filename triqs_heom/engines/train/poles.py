"""Sums of poles that pass through a time series and continue it."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular

from ...numerics.arrays import Array

_WIDEST = 150  # samples that one window of a series holds
_SHARPEST = 0.01  # the least damping of a pole, times the length of the series
_SIGNIFICANT = 2  # times the noise, for the amplitude of a pole whose damping a series can tell
_SLOPE = 0.7  # the weight of a change over one step, beside that of a value


class PoleSum(NamedTuple):
    poles: Array  # (P,), below the real axis
    residues: Array  # (P, functions)

    def __call__(self, z: Array) -> Array:
        return 1 / (z[:, None] - self.poles) @ self.residues

    def in_time(self, times: Array) -> Array:
        return np.exp(-1j * times[:, None] * self.poles) @ self.residues


def fitted(series: Array, step: float, noise: float, moments: list[Array]) -> PoleSum:
    """Σ residue · exp(−i·pole·t) with the values series[n, 0, f] and the slopes series[n, 1, f] at n·step.

    Σ residue · poleᵏ is exactly moments[f][k], and `noise` is relative to the largest value of all functions.
    The poles of the ESPRIT method continue the series, but are too few to follow it closely, so a background
    of broad poles joins them. So does the image of each fast one beyond π/step, which only the slopes tell
    apart.
    """
    count, size = len(series), abs(series[:, 0]).max() or 1
    series = series * np.array([1, _SLOPE * step])[:, None]
    width = min(2 * count // 3, _WIDEST)
    hankel = sliding_window_view(series / size, width, axis=0).reshape(-1, width)
    _, weights, vectors = np.linalg.svd(hankel, full_matrices=False)
    signal = vectors[: int(np.clip((weights > noise * np.sqrt(len(hankel))).sum(), 1, 0.9 * width))].T
    factors = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    poles = 1j * np.log(factors[abs(factors) > 0.05])
    poles = poles.real - 1j * np.maximum(abs(poles.imag), _SHARPEST / count)
    fast = poles[abs(poles.real) > np.pi / 2]
    poles = np.append(poles, fast - 2 * np.pi * np.sign(fast.real))
    scaled = [exact * step ** np.arange(len(exact)) for exact in moments]
    # A pole that fits the noise would show as a sharp line. So none is narrower than the series can tell.
    amplitudes = abs(_with_background(poles, series, noise, scaled).residues[: len(poles)]).max(1) / size
    least = _SIGNIFICANT * noise / np.maximum(amplitudes, _SIGNIFICANT * noise) / count
    found = _with_background(poles.real + 1j * np.minimum(poles.imag, -least), series, noise, scaled)
    return found._replace(poles=found.poles / step)


def _with_background(poles: Array, series: Array, noise: float, moments: list[Array]) -> PoleSum:
    """The least residues that fit, in units of the size that each may have. The step is the unit of time.

    One comb of poles lasts as long as the series. The other is gone after a few steps, and reaches further.
    Their spacings and sizes may change severalfold without changing G.
    """
    damping = 4 / min(len(series), _WIDEST)
    lasting, brief = np.linspace(-np.pi, np.pi, round(2 * np.pi / damping)), np.linspace(-5, 5, 21)
    sizes = np.r_[
        np.ones(len(poles)), np.full(len(lasting), 0.01 * damping**0.5), 0.2 / (1 + (brief / 3) ** 4)
    ]
    poles = np.r_[poles, lasting - 1j * damping, brief - 0.5j]
    waves = sizes * np.exp(-1j * np.arange(len(series))[:, None] * poles)
    q, r = np.linalg.qr(np.vstack([waves, -1j * _SLOPE * poles * waves, noise * np.eye(len(poles))]))
    likely = q[: 2 * len(series)].conj().T @ np.concatenate(series.swapaxes(0, 1))
    to_residues = sizes[:, None] * solve_triangular(r, np.eye(len(r)))
    for own, exact in zip(likely.T, moments, strict=True):
        powers = poles ** np.arange(len(exact))[:, None] @ to_residues
        own += np.linalg.lstsq(powers, exact - powers @ own, rcond=None)[0]
    return PoleSum(poles, to_residues @ likely)

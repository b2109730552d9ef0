"""A function of imaginary time, from its values at Matsubara frequencies.

A Matsubara sum converges slowly, and the fitted bath gives G terms such as 1/|ω|⁴ that a tail in
powers of 1/(iω) misses. So the function is expanded in a fixed set of real levels, whose transforms
are known. What that leaves at the first frequencies is summed term by term.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array

# Energies and frequencies are in units of the temperature.
_LEVELS = 3 * np.sinh(0.18 * np.arange(-100, 101))  # up to 1e8
_SUMMED = 512
_FREQUENCIES = np.pi * (2 * np.append(np.arange(_SUMMED), np.geomspace(_SUMMED, 2e8, 200).round()) + 1)
_NEGLIGIBLE = 1e-10
_CHUNK = 256  # times at once, each of which takes up to 16 kB


def _grids(bosonic: bool) -> tuple[Array, Array]:
    """The frequencies z of both signs, and the levels. Bosons have neither at zero."""
    upper = 1j * (_FREQUENCIES + np.pi * bosonic)
    return np.concatenate([upper, -upper]), _LEVELS[_LEVELS != 0] if bosonic else _LEVELS


@cache
def _decomposition(bosonic: bool) -> tuple[Array, Array, Array]:
    """The SVD of z/(z − level): the factor z makes each decade of frequency count alike."""
    z, levels = _grids(bosonic)
    u, s, vh = np.linalg.svd(z[:, None] / (z[:, None] - levels), full_matrices=False)
    kept = s > 1e-12 * s[0]
    return u[:, kept], s[kept], vh[kept]


class ImaginaryTime:
    """The transform of `function`, which maps z with Im z > 0 to matrices of shape (len(z), n, n).

    `jump` is the exact −G(0) − G(β), where that is known. A `bosonic` function is also asked for z = 0.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        beta: float,
        jump: Array | None = None,
        bosonic: bool = False,
    ) -> None:
        z, levels = _grids(bosonic)
        upper = function(np.append(z[: len(z) // 2], [0] * bosonic) / beta) / beta
        upper, static = (upper[:-1], upper[-1].ravel()) if bosonic else (upper, 0)
        self._beta, self._shape, self._bosonic = beta, upper.shape[1:], bosonic
        values = np.concatenate([upper, upper.conj().swapaxes(1, 2)]).reshape(len(z), -1)
        u, s, vh = _decomposition(bosonic)
        self._weights = vh.conj().T @ (u.conj().T @ (z[:, None] * values) / s[:, None])
        if jump is not None:
            self._weights[len(levels) // 2] += jump.ravel() - self._weights.sum(axis=0)
        self._constant = static + (1 / levels) @ self._weights if bosonic else 0
        rest = values[:_SUMMED] - (1 / (z[:_SUMMED, None] - levels)) @ self._weights
        beyond = np.cumsum(np.abs(rest).max(axis=1)[::-1])[::-1]
        self._rest = rest[beyond > _NEGLIGIBLE * np.abs(values).max()]

    def at(self, tau: Array) -> Array:
        """The values at 0 ≤ τ ≤ β, of shape (len(tau), n, n)."""
        tau = np.asarray(tau)
        return np.concatenate([self._at(some) for some in np.array_split(tau, 1 + len(tau) // _CHUNK)])

    def _at(self, tau: Array) -> Array:
        z, levels = _grids(self._bosonic)
        x = np.clip(tau[:, None] / self._beta, 0, 1)
        exponent = -np.where(levels > 0, x, 1 - x) * np.abs(levels)
        boltzmann = np.exp(-np.abs(levels))
        norm = np.sign(levels) * (1 - boltzmann) if self._bosonic else 1 + boltzmann
        kernel = np.exp(np.maximum(exponent, -200)) / norm
        values = self._constant - (kernel @ self._weights.real + 1j * (kernel @ self._weights.imag))
        values += 2 * np.exp(-x * z[: len(self._rest)]) @ self._rest
        values = values.reshape(len(x), *self._shape)
        return (values + values.conj().swapaxes(1, 2)) / 2  # this adds the negative frequencies of the rest

    def legendre(self, count: int) -> Array:
        """√(2l + 1) ∫ P_l(2τ/β − 1) G(τ) dτ for l < count, by Gauss's rule on graded panels."""
        even = (1 - np.cos(np.linspace(0, np.pi, 9 + (count + 2 * len(self._rest)) // 6))) / 2
        graded = even[1] / 3.0 ** np.arange(1, 18)
        edges = np.sort(np.concatenate([even, graded, 1 - graded]))
        nodes, weights = legendre.leggauss(20)
        widths = np.diff(edges)[:, None]
        x = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
        basis = legendre.legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)
        basis *= self._beta * (widths * weights / 2).reshape(-1, 1)
        return np.tensordot(basis.T, self.at(self._beta * x), 1)

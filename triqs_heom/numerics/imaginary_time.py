"""The transforms between imaginary time and Matsubara frequencies.

A Matsubara sum converges slowly, and the fitted bath gives G terms such as 1/|ω|⁴ that a tail in
powers of 1/(iω) misses. So the function is expanded in a fixed set of real levels, whose transforms
are known. What that leaves at the first frequencies is summed term by term. The way back integrates a
cubic spline exactly.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy
from numpy.polynomial import legendre

from .arrays import Array

# Energies and frequencies are in units of the temperature, and times in units of β.
_SPACING = 0.18  # of the levels' logarithms; it represents any spectrum to about _RESOLUTION
_RESOLUTION = 1e-12
_SUMMED = 512  # a function is evaluated at all Matsubara indices up to this one,
_HIGHEST = 2e8  # and at a few more up to this one
_NEGLIGIBLE = 1e-10  # the relative weight of the terms that are left out of the sum
_CHUNK = 2**16  # pairs of a time and a frequency at once


def level_grid(reach: float) -> Array:
    """Real levels out to ±`reach`: evenly spaced at the scale of the temperature, and then geometrically."""
    count = int(np.arcsinh(reach / 3) / _SPACING) + 1
    return 3 * np.sinh(_SPACING * np.arange(-count, count + 1))


def kernel(tau: Array, levels: Array, bosonic: bool = False) -> Array:
    """The transform of 1/(iω − level), of shape (len(tau), len(levels))."""
    exponent = -np.where(levels > 0, tau[:, None], 1 - tau[:, None]) * np.abs(levels)
    boltzmann = np.exp(-np.abs(levels))
    norm = np.sign(levels) * (1 - boltzmann) if bosonic else 1 + boltzmann
    return -np.exp(np.maximum(exponent, -100)) / norm  # smaller numbers would only slow the arithmetic


@lru_cache(maxsize=4)
def _basis(count: int | None, bosonic: bool) -> tuple[Array, ...]:
    """The first `count` frequencies z as pairs of both signs, or a choice of all; levels; and an SVD.

    That is of z/(z − level): the factor z makes each decade of frequency count alike. Bosons have neither a
    frequency nor a level at zero.
    """
    sparse = np.geomspace(_SUMMED, _HIGHEST, 0 if count else 200).round()
    upper = 1j * np.pi * (2 * np.append(np.arange(count or _SUMMED), sparse) + 1 + bosonic)
    z, levels = np.outer(upper, [1, -1]).ravel(), level_grid(abs(upper[-1]) / 2 if count else _HIGHEST / 2)
    levels = levels[levels != 0] if bosonic else levels
    u, s, vh = np.linalg.svd(z[:, None] / (z[:, None] - levels), full_matrices=False)
    kept = s > _RESOLUTION * s[0]
    return z, levels, u[:, kept], s[kept], vh[kept]


class ImaginaryTime:
    """The transform of `function`, which is one of two things.

    Either it maps z with Im z > 0, and z = 0 if it is `bosonic`, to matrices of shape (len(z), n, n) whose
    transform is Hermitian. Or it is an array of any values on a whole Matsubara mesh, from −iω to iω.
    `jump` is the exact −G(0) − G(β), where that is known. `moments` are the terms in 1/z, 1/z² and 1/z³.
    If they are given, no levels are fitted, since a fit carries noise at low frequencies into the tail.
    """

    def __init__(
        self,
        function: Callable[[Array], Array] | Array,
        beta: float,
        jump: Array | None = None,
        bosonic: bool = False,
        moments: Array | None = None,
    ) -> None:
        self._beta, self._bosonic, self._is_hermitian = beta, bosonic, callable(function)
        count = None if callable(function) else len(function) // 2
        z, self._levels, u, s, vh = _basis(count, bosonic)
        if callable(function):
            upper = function(np.append(z[::2], [0] * bosonic) / beta)
            upper, static = upper[: len(z) // 2], upper[-1]
            lower = upper.conj().swapaxes(1, 2)
        else:
            lower, static, upper = function[len(z) // 2 - 1 :: -1], function[count], function[-len(z) // 2 :]
        self._shape = upper.shape[1:]
        values = np.stack([upper, lower], axis=1).reshape(len(z), -1) / beta
        components = u.conj().T @ (z[:, None] * values)
        if count:  # past the last component that stands out of the noise, the tail would only amplify that
            noise = np.std(z[:, None] * values - u @ components, axis=0)
            components *= np.logical_or.accumulate(np.abs(components[::-1]) > 10 * noise)[::-1]
        self._weights = vh.conj().T @ (components / s[:, None])
        if moments is not None:
            central, powers = len(self._levels) // 2 + np.arange(-1, 2), np.arange(3)[:, None]
            self._weights[:] = 0
            self._weights[central] = np.linalg.solve(self._levels[central] ** powers, moments * beta**powers)
        if jump is not None:
            self._weights[len(self._levels) // 2] += jump.ravel() - self._weights.sum(axis=0)
        self._constant = np.ravel(static) / beta + (1 / self._levels) @ self._weights if bosonic else 0
        rest = values - (1 / (z[:, None] - self._levels)) @ self._weights
        rest = rest.reshape(len(upper), 2, -1)[: count or _SUMMED]
        beyond = np.cumsum(np.abs(rest).max(axis=(1, 2))[::-1])[::-1]
        self._rest = rest[beyond > _NEGLIGIBLE * np.abs(values).max()]

    def at(self, tau: Array) -> Array:
        """The values at 0 ≤ τ ≤ β, along the first axis."""
        x = np.clip(np.asarray(tau) / self._beta, 0, 1)
        pieces = np.array_split(x, 1 + len(x) * (len(self._rest) + len(self._levels)) // _CHUNK)
        values = np.concatenate([self._at(piece) for piece in pieces]).reshape(len(x), *self._shape)
        return (values + values.conj().swapaxes(1, 2)) / 2 if self._is_hermitian else values

    def _at(self, x: Array) -> Array:
        of_levels = kernel(x, self._levels, self._bosonic)
        values = self._constant + of_levels @ self._weights.real + 1j * (of_levels @ self._weights.imag)
        waves = np.vander(np.exp(-2j * np.pi * x), len(self._rest), increasing=True)
        waves *= np.exp(-1j * np.pi * (1 + self._bosonic) * x[:, None])
        return values + waves @ self._rest[:, 0] + waves.conj() @ self._rest[:, 1]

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


def to_matsubara(values: Array, beta: float, indices: Array, bosonic: bool = False) -> Array:
    """f(iωₙ) for n in `indices`, from f(τ) on even steps over [0, β], both along the first axis."""
    tau, steps = np.linspace(0, beta, len(values)), len(values) - 1
    spline = scipy.interpolate.CubicSpline(tau, values.reshape(len(tau), -1))
    lowest = 0.0 if bosonic else np.pi / beta
    # Four nodes fix each step's cubic, and of exp(iωτ) only the Legendre orders up to three then count.
    (nodes, weights), orders = legendre.leggauss(4), np.arange(4)
    at_nodes = spline(tau[:-1, None] + tau[1] * (nodes + 1) / 2) * np.exp(1j * lowest * tau[:-1, None, None])
    angle = (2 * np.pi * indices[:, None] / beta + lowest) * tau[1] / 2
    wave = (2 * orders + 1) * (1j * np.sign(angle)) ** orders * scipy.special.spherical_jn(orders, abs(angle))
    rule = beta / 2 * np.exp(1j * angle) * weights * (wave @ legendre.legvander(nodes, 3).T)
    result = np.einsum("nq,nqc->nc", rule, np.fft.ifft(at_nodes, axis=0)[indices % steps])
    return result.reshape(len(indices), *values.shape[1:])

"""A resolvent's matrix elements as a continued fraction."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..compiled import compiled


@dataclass(frozen=True, eq=False)
class Resolvent:
    """probe · (z − 𝓛)⁻¹ · source for several sources."""

    diagonal: Array  # (steps,)
    below: Array  # (steps,): T[k + 1, k] of the tridiagonal matrix T
    above: Array  # (steps,): T[k, k + 1]
    overlaps: Array  # (steps, sources)
    error: float = 0.0  # how much the last steps changed it, relative to its size

    def __call__(self, z: Array) -> Array:
        """The values, of shape (len(z), sources)."""
        z = np.asarray(z, complex)
        return _continued_fraction(
            z.real.copy(), z.imag.copy(), self.diagonal, self.below, self.above, self.overlaps
        ).T

    def with_residual(self, z: Array) -> tuple[Array, Array]:
        """The values, and the relative residual of the equation that they solve; a guess of zero has 1."""
        last = np.zeros((len(self.below), 1), complex)
        last[-1] = self.below[-1]
        values = replace(self, overlaps=np.hstack([self.overlaps, last]))(z)
        return values[:, :-1], abs(values[:, -1])

    def residual(self, z: Array) -> Array:
        return self.with_residual(z)[1]


@compiled
def _continued_fraction(
    x: Array, y: Array, diagonal: Array, below: Array, above: Array, overlaps: Array
) -> Array:
    """At z = x + iy. Real and imaginary parts lie apart, so that the loops over z use vector instructions."""
    n, n_sources = len(x), overlaps.shape[1]
    real, imaginary = np.zeros((n_sources, n)), np.zeros((n_sources, n))
    tail_x, tail_y = np.zeros(n), np.zeros(n)
    for k in range(len(diagonal) - 1, -1, -1):
        a, b, product = diagonal[k], below[k], below[k] * above[k]
        for i in range(n):
            denominator = complex(x[i], y[i]) - a - product * complex(tail_x[i], tail_y[i])
            denominator_x = denominator.real + 1e-100  # never zero
            scale = 1 / (denominator_x**2 + denominator.imag**2)
            tail_x[i], tail_y[i] = scale * denominator_x, -scale * denominator.imag
        for s in range(n_sources):
            overlap, u, v = overlaps[k, s], real[s], imaginary[s]
            for i in range(n):
                value = complex(tail_x[i], tail_y[i]) * (overlap + b * complex(u[i], v[i]))
                u[i], v[i] = value.real, value.imag
    return real + 1j * imaginary

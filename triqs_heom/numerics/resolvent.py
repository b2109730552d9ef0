"""A resolvent's matrix elements as a continued fraction."""

from dataclasses import dataclass

import numpy as np

from ..runtime.compiled import compiled
from .arrays import Array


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
        point, tail = np.array([z.real, z.imag]), np.zeros((2, len(z)))
        values = np.zeros((2, self.overlaps.shape[1], len(z)))
        if len(z):
            _continued_fraction(point, self.diagonal, self.below, self.above, self.overlaps, tail, values)
        return (values[0] + 1j * values[1]).T

    def with_residual(self, z: Array) -> tuple[Array, Array]:
        """The values, and the relative residual of the equation that they solve; a guess of zero has 1."""
        last = np.zeros((len(self.below), 1), complex)
        last[-1] = self.below[-1]
        values = Resolvent(self.diagonal, self.below, self.above, np.concatenate([self.overlaps, last], 1))(z)
        return values[:, :-1], abs(values[:, -1])


@compiled
def _continued_fraction(
    z: Array, diagonal: Array, below: Array, above: Array, overlaps: Array, tail: Array, values: Array
) -> None:
    """The first axis separates real and imaginary parts, so that the loops over z use vector instructions."""
    for k in range(len(diagonal) - 1, -1, -1):
        a, b, product = diagonal[k], below[k], below[k] * above[k]
        for i in range(z.shape[1]):
            denominator = complex(z[0, i], z[1, i]) - a - product * complex(tail[0, i], tail[1, i])
            x, y = denominator.real + 1e-100, denominator.imag  # never zero
            scale = 1 / (x * x + y * y)
            tail[0, i], tail[1, i] = scale * x, -scale * y
        for s in range(overlaps.shape[1]):
            overlap = overlaps[k, s]
            is_idle = (
                overlap == 0 and values[0, s, 0] == 0 and values[1, s, 0] == 0
            )  # as for the first source
            for i in range(0 if is_idle else z.shape[1]):
                later = complex(values[0, s, i], values[1, s, i])
                value = complex(tail[0, i], tail[1, i]) * (overlap + b * later)
                values[0, s, i], values[1, s, i] = value.real, value.imag

"""A bath that is positive by construction: A^≷(ω) = S^≷ S^≷†, with S^≷ = Σ_k a^≷_k / (ω − p_k).

S is a matrix polynomial over Π(ω − p_k). A step changes the poles at a fixed numerator, so the
distribution function, which depends on the numerators alone, stays put while poles move.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.matrices import dagger
from . import kernels

NO_SLOPES = np.zeros((0, 0), complex)


def _combine(coefficients: Array, matrices: Array) -> Array:
    """Σ_k coefficients[j, k] · matrices[..., k, :, :]."""
    *lead, count, size, _ = matrices.shape
    return (coefficients @ matrices.reshape(*lead, count, size * size)).reshape(*lead, -1, size, size)


@lru_cache(maxsize=8)
def _symmetric_steps(shape: tuple[int, ...], *images_of_poles: int) -> Array:
    """The steps in which each parameter is minus the conjugate of its image, as columns."""
    mirror, entries = np.array(images_of_poles), np.prod(shape)
    image = np.append(np.arange(entries).reshape(shape)[::-1, mirror], entries + mirror)
    images, signs = (2 * image[:, None] + [0, 1]).ravel(), np.tile([-1, 1], len(image))
    index, directions = np.arange(len(images)), np.eye(len(images))
    directions[images, index] += signs
    return np.ascontiguousarray(directions[:, (index < images) | ((index == images) & (signs > 0))])


class Factors(NamedTuple):
    """Poles and amplitudes, in units in which the bath's energies are of order one.

    A step is the real view of complex parameters: the changes of `amplitudes`, and then the move of each pole
    in units of its width.
    """

    poles: Array  # (M,)
    amplitudes: Array  # (2, M, n, n), complex and contiguous: greater, lesser
    mirror: Array | None = None  # with particle-hole symmetry, the index of each pole's image −p*

    def hybridization(self, z: Array, weight: Array, slopes: Array = NO_SLOPES) -> Array:
        """weight · Δ(z). Its derivatives go into `slopes`, if that has rows."""
        _, count, size, _ = self.amplitudes.shape
        work, out = np.zeros((count + 5, count, size, size), complex), np.empty((len(z), size, size), complex)
        kernels.hybridization(self.poles, self.amplitudes, z, weight, work, out, slopes)
        return out

    def residues(self) -> Array:
        """Those of the greater and the lesser hybridization, of shape (2, M, n, n)."""
        overlaps = -2j * np.pi / (self.poles[:, None] - self.poles.conj())
        return self.amplitudes @ _combine(overlaps, dagger(self.amplitudes))

    def roots(self, omega: Array) -> Array:
        """S^> and S^< on the real axis, of shape (2, len(omega), n, n)."""
        return _combine(1 / (omega[:, None] - self.poles), self.amplitudes)

    def moved(self, step: Array) -> "Factors":
        count, change = len(self.poles), step.view(complex)
        poles, transfer = np.empty(count, complex), np.empty((count, count), complex)
        kernels.move(self.poles, change[-count:], poles, transfer)
        amplitudes = self.amplitudes + change[:-count].reshape(self.amplitudes.shape)
        return Factors(poles, _combine(transfer, amplitudes), self.mirror)

    def extended(self, pole: complex) -> "Factors":
        """The same bath with one more pole, and its image if it needs one, of amplitude zero."""
        count, new, mirror = len(self.poles), [pole], self.mirror
        if mirror is not None:
            new += [-pole.conjugate()] if pole.real else []
            mirror = np.append(mirror, count + np.arange(len(new))[::-1])
        amplitudes = np.concatenate([self.amplitudes, np.zeros((2, len(new), *self.amplitudes.shape[2:]))], 1)
        return Factors(np.append(self.poles, new), amplitudes, mirror)

    def symmetrized(self) -> "Factors":
        """Without the round-off that spoils S^<(ω) = S^>(−ω)*."""
        if self.mirror is None:
            return self
        poles = (self.poles - self.poles[self.mirror].conj()) / 2
        images = self.amplitudes[::-1].take(self.mirror, 1).conj()
        return Factors(poles, (self.amplitudes - images) / 2, self.mirror)

    def free_directions(self) -> Array | None:
        """A matrix whose columns span the steps that keep particle-hole symmetry, if there is one."""
        return None if self.mirror is None else _symmetric_steps(self.amplitudes.shape, *self.mirror.tolist())

"""A bath that is positive by construction: A^≷(ω) = S^≷ S^≷†, with S^≷ = Σ_k a^≷_k / (ω − p_k).

S is a matrix polynomial over Π(ω − p_k). A step changes the poles at a fixed numerator, so the
distribution function, which depends on the numerators alone, stays put while poles move.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .kernels import move
from .matrices import dagger


def _combine(coefficients: Array, matrices: Array) -> Array:
    """Σ_k coefficients[j, k] · matrices[..., k, :, :]."""
    *lead, count, size, _ = matrices.shape
    return (coefficients @ matrices.reshape(*lead, count, size * size)).reshape(*lead, -1, size, size)


def product(left: Array, right: Array) -> Array:
    """The matrix product, without its overhead for 1 × 1 matrices."""
    return left * right if left.shape[-1] == 1 else left @ right


@dataclass(frozen=True, eq=False)
class Factors:
    """Poles and amplitudes, in units in which the bath's energies are of order one.

    The real parameters of a step are, in this order: the real and the imaginary parts of the changes of
    `amplitudes`; the shifts of the poles in units of their widths; the changes of ln(width).
    """

    poles: Array  # (M,)
    amplitudes: Array  # (2, M, n, n): greater, lesser
    mirror: Array | None = None  # with particle-hole symmetry, the index of each pole's image −p*

    def __post_init__(self) -> None:
        """One memory layout, so that the kernels are compiled once."""
        object.__setattr__(self, "amplitudes", np.ascontiguousarray(self.amplitudes, complex))

    @cached_property
    def _overlaps(self) -> Array:
        return -2j * np.pi / (self.poles[:, None] - self.poles.conj())

    @cached_property
    def _partners(self) -> Array:
        return _combine(self._overlaps, dagger(self.amplitudes))

    @cached_property
    def residues(self) -> Array:
        """Those of the greater and the lesser hybridization, of shape (2, M, n, n)."""
        return product(self.amplitudes, self._partners)

    def hybridization(self, z: Array) -> Array:
        return _combine(1 / (z[:, None] - self.poles), self.residues[0] + self.residues[1])

    def roots(self, omega: Array) -> Array:
        """S^> and S^< on the real axis, of shape (2, len(omega), n, n)."""
        return _combine(1 / (omega[:, None] - self.poles), self.amplitudes)

    def moved(self, step: Array) -> "Factors":
        poles, amplitudes = np.empty_like(self.poles), np.zeros(self.amplitudes.shape, complex)
        flat = 2, len(poles), -1
        move(self.poles, self.amplitudes.reshape(flat), step, poles, amplitudes.reshape(flat))
        return Factors(poles, amplitudes, self.mirror)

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
        return Factors(poles, (self.amplitudes - self.amplitudes[::-1, self.mirror].conj()) / 2, self.mirror)

    def free_directions(self) -> Array | None:
        """A matrix whose columns span the steps that keep particle-hole symmetry, if there is one."""
        if self.mirror is None:
            return None
        count, entries = len(self.poles), self.amplitudes.size
        image = np.arange(entries).reshape(self.amplitudes.shape)[::-1, self.mirror].ravel()
        images = np.concatenate(
            [image, entries + image, 2 * entries + self.mirror, 2 * entries + count + self.mirror]
        )
        signs = np.repeat([-1.0, 1.0, -1.0, 1.0], [entries, entries, count, count])
        index = np.arange(len(images))
        directions = np.eye(len(images))
        directions[images, index] += signs
        return directions[:, (index < images) | ((index == images) & (signs > 0))]

    def hybridization_slopes(self, z: Array) -> Array:
        """The derivatives of Δ(z), of shape (parameters, len(z), n, n)."""
        poles, residues = self.poles, self.residues[0] + self.residues[1]
        fractions = 1 / (z[:, None] - poles)
        direct = fractions.T[:, :, None, None] * self._partners[:, :, None]
        crossed = (self._overlaps.T[:, None, :] * fractions).reshape(-1, len(poles))
        by_amplitude = _amplitude_slopes(direct, _combine(crossed, self.amplitudes).reshape(direct.shape))

        # Moving p multiplies the spectrum by 1 + δp/(ω − p) + c.c.
        delta = _combine(fractions, residues)
        beyond = dagger(self.hybridization(poles.conj()))
        gauge = (1 / (poles - 1j))[:, None, None, None]
        with_pole = fractions.T[:, :, None, None] * (delta - beyond[:, None]) + gauge * delta
        with_image = (
            _combine(crossed / (-2j * np.pi), residues).reshape(with_pole.shape) + gauge.conj() * delta
        )
        width = -poles.imag[:, None, None, None]
        return np.concatenate(
            [by_amplitude, width * (with_pole + with_image), -1j * width * (with_pole - with_image)]
        )

    def spectrum_slopes(self, omega: Array, roots: Array) -> tuple[Array, Array]:
        """The derivatives of A^≷(ω) by their own amplitudes, and those of ln A(ω) by the poles.

        The first has the shape (real or imaginary, greater or lesser, M n², len(omega), n, n).
        """
        fractions = 1 / (omega - self.poles[:, None])
        direct = fractions[:, :, None, None] * dagger(roots)[:, None]
        by_amplitude = _amplitude_slopes(direct, dagger(direct)).reshape(2, 2, -1, *roots.shape[1:])
        by_pole = -2 * self.poles.imag[:, None] * (fractions + 1 / (self.poles[:, None] - 1j))
        return by_amplitude, np.concatenate([by_pole.real, by_pole.imag])


def _amplitude_slopes(right: Array, left: Array) -> Array:
    """The derivatives of δa·right + left·δa† by Re δa and Im δa; both have the shape (2, M, points, n, n)."""
    points, size = right.shape[2:4]
    if size > 1:
        identity = np.eye(size)
        right = np.einsum("ia,skzbj->skabzij", identity, right)
        left = np.einsum("skzib,ja->skabzij", left, identity)
    return np.concatenate([right + left, 1j * (right - left)]).reshape(-1, points, size, size)

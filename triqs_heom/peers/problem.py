"""An impurity problem that every CT-HYB code can take."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.imaginary_time import ImaginaryTime, to_matsubara


def matsubara_count(beta: float) -> int:
    """Enough frequencies to reach well into the tail of a bath whose width is of order 1."""
    return max(1024, int(20 * beta))


def matsubara(beta: float, count: int) -> Array:
    """The first positive fermionic frequencies, as iωₙ."""
    return 1j * np.pi * (2 * np.arange(count) + 1) / beta


def to_imaginary_time(values: Array, beta: float, n_tau: int) -> Array:
    """A real f(τ) on `n_tau` even points of [0, β] from f(iωₙ), n ≥ 0, along the last axis.

    Monte Carlo data are noisy at low frequencies only, so the tail is read off the upper half.
    """
    upper = np.moveaxis(values, -1, 0)
    iw = matsubara(beta, len(upper))[len(upper) // 2 :, None]
    far, x = upper.reshape(len(upper), -1)[len(upper) // 2 :], (iw[-1] / iw[:, 0]).real ** 2
    odd, even = (np.polynomial.polynomial.polyfit(x, (far * iw**power).real, 2) for power in (1, 2))
    moments = np.array([odd[0], even[0], odd[1] * (iw[-1] ** 2).real])
    transform = ImaginaryTime(np.concatenate([upper[::-1].conj(), upper]), beta, moments=moments)
    return np.moveaxis(transform.at(np.linspace(0, beta, n_tau)).real, 0, -1)


@dataclass(frozen=True)
class DensityImpurity:
    """H = Σ levels[a] nₐ + ½ Σ U[a, b] nₐ n_b, each flavour with a bath of its own.

    Flavours 2m and 2m + 1 are the two spins of orbital m. `Delta_iw[a, n]` is Δₐ(iωₙ) for n ≥ 0;
    it has no constant term and reaches well into its 1/iω tail.
    """

    beta: float
    levels: Array
    U: Array
    Delta_iw: Array

    def __post_init__(self) -> None:
        for name, kind in (("levels", float), ("U", float), ("Delta_iw", complex)):
            value = np.array(getattr(self, name), dtype=kind)
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite.")
            object.__setattr__(self, name, value)
        size = self.levels.size
        if not 0 < self.beta < np.inf:
            raise ValueError(f"beta must be positive and finite, not {self.beta}.")
        if self.levels.ndim != 1 or size == 0 or size % 2:
            raise ValueError("levels needs one entry per flavour: up and down for each orbital.")
        if self.U.shape != (size, size) or not np.allclose(self.U, self.U.T) or self.U.diagonal().any():
            raise ValueError(f"U must be a symmetric {size} x {size} matrix with a zero diagonal.")
        if self.Delta_iw.ndim != 2 or len(self.Delta_iw) != size or self.Delta_iw.shape[1] < 32:
            raise ValueError(f"Delta_iw needs {size} rows of at least 32 positive Matsubara frequencies.")
        if (self.Delta_iw.imag >= 0).any():
            raise ValueError("Im Delta_iw must be negative: give the positive frequencies only.")

    @classmethod
    def from_tau(cls, beta: float, levels: Array, U: Array, Delta_tau: Array) -> "DensityImpurity":
        """The problem whose Δₐ(τ) ≤ 0 is given on even points of [0, β], both ends included."""
        indices = np.arange(matsubara_count(beta))
        return cls(beta, levels, U, to_matsubara(np.atleast_2d(Delta_tau).T, beta, indices).T)

    @classmethod
    def hubbard(cls, beta: float, U: float, mu: float, Delta_iw: Array) -> "DensityImpurity":
        """One orbital at the level −μ; `Delta_iw` is one row for both spins, or a row for each."""
        bath = np.broadcast_to(Delta_iw, (2, np.shape(Delta_iw)[-1]))
        return cls(beta, np.array([-mu, -mu]), U * (1 - np.eye(2)), bath)

    @property
    def iw(self) -> Array:
        return matsubara(self.beta, self.Delta_iw.shape[1])

    @property
    def energy_scale(self) -> float:
        """Roughly the largest energy at which an electron is added or removed."""
        half_filled = np.abs(self.levels + self.U.sum(axis=1) / 2).max() + np.abs(self.U).max() / 2
        coupling = np.abs(self.Delta_iw[:, -1] * self.iw[-1]).max() ** 0.5
        return float(half_filled + 2 * coupling)

    @property
    def spin_symmetric(self) -> bool:
        """Whether exchanging the two spins of every orbital changes nothing."""
        flip = np.arange(self.levels.size) ^ 1
        pairs = [(self.levels, self.levels[flip]), (self.Delta_iw, self.Delta_iw[flip])]
        return all(np.array_equal(a, b) for a, b in [*pairs, (self.U, self.U[flip][:, flip])])

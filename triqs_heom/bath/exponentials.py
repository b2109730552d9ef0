"""A bath whose correlation functions are sums of exponentials: what is asked of one, and the result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import Array

MOST_POLES = 30  # beyond which no hierarchy can be solved


@dataclass(frozen=True, eq=False)
class Exponentials:
    """The empty and the filled part of a hybridization, as sums over shared poles.

    With A(ω) the bath's matrix of spectral densities and f its Fermi function, for Im z ≥ 0

        ∫ dω A(ω) (1 − f(ω)) / (z − ω) = Σ_k greater[k] / (z − poles[k]),
        ∫ dω A(ω) f(ω) / (z − ω)       = Σ_k lesser[k] / (z − poles[k]).

    The poles lie below the real axis. In the notation of Li et al., γ⁻ = i·pole, η⁻ = greater and
    η⁺* = lesser.
    """

    poles: Array  # (M,)
    greater: Array  # (M, n, n)
    lesser: Array  # (M, n, n)

    def hybridization(self, z: Array) -> Array:
        """Δ(z) for Im z ≥ 0, of shape (len(z), n, n)."""
        return np.tensordot(1 / (np.asarray(z)[:, None] - self.poles), self.greater + self.lesser, 1)

    def mirrored(self) -> "Exponentials":
        """With particles and holes exchanged about ω = 0, which turns Δ(z) into −Δ(−z*)*."""
        return Exponentials(-self.poles.conj(), self.lesser.conj(), self.greater.conj())


class Goal(NamedTuple):
    """What an expansion is to achieve.

    :param window: The energies at which the impurity has weight.
    :param tolerance: For the relative error that it causes in G(iωₙ).
    :param order: The user's `n_poles` or `n_pade`, which overrides the tolerance.
    :param bias: How far the Fermi levels of other reservoirs may lie from this one's.
    :param sharpness: Each step follows Δ(ω) closer to the real axis, and more accurately.
    """

    window: tuple[float, float]
    tolerance: float
    order: int | None = None
    bias: float = 0.0
    sharpness: int = 0


@dataclass(frozen=True, eq=False)
class BathFit:
    """Exponentials, and estimates of the relative error that they cause in G.

    :param exponentials: The poles and their residues.
    :param error: On the Matsubara axis, from Δ, from the distribution function and from `noise`.
    :param error_real: Near the real axis. For imaginary-axis data it is against a smooth continuation.
    :param noise: The part of `error` that the data leave open, and that no further pole removes.
    :param channels: What a later fit starts from.
    :param error_thermal: That of the distribution function alone.
    """

    exponentials: Exponentials
    error: float
    error_real: float
    noise: float
    channels: tuple[Any, ...] = field(default=(), repr=False)
    error_thermal: float = 0.0

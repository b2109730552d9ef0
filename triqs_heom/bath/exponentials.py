"""A bath whose correlation functions are sums of exponentials."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Exponentials:
    """The empty and the filled part of a hybridization, as sums over shared poles.

    With A(ω) the bath's matrix of spectral densities and f its Fermi function, for Im z ≥ 0

        ∫ dω A(ω) (1 − f(ω)) / (z − ω) = Σ_k greater[k] / (z − poles[k]),
        ∫ dω A(ω) f(ω) / (z − ω)       = Σ_k lesser[k] / (z − poles[k]).

    The poles lie below the real axis. In the paper's notation γ⁻ = i·pole, η⁻ = greater and
    η⁺* = lesser.
    """

    poles: Array  # (M,)
    greater: Array  # (M, n, n)
    lesser: Array  # (M, n, n)

    def hybridization(self, z: Array) -> Array:
        """Δ(z) for Im z ≥ 0, of shape (len(z), n, n)."""
        return np.tensordot(1 / (np.asarray(z)[:, None] - self.poles), self.greater + self.lesser, 1)

"""The equation of motion: Eq. (1) of Li et al., Phys. Rev. Lett. 109, 266403, written as i dρ/dt = 𝓛ρ.

Each mode of a bath has two indices j, with σ = − and σ = +. An auxiliary operator ρ_J has a label
J = j₁ … jₙ of distinct indices, and changes sign if two of them are swapped. That of the empty label is
the impurity's density matrix.

    i dρ_J/dt = [H, ρ_J] + Σ_r Σ_k E_{j_r k} ρ_{J with k for j_r}
              + Σ_k 𝓐_k ρ_{J k}
              + Σ_r (−)^(n−r) 𝓒_{j_r} ρ_{J without j_r}
              + Σ_{r<s} (−)^(s−r) P_{j_r j_s} ρ_{J without j_r and j_s}

With c⁺ = c† and c⁻ = c on the orbitals μ of the bath, and the lower signs for a fermionic X,

    𝓐_j X = Σ_μ (A_{jμ0} c^(−σ)_μ X ± A_{jμ1} X c^(−σ)_μ),    𝓒_j X = Σ_μ (C_{jμ0} c^σ_μ X ± C_{jμ1} X c^σ_μ).

The paper has one mode for each exponential, so that E = diag(−iγ), A = 1, C = (η^σ, −η^(−σ)*) and P = 0.
Other bases of the modes make E a full matrix. Factoring pair averages out of all ρ_J shifts C and gives P.
A closure says which labels are kept; all other operators count as zero.
"""

from typing import NamedTuple

import numpy as np

from ...bath.modes import BathModes
from ...numerics.arrays import Array


class BathTerms(NamedTuple):
    """The coefficients that one bath contributes, over its indices with σ = − and then those with σ = +."""

    E: Array  # [j, k]
    A: Array  # [j, μ, left or right]
    C: Array  # [j, μ, left or right]
    P: Array  # [j, k], antisymmetric

    def transposed(self) -> "BathTerms":
        """Those of 𝓛ᵀ, in which P adds its pair to the label. Source and target differ in their ±."""
        return BathTerms(self.E.T, self.C * [1, -1], self.A * [1, -1], self.P.T)


def bath_terms(bath: BathModes, pairs: Array) -> BathTerms:
    """`pairs` is the antisymmetric matrix of the averages that are factored out, and may be zero."""
    zero = np.zeros_like(bath.energy)
    E = np.block([[bath.energy, zero], [zero, -bath.energy.conj()]])
    coupling = np.vstack([bath.coupling.T, bath.coupling.T.conj()])
    eta = np.vstack([bath.greater, bath.lesser.conj()])
    eta_of_opposite_sigma = np.vstack([bath.lesser.conj(), bath.greater])
    A = np.stack([coupling, coupling], axis=2)
    C = np.stack([eta, -eta_of_opposite_sigma.conj()], axis=2)
    return BathTerms(E, A, C + np.tensordot(pairs.T, A, 1), P=E @ pairs + pairs @ E.T)

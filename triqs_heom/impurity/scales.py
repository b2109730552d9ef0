"""The energy scales of an impurity, from its atomic spectrum and the strength of its baths."""

from dataclasses import dataclass

import numpy as np

from ..response.lehmann import Eigenstates
from .problem import Problem


@dataclass(frozen=True)
class Scales:
    temperature: float  # the lowest one
    centre: float  # between the Fermi levels
    broadening: float  # of a level by the baths
    width: float  # 1/|G| near the Fermi level, roughly
    window: tuple[float, float]  # where the impurity has spectral weight
    bias: float  # how far the reservoirs differ in Fermi level and temperature

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        baths = [r.hybridization for r in problem.reservoirs]
        temperature, warmest = 1 / max(b.beta for b in baths), 1 / min(b.beta for b in baths)
        low, high = min(b.mu for b in baths), max(b.mu for b in baths)
        centre = (low + high) / 2

        # The broadening Γ solves Γ = |Δ(iΓ + iπT)| for the most strongly coupled mode.
        heights = np.pi * temperature * (1 + 2 * np.append(0, np.unique(np.round(1.3 ** np.arange(60)))))
        strength = np.zeros((problem.n_modes, len(heights)))
        for r in problem.reservoirs:
            values = r.hybridization.at(r.hybridization.mu + 1j * heights)
            strength[list(r.modes)] += abs(np.einsum("zii->iz", values))
        broadening = float(np.minimum(strength.max(0), heights).max())

        # Hybridization mixes in excited states, much as a higher temperature would.
        shifted = {**problem.hamiltonian}
        for mode in range(problem.n_modes):
            number = ((True, mode), (False, mode))
            shifted[number] = shifted.get(number, 0) - centre
        heat = warmest + (broadening + high - low) / 2
        atom = Eigenstates(problem.fock_space(), shifted, 1 / heat).green(problem.n_modes, {})
        weights = np.einsum("pii->p", atom.weights[:, 0]).real
        if not weights.sum() > 0:
            raise ValueError("The restricted Fock space leaves no way to add or remove a particle; widen it.")
        blur = broadening + np.pi * warmest
        width = float(weights.sum() / (weights / np.hypot(atom.poles, blur)).sum())
        seen = np.append(atom.poles[weights > 1e-4 * weights.max()] + centre, [low, high])
        window = float(seen.min() - 2 * blur), float(seen.max() + 2 * blur)
        return cls(temperature, centre, broadening, width, window, high - low + 3 * (warmest - temperature))

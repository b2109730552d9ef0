"""The energy scales of an impurity, from its atomic spectrum and the strength of its baths."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from .eigenstates import Eigenstates, LehmannGreen
from .polynomial import add, quadratic
from .problem import Problem


@dataclass(frozen=True)
class Scales:
    temperature: float  # the lowest one
    centre: float  # between the Fermi levels
    broadening: float  # of a level by the baths
    width: float  # 1/|G| near the Fermi level, roughly
    window: tuple[float, float]  # where the impurity has spectral weight
    bias: float  # how far the reservoirs differ in Fermi level and temperature

    @property
    def probes(self) -> Array:
        """A few Matsubara frequencies, at which fitted baths are compared."""
        return self.centre + 1j * np.pi * self.temperature * 3.0 ** np.arange(6)

    @property
    def least_current(self) -> float:
        """The smallest current to which errors are referred. Under a tiny bias, all are smaller."""
        return 0.01 * self.broadening * max(self.bias, self.temperature / 10) / self.width

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        leads = [(r.hybridization.beta, r.hybridization.mu) for r in problem.reservoirs]
        betas, mus = zip(*(leads or [(problem.beta, 0)]), strict=True)
        temperature, warmest, low, high = 1 / max(betas), 1 / min(betas), min(mus), max(mus)
        centre = (low + high) / 2

        # The broadening Γ solves Γ = |Δ(iΓ + iπT)| for the most strongly coupled mode.
        heights = np.pi * temperature * (1 + 2 * np.append(0, np.unique(np.round(1.3 ** np.arange(60)))))
        strength = np.zeros((problem.n_modes, len(heights)))
        for r in problem.reservoirs:
            values = r.hybridization.at(r.hybridization.mu + 1j * heights)
            strength[list(r.modes)] += abs(np.einsum("zii->iz", values))
        broadening = float(np.minimum(strength.max(0), heights).max())

        atom = atomic_green(problem, centre, warmest, broadening + high - low)
        weights = np.einsum("pii->p", atom.weights[:, 0]).real
        if not weights.sum() > 0:
            raise ValueError("The restricted Fock space leaves no way to add or remove a particle; widen it.")
        blur = broadening + np.pi * warmest
        width = float(weights.sum() / (weights / np.hypot(atom.poles - centre, blur)).sum())
        seen = np.append(atom.poles[weights > 1e-4 * weights.max()], [low, high])
        window = float(seen.min() - 2 * blur), float(seen.max() + 2 * blur)
        return cls(temperature, centre, broadening, width, window, high - low + 3 * (warmest - temperature))


def atomic_green(problem: Problem, mu: float, temperature: float, blur: float) -> LehmannGreen:
    """G of the isolated atom. A `blur` by the baths mixes in excited states, as more heat would."""
    shifted = add(problem.hamiltonian, quadratic(-mu * np.eye(problem.n_modes)))
    atom = Eigenstates(problem.fock_space(), shifted, 1 / (temperature + blur / 2)).green(problem.n_modes, {})
    return LehmannGreen(atom.poles + mu, atom.weights)

"""The reservoirs of a problem in the form in which they are solved."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..atom.permutations import equivalent_modes
from ..bath import BathFit
from ..hierarchy import BathModes
from .task import Task


@dataclass(frozen=True, eq=False)
class Baths:
    """Sums of exponentials or sharp levels, and the relative errors that they cause."""

    modes: list[BathModes] = field(default_factory=list)
    shares: list[dict[str, float]] = field(default_factory=list)  # of each lead in each bath
    fits: list[BathFit] = field(default_factory=list)  # of each bath, before it was shifted or scaled
    n_poles: int = 0
    error: float = 0.0  # in G(iωₙ)
    misfit: float = 0.0  # the error that Δ(ω) causes in the answer to the question
    leak: float = 0.0  # the rate at which the feeble baths drain modes that no reservoir reaches
    accuracy: float = 0.0  # that the stationary state needs, which a weak drive makes finer than the answer's
    tightness: float = 1.0  # how many times better than for that accuracy they were fitted
    reach: float = 0.0  # how far beyond the bias the fit follows Δ(ω) closely
    sharpness: int = 0  # how closely it follows Δ(ω) everywhere, for the sake of A(ω)

    def share_of(self, lead: str) -> Array:
        """The part that the lead has in each bath."""
        return np.array([shares.get(lead, 0.0) for shares in self.shares])

    def equivalent_modes(self, task: Task) -> list[tuple[int, tuple[int, ...]]]:
        """For each mode of the impurity, the first equivalent one and a permutation that leads from there."""
        problem, scales = task.problem, task.scales
        z = scales.centre + 1j * np.pi * scales.temperature * 3.0 ** np.arange(6)
        z = np.append(z, z[:, None] + np.array(scales.window) / 2)
        marks = np.zeros((2 * len(z) + 1, *problem.levels.shape), complex)
        for bath in self.modes:
            rows, columns = np.ix_(bath.orbitals, bath.orbitals)
            marks[1:, rows, columns] += np.concatenate(bath.propagators(z))
        for group in problem.excluded:
            marks[0][np.ix_(group, group)] += abs(marks[1:]).max()
        return equivalent_modes([problem.hamiltonian, problem.interaction], marks)

"""The reservoirs of a problem in the form in which they are solved."""

from dataclasses import dataclass, field

import numpy as np

from ..bath import BathFit
from ..bath.modes import BathModes, total_propagators
from ..numerics.arrays import Array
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
    blunter: "Baths | None" = None  # a fit with fewer poles, by which this one's effect on A(ω) is measured

    def share_of(self, lead: str) -> Array:
        """The part that the lead has in each bath."""
        return np.array([shares.get(lead, 0.0) for shares in self.shares])

    def invariants(self, task: Task) -> Array:
        """Matrices of the modes, of shape (k, N, N), that a symmetry of the problem leaves unchanged."""
        problem, z = task.problem, task.scales.probes
        z = np.append(z, z[:, None] + np.array(task.scales.window) / 2)
        values = np.concatenate(total_propagators(self.modes, z, problem.n_modes))
        excluded = np.zeros(problem.levels.shape)
        for group in problem.excluded:
            excluded[np.ix_(group, group)] += abs(values).max()
        couplings = task.problem.phonons.couplings if task.problem.phonons else np.zeros((0, 1))
        of_phonons = [np.diag(g) * abs(values).max() / abs(g).max() for g in couplings]
        return np.array([excluded, *values, *of_phonons])

    def mirror(self, task: Task) -> Array | None:
        """`Problem.mirror`, if these baths have that symmetry too."""
        if (partner := task.problem.mirror) is None:
            return None
        z = task.scales.probes + task.scales.window[1] / 2
        here, there = (total_propagators(self.modes, x, len(partner)) for x in (z, -z.conj()))
        change = here[..., partner[:, None], partner] + there[::-1].conj()
        return partner if abs(change).max() <= 1e-9 * abs(here).max() else None

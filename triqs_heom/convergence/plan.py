"""All that one solve hands to the next: how it was done, and never what came out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engines.baths import Baths
from ..engines.task import Task
from ..numerics.arrays import Array

_HELD = 3  # times the accuracy; a larger change of the problem hides the jump to another resolution


class Signature(NamedTuple):
    """What a plan was made for."""

    settings: tuple[Any, ...]
    delta: Array  # at a few Matsubara frequencies
    energies: Array  # the levels, and the coefficients of the interaction

    @classmethod
    def of(cls, task: Task) -> "Signature":
        problem, c = task.problem, task.controls
        terms = sorted(problem.interaction)
        settings: tuple[Any, ...] = (
            (problem.equilibrium, problem.is_on_real_axis, problem.occupancy, problem.excluded, terms),
            (c.accuracy, c.spectral_accuracy, c.seeks_spectrum, c.spectra, c.engine),
            (c.tier, c.n_poles, c.n_pade, c.closure, c.expansion),
        )
        energies = np.append(problem.levels, [problem.interaction[term] for term in terms])
        if phonons := problem.phonons:
            settings += (phonons.couplings.shape,)
            energies = np.r_[energies, phonons.frequencies, phonons.couplings.ravel(), phonons.offsets]
        return cls(settings, problem.hybridization(task.scales.probes), energies)


@dataclass(frozen=True, eq=False)
class Plan:
    """The engine, the baths and the resolution with which an independent part of a problem was solved.

    Any later problem starts its fit from these baths. One that has hardly changed holds the whole plan: it
    takes the same engine and at least the same resolution, so that the map of a DMFT loop is smooth.
    """

    signature: Signature
    engine: str
    baths: Baths
    tightness: float  # how many times better than usual the state needs its baths to be fitted
    resolution: Any  # as `State.held` gives it
    is_accurate: bool

    def holds_for(self, task: Task) -> bool:
        old, new = self.signature, Signature.of(task)
        if old.settings != new.settings or old.delta.shape != new.delta.shape:
            return False
        change = max(abs(new.delta - old.delta).max(), abs(new.energies - old.energies).max())
        return bool(change <= _HELD * task.controls.accuracy * abs(new.delta).max())

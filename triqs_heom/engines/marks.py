"""What tells the problem of one iteration from that of the next."""

from typing import Any, NamedTuple

from ..bath.modes import total_propagators
from ..model import Polynomial
from ..numerics.arrays import Array
from .baths import Baths
from .task import Task

_ROUND_OFF = 1e-6  # of levels that are read off the tail of G0


class Marks(NamedTuple):
    hamiltonian: Polynomial
    interaction: Polynomial
    delta: Array  # as fitted, at a few Matsubara frequencies
    rest: tuple[Any, ...]  # all else that decides the result

    @classmethod
    def of(cls, task: Task, baths: Baths) -> "Marks":
        problem, controls = task.problem, task.controls
        delta = total_propagators(baths.modes, task.scales.probes, problem.n_modes)
        rest = (
            (problem.n_modes, problem.equilibrium, problem.occupancy, problem.excluded),
            (baths.n_poles, baths.sharpness, baths.tightness),
            (controls.accuracy, controls.spectra, controls.engine, controls.tier, controls.closure),
            controls.expansion_name,
        )
        return cls(problem.hamiltonian, problem.interaction, delta.sum(0), rest)

    def distance(self, other: "Marks") -> float:
        """Relative to the size of Δ."""
        change = max(_change(self.hamiltonian, other.hamiltonian), abs(self.delta - other.delta).max())
        return float(change / abs(self.delta).max())

    def differ_only_in_delta(self, other: "Marks") -> bool:
        change = max(
            _change(self.hamiltonian, other.hamiltonian), _change(self.interaction, other.interaction)
        )
        return self.rest == other.rest and change < _ROUND_OFF * abs(self.delta).max()


def _change(one: Polynomial, other: Polynomial) -> float:
    return max((abs(one.get(m, 0) - other.get(m, 0)) for m in one.keys() | other.keys()), default=0.0)

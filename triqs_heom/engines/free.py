"""Several orbitals without interaction, in equilibrium. Dyson's equation gives G, and Wick's theorem ρ.

The hierarchy is exact there too, but its size grows with the Fock space, and its slow modes with β.
"""

from dataclasses import dataclass

import numpy as np

from ..bath.lorentzian import fermi_sum
from ..bath.modes import BathModes, total_propagators
from ..model import ONE_ORBITAL, Green
from ..numerics.arrays import COMPLEX_BYTES, Array
from ..numerics.matrices import inverse
from .baths import Baths
from .protocol import Engine, Forecast, State, Unsuitable
from .task import Task


@dataclass(frozen=True, eq=False)
class FreeGreen:
    levels: Array
    baths: list[BathModes]
    error = 0.0

    def __call__(self, z: Array) -> tuple[Array, Array]:
        size = len(self.levels)
        delta = total_propagators(self.baths, z, size).sum(0)
        green = inverse(z[:, None, None] * np.eye(size) - self.levels - delta)
        return green, np.zeros_like(green)


class FreeEngine(Engine):
    """Its one resolution is the fitted baths."""

    is_exact = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem, controls = task.problem, task.controls
        if problem.interaction or problem.is_restricted or problem.phonons or not problem.equilibrium:
            raise Unsuitable("an interaction or a bias")
        is_one_orbital = problem.n_modes <= ONE_ORBITAL and not np.triu(problem.levels, 1).any()
        if controls.tier or is_one_orbital or not isinstance(task.question, Green):
            raise Unsuitable("a tier, one orbital, or another question than G")

    def start(self, baths: Baths, held: None) -> Baths:
        return baths

    def forecast(self, resolution: Baths) -> Forecast:
        states = 2**self.task.problem.n_modes
        size = f"a Fock space of {states} states"
        return Forecast(size, 1e-7 * states**2, 4 * COMPLEX_BYTES * states**2, "Use fewer orbitals.")

    def solve(self, resolution: Baths, coarser: State | None) -> State:
        return _Gaussian(self.task, resolution)


class _Gaussian(State):
    is_exact = True

    def __init__(self, task: Task, baths: Baths) -> None:
        self._task, self.baths, self._green = task, baths, FreeGreen(task.problem.levels, baths.modes)

    def density_matrix(self) -> Array:
        problem = self._task.problem
        assert problem.equilibrium
        beta, mu = problem.equilibrium
        poles, weights = fermi_sum(beta, max(map(abs, self._task.scales.window)) + abs(mu))
        summed = np.tensordot(weights, self._green(mu + poles)[0], 1)
        return problem.fock_space().gaussian_state(np.eye(problem.n_modes) / 2 + summed + summed.conj().T)

    def currents(self) -> dict[str, float]:
        return {name: 0.0 for shares in self.baths.shares for name in shares}

    def green(self, z: Array, tolerance: float, is_rough: bool = False) -> FreeGreen:
        return self._green

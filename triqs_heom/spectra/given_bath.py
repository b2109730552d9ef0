"""Δ(ω) as it was given, or as imaginary-axis data suggest it, and the frequencies on which it is needed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..bath import Hybridization
from ..bath.continuation import best_guess, left_open
from ..engines.task import Task
from ..numerics.arrays import Array
from .self_energy import Function

_POINTS = 200  # evenly over the spectrum, as many near the Fermi level, and four times as many of the user's


class GivenBath:
    """Functions give matrices over all modes. They exist only if the bath `is_known`."""

    def __init__(self, task: Task) -> None:
        self._problem, scales = task.problem, task.scales
        (low, high), mesh, step = scales.window, task.controls.frequencies, scales.temperature / 4
        self._width = scales.width
        # The tails of Hubbard bands lie beyond the window.
        self.span = low, high = low - (high - low) / 4, high + (high - low) / 4
        reach = np.arcsinh(2 * (high - low) / step)
        near = scales.centre + step * np.sinh(np.linspace(-reach, reach, _POINTS + 1))
        inside = mesh[(mesh >= low) & (mesh <= high)]
        even, inside = np.linspace(low, high, _POINTS), inside[:: 1 + len(inside) // (4 * _POINTS)]
        self.w = np.unique([*even, *near, *inside])  # on which G is converged, checked and judged
        self.mesh = np.union1d(self.w, mesh)

    @cached_property
    def _guesses(self) -> dict[Hybridization, Any]:
        baths = {reservoir.hybridization for reservoir in self._problem.reservoirs}
        return {bath: best_guess(bath, self._width) for bath in baths}

    @property
    def is_known(self) -> bool:
        return None not in self._guesses.values()

    def _summed(self, function: Callable[[Hybridization], Array]) -> Array:
        """Over the reservoirs. Equal blocks share one evaluation."""
        values = {bath: function(bath) for bath in self._guesses}
        total = np.zeros((len(next(iter(values.values()))), *self._problem.levels.shape), complex)
        for reservoir in self._problem.reservoirs:
            rows, columns = np.ix_(reservoir.modes, reservoir.modes)
            total[:, rows, columns] += values[reservoir.hybridization]
        return total

    def on_axis(self, w: Array) -> Array:
        return self._summed(lambda bath: self._guesses[bath].retarded(w))

    def above(self, z: Array) -> Array:
        return self._summed(lambda bath: self._guesses[bath].at(z))

    @cached_property
    def on_mesh(self) -> Array:
        return self.on_axis(self.mesh)

    def left_open(self, fitted: Function) -> Array:
        """How far the true Δ may be from it at `w`, or from the `fitted` one if it is not known."""
        if not self.is_known:
            bath = next(bath for bath, guess in self._guesses.items() if guess is None)
            return left_open(bath, fitted, self.w)

        def of_one(bath: Hybridization) -> Array:
            guess = self._guesses[bath]
            return left_open(guess if guess.on_real_axis else bath, guess.at, self.w)

        return self._summed(of_one).real

"""Δ(ω) as it was given, or as imaginary-axis data suggest it, and the frequencies on which it is needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..bath import Hybridization
from ..bath.continuation import best_guess, left_open
from ..bath.lorentzian import fermi_sum
from ..engines.task import Task
from ..model import Problem
from ..numerics.arrays import SQRT_EPS, Array
from ..numerics.matrices import dagger
from .self_energy import Function

_POINTS = 200  # evenly over the spectrum, as many near the Fermi level, and four times as many of the user's
_FAR = 100  # windows, within which the tails of a bath are filled correctly
_EVEN = 512, 8192  # the fewest and the most points of the even grid


class Settled(NamedTuple):
    """A solution on the real axis that came with the bath."""

    sigma: Function
    errors: Callable[[Array], tuple[Array, Array]]  # of Σ and of Δ, at real frequencies
    estimates: tuple[float, float]  # the relative errors of A(ω) and of the scattering rate


class GivenBath:
    """Functions give matrices over all modes. They exist only if the bath `is_known`."""

    def __init__(self, task: Task, problem: Problem | None = None, settled: Settled | None = None) -> None:
        self.settled = settled
        self._task, self._problem, scales = task, problem or task.problem, task.scales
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
        # An even grid through the points of the user's mesh, on which a sharp edge then stays sharp.
        self.origin, self.step = mesh[0], (mesh[-1] - mesh[0]) / (len(mesh) - 1)
        count = (high - low) / self.step
        step = self.step * np.ceil(count / _EVEN[1]) / np.ceil(_EVEN[0] / count)
        self.even = mesh[0] + step * np.arange(np.floor((low - mesh[0]) / step), (high - mesh[0]) / step + 1)
        is_shared = abs(np.sin(np.pi * (self.even - self.origin) / self.step)) < SQRT_EPS
        self.points = self.even[is_shared]  # those of the grid that are on the user's mesh

    def continued(self, sigma: Function | None) -> "GivenBath":
        """With what is known of the real axis beyond the data, for a solution with this Σ."""
        found = sigma and self._task.controls.continuation(self._task, sigma, self.even)
        return GivenBath(self._task, *found) if found else self

    @cached_property
    def _guesses(self) -> dict[Hybridization, Any]:
        baths = {reservoir.hybridization for reservoir in self._problem.reservoirs}
        return {bath: best_guess(bath, self._width) for bath in baths}

    @property
    def is_known(self) -> bool:
        return None not in self._guesses.values()

    @property
    def problem(self) -> Problem:
        """With each bath on the real axis."""
        reservoirs = (
            replace(r, hybridization=self._guesses[r.hybridization]) for r in self._problem.reservoirs
        )
        return replace(self._problem, reservoirs=tuple(reservoirs))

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

    def filled(self, z: Array) -> Array:
        """The part of Δ(z) from the filled states in equilibrium, by the poles of the Fermi function."""
        scales = self._task.scales
        poles, weights = fermi_sum(1 / scales.temperature, _FAR * np.ptp(scales.window))
        poles, here, there = scales.centre + poles, self.above(z), self.above(scales.centre + poles)
        factors = np.append(weights, weights.conj()) / (z[:, None] - np.append(poles, poles.conj()))
        at_poles = np.tensordot(factors, np.concatenate([there, dagger(there)]), 1)
        return np.asarray(here * (0.5 - factors.sum(1))[:, None, None] + at_poles)

    @cached_property
    def on_mesh(self) -> Array:
        return self.on_axis(self.mesh)

    def left_open(self, fitted: Function) -> Array:
        """How far the true Δ may be from it at `w`, or from the `fitted` one if it is not known."""
        if not self.is_known:
            bath = next(bath for bath, guess in self._guesses.items() if guess is None)
            return left_open(bath, fitted, self.w)

        def of_one(bath: Hybridization) -> Array:
            doubt = self._guesses[bath].doubt
            return doubt(self.w) if doubt else np.zeros((len(self.w), bath.size, bath.size))

        return self._summed(of_one).real

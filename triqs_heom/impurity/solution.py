"""The result of a solve, put together from its independent parts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..convergence.plan import Plan
from ..io import records
from ..model import FockSpace, Polynomial
from ..numerics.arrays import Array, interpolated, on_both_halves
from .part import PartialSolution
from .report import Report

Plans = dict[tuple[int, ...], Plan | None]  # by the modes of each part


@dataclass(frozen=True, eq=False)
class Solution:
    """Functions of z take any complex frequencies, real ones as retarded, and give (len(z), N, N)."""

    levels: Array  # with the constants of the baths
    modes: list[tuple[int, ...]]  # of each part
    parts: list[PartialSolution]
    report: Report
    plans: Plans = field(default_factory=dict)  # an archive does not keep them

    def _assembled(self, function: Callable[[PartialSolution, Array], Array], z: Array) -> Array:
        def above(z: Array) -> Array:
            values = np.zeros((len(z), *self.levels.shape), complex)
            for modes, part in zip(self.modes, self.parts, strict=True):
                for points in filter(len, map(np.flatnonzero, (z.imag == 0, z.imag > 0))):
                    values[np.ix_(points, np.array(modes), np.array(modes))] = function(part, z[points])
            return values

        z = np.asarray(z, complex)
        return on_both_halves(above, z) if (z.imag < 0).any() else above(z)

    def without_real_axis(self) -> "Solution":
        """The same, but with the fitted Δ and the one Σ(z) at real frequencies too, and no error bars."""
        return replace(self, parts=[replace(part, axis=None) for part in self.parts])

    def green(self, z: Array) -> Array:
        return self._assembled(PartialSolution.green, z)

    def self_energy(self, z: Array) -> Array:
        return self._assembled(PartialSolution.self_energy, z)

    def green_error(self, w: Array) -> Array:
        """The estimated absolute error of each element, at real frequencies."""
        return self._assembled(PartialSolution.green_error, w)

    def self_energy_error(self, w: Array) -> Array:
        return self._assembled(PartialSolution.self_energy_error, w)

    def hybridization(self, z: Array) -> Array:
        """The Δ that was solved."""
        return self._assembled(PartialSolution.hybridization, z)

    def echo(self, w: Array) -> tuple[float, Array] | None:
        """Σ_H, and the slope of 1/(Σ − Σ_H) in a narrow change of Δ(ω), for one orbital with equal spins."""
        axis = self.parts[0].real_axis
        if len(self.levels) > 2 or axis is None or axis.echo is None:
            return None
        return float(axis.echo[0].mean()), interpolated(w, axis.mesh, axis.echo[1].mean(axis=1))

    @cached_property
    def _fock(self) -> FockSpace:
        return FockSpace(len(self.levels))

    def _rho(self, kets: Array, bras: Array) -> Array:
        """Elements of the density matrix, which is the product of those of the parts."""
        occupations = self._fock.occupations
        _, sign = self._fock.permuted(tuple(np.argsort(np.concatenate(self.modes))))
        elements = sign[kets] * sign[bras]
        for modes, part in zip(self.modes, self.parts, strict=True):
            state = occupations[:, list(modes)] @ (1 << np.arange(len(modes)))
            elements = elements * part.density_matrix[state[kets], state[bras]]
        return elements

    @cached_property
    def density_matrix(self) -> Array:
        return self._rho(self._fock.states[:, None], self._fock.states)

    def expectation(self, operator: Polynomial) -> complex:
        matrix = self._fock.matrix(operator).tocoo()
        return complex(matrix.data @ self._rho(matrix.col, matrix.row))

    def current(self, name: str) -> float:
        return sum(part.currents.get(name, 0.0) for part in self.parts)

    def to_dict(self) -> dict[str, Any]:
        """In the layout of `stored`."""
        return records.write(replace(self, parts=[replace(part, axis=part.real_axis) for part in self.parts]))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Solution":
        return records.read(stored)

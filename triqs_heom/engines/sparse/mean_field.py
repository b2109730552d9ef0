"""The pair averages of Hartree's approximation, for the first hierarchy, which has no smaller one before it.

Without any, a bath with a sharp band edge leaves that hierarchy far off, and its pairs spoil the next ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, solve_sylvester

from ...bath.modes import BathModes
from ...model.polynomial import normal_ordered, one_body, two_body
from ...numerics.arrays import NEGLIGIBLE, Array
from .equations import Equations

_STEPS = 8
_SETTLED = 0.01  # a change of the fillings


def hartree_pairs(equations: Equations, baths: Sequence[BathModes]) -> list[Array] | None:
    """For each bath, as `Hierarchy` takes them. Equivalent modes stay equally filled."""
    problem, count = equations.task.problem, equations.task.problem.n_modes
    if problem.is_restricted or not equations.task.question.is_stationary:
        return None
    terms, classes = normal_ordered(problem.screened), np.array([k for k, _ in equations.equivalent_modes])
    levels, repulsions = one_body(terms, count), np.einsum("accb->abc", two_body(terms, count))
    alike, fillings = classes[:, None] == classes, np.full(count, 0.5)
    for step in range(_STEPS):
        averages = _free_averages(levels + repulsions @ fillings, baths, equations.task.scales.width)
        change = alike @ averages.diagonal()[:count].real / alike.sum(1) - fillings
        if abs(change).max() < _SETTLED:
            break
        fillings += change * 2 / (2 + step)  # ever shorter steps end an oscillation
    ends, pairs = count + np.cumsum([0, *(len(bath.energy) for bath in baths)]), list[Array]()
    for start, stop in zip(ends, ends[1:], strict=False):
        own = -averages[start:stop, start:stop]
        # Round-off would hide a symmetry from the hierarchy.
        pairs.append(
            next((x for x in pairs if x.shape == own.shape and np.allclose(x, own, 0, NEGLIGIBLE)), own)
        )
    return pairs


def _free_averages(levels: Array, baths: Sequence[BathModes], width: float) -> Array:
    """Without interaction, the traces of tiers 0 to 2 obey Lyapunov's equation. The impurity comes first."""
    count = len(levels)
    energies = block_diag(levels - 1j * NEGLIGIBLE * width * np.eye(count), *(bath.energy for bath in baths))
    source, start = np.zeros_like(energies), count
    for bath in baths:
        modes, orbitals = slice(start, start := start + len(bath.energy)), list(bath.orbitals)
        energies[orbitals, modes], source[modes, orbitals] = bath.coupling, bath.lesser
        energies[modes, orbitals] = bath.greater + bath.lesser
    averages = solve_sylvester(energies, -energies.conj().T, source - source.conj().T)
    return np.asarray(averages + averages.conj().T) / 2

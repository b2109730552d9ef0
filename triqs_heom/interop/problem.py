"""From the arguments of `solve` to an impurity problem on arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..impurity import Problem, Reservoir
from ..numerics.arrays import Array
from .keywords import Parameters
from .structure import Structure

_SAME_LEVELS = 1e-4  # relative to the problem's energy scale
_SAME_INPUT = 1e-8  # the relative difference that is allowed between MPI ranks


def _constants(reservoirs: Sequence[Reservoir], size: int) -> Array:
    total = np.zeros((size, size), dtype=complex)
    for reservoir in reservoirs:
        total[np.ix_(reservoir.modes, reservoir.modes)] += reservoir.hybridization.constant
    return total


def _levels(structure: Structure, beta: float, source: str, constants: Array, h_loc0: Any) -> Array:
    """The levels that the reservoirs' constants do not already hold."""
    levels = structure.levels(0 if h_loc0 is None else h_loc0)
    if h_loc0 is None or not source.startswith("G0"):
        return levels
    difference = np.abs(levels - constants).max()
    if difference > _SAME_LEVELS * max(np.abs(constants).max(), 1 / beta):
        raise ValueError(
            f"h_loc0 differs by {difference:.3g} from the levels that {source} already carries. Leave h_loc0 "
            "out, or give the bath as Delta_w, Delta_iw or Delta_tau."
        )
    return np.zeros_like(constants)


def _below_thresholds(levels: Array, parameters: Parameters) -> Array:
    """The part of the levels that `off_diag_threshold` and `imag_threshold` drop."""
    small = (np.abs(levels) < parameters.off_diag_threshold) & ~np.eye(len(levels), dtype=bool)
    return np.where(small, levels, 1j * levels.imag * (np.abs(levels.imag) < parameters.imag_threshold))


def build(
    structure: Structure, beta: float, source: str, reservoirs: Sequence[Reservoir], parameters: Parameters
) -> Problem:
    """`source` names where the reservoirs came from."""
    constants = _constants(reservoirs, structure.size)
    levels = _levels(structure, beta, source, constants, parameters.h_loc0)
    levels = levels - _below_thresholds(levels + constants, parameters)
    if parameters.loc_n_min > structure.size:
        raise ValueError(f"loc_n_min = {parameters.loc_n_min}, but the impurity has {structure.size} modes.")
    occupancy = parameters.loc_n_min, min(parameters.loc_n_max, structure.size)
    for op in parameters.quantum_numbers:
        structure.hamiltonian("An entry of quantum_numbers", op)
    return Problem(
        beta=beta,
        levels=levels,
        interaction=structure.hamiltonian("h_int", parameters.h_int),
        reservoirs=tuple(reservoirs),
        occupancy=None if occupancy == (0, structure.size) else occupancy,
        excluded=structure.filled_together(parameters.exclude),
    )


def common(problems: Sequence[Problem]) -> Problem:
    """The first rank's problem, once it is clear that the others differ from it by round-off at most."""
    first, monomials = problems[0], list({m for problem in problems for m in problem.interaction})

    def fingerprint(problem: Problem) -> Array:
        z = 1j * np.pi / first.beta * np.logspace(0, 2, 4)
        levels = problem.levels + _constants(problem.reservoirs, problem.n_modes)
        terms = [problem.interaction.get(m, 0) for m in monomials]
        return np.append(levels + problem.hybridization(z), [1 / problem.beta, *terms])

    for rank, problem in enumerate(problems[1:], 1):
        mine, theirs = fingerprint(first), fingerprint(problem)
        if mine.shape != theirs.shape or np.abs(mine - theirs).max() > _SAME_INPUT * np.abs(mine).max():
            raise ValueError(
                f"MPI ranks 0 and {rank} were given different problems. solve is collective: fill the same "
                "input on every rank, or broadcast it first."
            )
    return first

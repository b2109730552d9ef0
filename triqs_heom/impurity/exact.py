"""Exact diagonalization, where there is no bath or one of a few sharp levels."""

import math

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..atom import FockSpace
from ..atom.polynomial import add, quadratic
from ..hierarchy import BathModes
from ..response.lehmann import Eigenstates
from .budget import Budget
from .controls import Controls
from .part import Part, Report
from .problem import Problem

_MOST_MODES = 12  # impurity and bath together


def with_bath_sites(
    problem: Problem, controls: Controls, budget: Budget
) -> tuple[FockSpace, Array, list[BathModes]] | None:
    """The Fock space and the levels of impurity and bath together, and the baths, if those are discrete."""
    n, baths = problem.n_modes, []
    if problem.reservoirs and (controls.tier or controls.n_poles or problem.is_restricted):
        return None
    for reservoir in problem.reservoirs:
        found = reservoir.hybridization.discrete_levels()
        if found is None or problem.equilibrium != (problem.beta, 0.0):
            return None
        energies, hoppings = found
        back, filling = hoppings.conj().T, (1 - np.tanh(problem.beta * energies[:, None] / 2)) / 2
        energy, importance = np.diag(energies).astype(complex), np.ones(len(energies))
        baths.append(
            BathModes(reservoir.modes, energy, hoppings, back * (1 - filling), back * filling, importance)
        )
    one_body = block_diag(problem.levels, *(bath.energy for bath in baths))
    if baths and len(one_body) > _MOST_MODES:
        return None
    first = n
    for bath in baths:
        sites = tuple(range(first, first := first + len(bath.energy)))
        one_body[np.ix_(bath.orbitals, sites)] = bath.coupling
        one_body[np.ix_(sites, bath.orbitals)] = bath.coupling.conj().T

    total = len(one_body)
    largest = math.comb(total, total // 2)
    budget.require(16 * (4.0**n + 4 * largest**2), f"Diagonalizing {total} modes", "Use fewer orbitals.")
    return FockSpace(total, problem.occupancy if not baths else None, problem.excluded), one_body, baths


def diagonalize(problem: Problem, controls: Controls, budget: Budget) -> Part | None:
    """The exact result, or None if the problem needs a hierarchy."""
    if (closed := with_bath_sites(problem, controls, budget)) is None:
        return None
    n, (fock, one_body, baths) = problem.n_modes, closed
    states = Eigenstates(fock, add(quadratic(one_body), problem.interaction), problem.beta)
    green = states.green(n, problem.interaction) if controls.spectra else None
    error = max((r.hybridization.level_error() for r in problem.reservoirs), default=0.0)
    is_met = error <= controls.accuracy
    report = Report(
        tier=0,
        n_poles=max((len(bath.energy) for bath in baths), default=0),
        error_estimate=error,
        fit_error=error,
        converged=is_met,
        message="" if is_met else f"The input fixes its sharp bath levels only to an error of {error:.1e}.",
        unknowns=fock.size,
        broadening=float(np.diff(controls.frequencies).min()),
    )
    return Part(problem.levels, baths, states.density_matrix(n), {}, green, problem.is_restricted, report)

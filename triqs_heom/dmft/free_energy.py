"""The free energy and the entropy of a converged run.

The grand potential is Ω = Ω_imp − T Σₙ W(iωₙ), with W = Σₖ Tr ln G(k)⁻¹ − Tr ln G⁻¹. It is stationary at
self-consistency, so what the loop leaves open enters only in second order. The impurity's part follows from
switching on the interaction in the fixed bath.
"""

from dataclasses import replace

import numpy as np
import scipy
from numpy.polynomial import legendre

from .. import impurity
from ..model import Problem, Scales
from ..model.polynomial import add, half_filled_field, quadratic
from ..numerics.arrays import Array
from ..numerics.matrices import inverse
from .first_guess import matsubara_sum, occupations
from .impurity_step import Solved

_NODES = (7, 14)  # of the integral over the interaction; the second if the first is not enough
_STEP = 0.7  # in the logarithm of the distance from iωₙ, whose trapezoidal rule is then good to 1e-6
_NEAREST, _FURTHEST = 1e-6, 1e5  # those distances, over T and over the window


def grand_potential(solved: Solved) -> tuple[float, float]:
    """Ω per cell, and its error."""
    sums, cell, iw = solved.sums, solved.cell, solved.sums.iw
    greens, deltas = (f(iw, solved.mu, solved.sigma_iw) for f in (sums.local, sums.hybridization))
    given = solved.given_hybridization(iw)
    # The first term takes the impurity from the bath that it was given to the one that the lattice returns.
    terms = zip(greens, deltas, given, _lattice_part(solved, greens), strict=True)
    total = cell.total([matsubara_sum(G @ (new - old) - W, iw) for G, new, old, W in terms])
    # Spin down is counted by its holes in a superconductor, which leaves out its level.
    total += cell.total(
        [(np.eye(len(q)) - q) / 2 * (sums.model.lattice.centre - solved.mu) for q in cell.charges]
    )
    weights = np.array([site.weight for site in cell.impurities])
    value, error = weights @ np.array([_of_impurity(solved, index) for index in range(len(weights))])
    return total + value, error + solved.sum_error * sums.scale


def _lattice_part(solved: Solved, greens: list[Array]) -> list[Array]:
    """W is the integral of G over ζ from +i∞, less what it would be if Δ kept its value."""
    sums, frozen = solved.sums, [*map(inverse, greens)]
    totals, unit = [0 * G for G in greens], sums.iw[0].imag
    for y in np.exp(np.arange(np.log(_NEAREST * unit), np.log(_FURTHEST * sums.w[-1]), _STEP)):
        for total, G, x in zip(
            totals, sums.local(sums.iw + 1j * y, solved.mu, solved.sigma_iw), frozen, strict=True
        ):
            total -= 1j * _STEP * y * (G - inverse(x + 1j * y * np.eye(x.shape[1])))
    return totals


def _of_impurity(solved: Solved, index: int) -> tuple[float, float]:
    """Ω of the impurity with its bath less that of the bath alone, and its error.

    The interaction grows in place of a static potential that gives the same number of electrons.
    """
    problem, solution, iw = solved.problems[index], solved.solutions[index], solved.sums.iw
    delta, unit = problem.hybridization(iw), np.eye(problem.n_modes)
    charge = solved.cell.on_modes(solved.cell.charges, index)
    # The mean field of a half-filled shell has every symmetry that the problem has.
    hartree = half_filled_field(problem.interaction, problem.n_modes)
    wanted, reach = solution.expectation(quadratic(charge)).real, solved.sums.w[-1]

    def excess(shift: float) -> float:
        G = inverse(iw[:, None, None] * unit - problem.levels - hartree - shift * charge - delta)
        return float((charge @ occupations(G, iw)).trace().real - wanted)

    # In a gap any shift gives that number, and none at all keeps the symmetries.
    is_off = abs(excess(0.0)) > solution.report.error_estimate and excess(-reach) * excess(reach) < 0
    static = hartree + (scipy.optimize.brentq(excess, -reach, reach) if is_off else 0.0) * charge
    levels = problem.levels + static
    free = -np.logaddexp(0, -problem.beta * np.linalg.eigvalsh(levels)).sum() / problem.beta
    dressing = np.linalg.slogdet(unit - inverse(iw[:, None, None] * unit - levels) @ delta)[1]
    free -= matsubara_sum(dressing[:, None, None], iw).real.item()
    if problem.is_free:
        return free, 0.0
    value, error = _switched_on(problem, static, replace(solved.controls, spectra=False))
    return free + value, error


def _switched_on(problem: Problem, static: Array, controls: impurity.SolveControls) -> tuple[float, float]:
    """∫ dλ ⟨H_int − static⟩. A weak bath follows λU within a few T, so the nodes crowd there."""
    change, scales = add(problem.interaction, quadratic(-static)), Scales.of(problem)
    pairs = {monomial: x for monomial, x in problem.interaction.items() if len(monomial) > 2}
    strength = sum(map(abs, pairs.values()))
    knee = (2 * scales.temperature + scales.broadening / 2) / max(map(abs, pairs.values()))
    for count in _NODES:
        (x, weights), plans, found = legendre.leggauss(count), None, []
        angles = (x + 1) / 2 * np.arcsinh(1 / knee)
        for share in knee * np.sinh(angles):
            interaction = {monomial: share * value for monomial, value in problem.interaction.items()}
            part = replace(problem, levels=problem.levels + (1 - share) * static, interaction=interaction)
            solution = impurity.solve(part, controls, plans)
            plans, paired = solution.plans, abs(solution.expectation(pairs)) / strength
            # As in `observables`, a rare configuration is not off by more than its root allows.
            error = solution.report.error_estimate * strength * min(1 / 4, 2 * paired**0.5)
            found.append((solution.expectation(change).real, error))
        values, errors = np.transpose(found) * knee * np.cosh(angles) * np.arcsinh(1 / knee) / 2
        # The rule is exact to twice the degree that its nodes can show, so it errs by far less than this.
        rest = abs(legendre.legfit(x, values, count - 1)[-2:]).sum() / 10
        if rest <= weights @ errors:
            break
    return float(weights @ values), float(weights @ errors + rest)

"""Correlation functions, response functions and the admittance of one group of modes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..atom import Polynomial
from ..atom.polynomial import add, quadratic
from ..bath.shapes import LorentzianPeak
from ..hierarchy import Hierarchy
from ..response import lanczos, propagation
from ..response.balance import fermi_sum
from ..response.correlation import Dynamics, Order, Overlaps, from_fluctuations, local_overlaps
from ..response.evolution import current_probe, voltage_diagonal
from ..response.lehmann import Eigenstates
from ..response.stationary import State
from ..response.transitions import Transitions
from .budget import Budget
from .exact import with_bath_sites
from .ladder import Answer, Group, Ladder, Needs
from .scales import Scales
from .stand_ins import StandIns

_REAL_AXIS_SLACK = 4.0  # times the accuracy, as for the checks of G on the real axis
_FINER_BATH = 5.0  # these functions depend on the slope of the Fermi function, which G hardly does
_REAL_AXIS_FLOOR = 2e-3  # the accuracy beyond which the usual fit improves the real axis no further
_LEAST_TAIL = 1e-5  # a bound on what a Fourier integral leaves out, which is usually far less
_LEAST_ADMITTANCE = 1e-7  # below this, in units of 1/ħ, its error counts as an absolute one


@dataclass(frozen=True, eq=False)
class Points:
    """Frequencies with Im z ≥ 0, or increasing times from 0 on."""

    values: Array
    are_times: bool = False
    by_propagation: bool = False  # whether frequencies are reached by a Fourier integral

    @property
    def slack(self) -> Array:
        return np.where((self.values.imag == 0) & (self.values != 0), _REAL_AXIS_SLACK, 1.0)

    def vectors(self, sources: int) -> float:
        held = propagation.VECTORS if self.are_times or self.by_propagation else lanczos.VECTORS
        return held + sources + 3


def _evaluated(overlaps: Overlaps, points: Points, weights: Array, ladder: Ladder) -> tuple[Array, float]:
    if points.are_times:
        return overlaps.in_time(points.values, ladder.tolerance / 100, ladder.watch)
    if points.by_propagation:
        return overlaps.by_propagation(points.values, max(ladder.tolerance, _LEAST_TAIL), ladder.watch)
    return overlaps.by_krylov_space(
        points.values, weights, ladder.tolerance, ladder.spare, ladder.out_of_time
    )


def two_time(
    group: Group, budget: Budget, what: str, operators: list[Polynomial], order: Order, points: Points
) -> Answer:
    """F_ij for A = O_i and B = O_j†, less the averages, as (points, n, n); see `response.correlation`."""
    problem, controls, n = group.problem, group.controls, len(operators)
    if closed := with_bath_sites(problem, controls, budget):
        fock, levels, _ = closed
        states = Eigenstates(fock, add(quadratic(levels), problem.interaction), problem.beta)
        sums = Transitions(states, [fock.matrix(o) for o in operators], order)
        if points.are_times:
            return Answer(sums.in_time(points.values))
        return Answer(sums.in_frequency(points.values, float(np.diff(controls.frequencies).min())))

    # Fermionic functions keep the bath of the solve, so that they are consistent with G on the real axis.
    fermionic = any(len(monomial) % 2 for o in operators for monomial in o)
    needs = Needs() if fermionic else _bosonic_needs(group, points)
    ladder = Ladder(group, budget, _on_real_axis(needs, group, points, fermionic))
    model = ladder.model
    matrices = [model.fock.matrix(o) for o in operators]

    def matrix(state: State, order: Order, points: Points, weights: Array) -> tuple[Array, float]:
        values, error = np.zeros((len(points.values), n, n), complex), 0.0
        for i, columns, overlaps in local_overlaps(
            state, model.hamiltonian, matrices, order, model.scales.broadening
        ):
            found, its_error = _evaluated(overlaps, points, weights, ladder)
            values[:, i, columns] += found
            error = max(error, its_error)
        return values, error

    # A point near the Fermi level sets the scale, so that a mesh in the far tails asks for no more.
    z = points.values if points.are_times else np.append(points.values, 2j * np.pi / problem.beta)
    extended = Points(z, points.are_times, points.by_propagation)
    # The plain cut gives the commutator as it stands, which is the derivative of its own stationary state.
    thermal = order == "commutator" and not (controls.plain_cut or points.are_times or points.by_propagation)
    equilibrium = problem.equilibrium if thermal and _are_neutral(operators, problem.equilibrium) else None

    def measure(hierarchy: Hierarchy, state: Any) -> Answer:
        if equilibrium:
            beta = equilibrium[0]
            poles, weights = fermi_sum(beta, 4 * np.ptp(model.scales.window))
            both = Points(np.append(z, poles))
            matters = np.where(both.values.imag > 0, 1, abs(np.tanh(beta * both.values.real / 2)))
            found, error = matrix(state, "anticommutator", both, matters)
            values = from_fluctuations(z, found[: len(z)], poles, found[len(z) :], weights)
        else:
            values, error = matrix(state, order, extended, np.ones(len(z)))
        diagonal = abs(np.einsum("zii->zi", values)).max(0)
        diagonal = np.maximum(diagonal, 1e-9 * diagonal.max() or 1)
        scale = np.sqrt(np.outer(diagonal, diagonal))
        if points.are_times:
            return Answer(values, _REAL_AXIS_SLACK * scale, error + ladder.leak * z[-1] / _REAL_AXIS_SLACK)
        return Answer(values[:-1], points.slack[:, None, None] * scale, error)

    return ladder.climb(what, measure, (points.vectors(n), 16 * 8 * len(z) * n**2))


def _bosonic_needs(group: Group, points: Points) -> Needs:
    """A Lorentzian can be fitted to any accuracy along the real axis too, which a band edge cannot."""
    smooth = all(isinstance(r.hybridization.shapes, LorentzianPeak) for r in group.problem.reservoirs)
    real = points.are_times or points.values.real.any()
    if smooth and real and group.controls.accuracy < _REAL_AXIS_FLOOR and not group.controls.all_fixed:
        return Needs(margin=float(np.ptp(Scales.of(group.problem).window)) / 2)
    return Needs(finer=_FINER_BATH)


def _on_real_axis(needs: Needs, group: Group, points: Points, fermionic: bool) -> Needs:
    """These needs, with the error that the misfit of Δ(ω) causes at the real ones among the points."""
    real = points.values[points.values.imag == 0].real
    if not (real.any() or (fermionic and len(real) and not points.are_times)):
        return needs

    def error(stand_ins: StandIns) -> float:
        if points.are_times:  # a bosonic function is a particle times a hole
            return (1 if fermionic else 2) * stand_ins.in_time(real) / _REAL_AXIS_SLACK
        found = stand_ins.of_spectra(real, group.green) if fermionic else stand_ins.of_bubbles(real)
        return found / _REAL_AXIS_SLACK

    return replace(needs, misfit=error, guesswork=1 / _REAL_AXIS_SLACK)


def _are_neutral(operators: list[Polynomial], equilibrium: tuple[float, float] | None) -> bool:
    """Whether the Fermi level drops out of their detailed balance."""
    conserving = all(2 * sum(d for d, _ in monomial) == len(monomial) for o in operators for monomial in o)
    return equilibrium is not None and (conserving or equilibrium[1] == 0)


def admittance(group: Group, budget: Budget, lead: str, driven: str, points: Points) -> Answer:
    """δI(ω)/δV(ω) of the current from `lead`, when all levels of the lead `driven` are raised by V."""

    def error(stand_ins: StandIns) -> float:
        """Of the current that passes, and of the one that charges the impurity."""
        w = points.values.real
        passing = stand_ins.of_admittance(lead, driven, w, _LEAST_ADMITTANCE, _REAL_AXIS_SLACK)
        return max(passing, stand_ins.of_bubbles(w) / _REAL_AXIS_SLACK if w.any() else 0)

    needs = Needs(_FINER_BATH, margin=1 / group.problem.beta, separate_leads=True, misfit=error)
    ladder = Ladder(group, budget, needs)
    model = ladder.model

    def measure(hierarchy: Hierarchy, state: Any) -> Answer:
        probe = current_probe(state.space, ladder.shares(lead)).toarray()[0]
        source = voltage_diagonal(state.space, ladder.shares(driven)) * state.vector
        overlaps = Overlaps(
            Dynamics(state.space, model.hamiltonian, model.scales.broadening),
            probe,
            [source],
            _overlapping(probe, source),
        )
        values, error = _evaluated(overlaps, points, 1 / points.slack, ladder)
        return Answer(values[:, 0], points.slack * max(abs(values).max(), _LEAST_ADMITTANCE), error)

    return ladder.climb("the admittance", measure, (points.vectors(3), 0))


def _overlapping(probe: Array, source: Array) -> Array:
    """The source, with enough of the probe added for the two to overlap."""
    lengths = np.linalg.norm(probe), np.linalg.norm(source)
    if abs(probe @ source) > 1e-3 * lengths[0] * lengths[1]:
        return source
    return source + probe.conj() * lengths[1] / lengths[0]

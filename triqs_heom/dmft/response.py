"""How a converged run answers a weak static field: the compressibility and the spin susceptibilities.

The impurities are solved in a few slightly changed baths and fields. Of all combinations of these trials, the
one is taken in which the lattice returns the same change of the bath. That is a linear equation, so it also
has a solution where the phase is unstable; the susceptibility has then passed through infinity.
"""

from copy import copy
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..convergence.observable import REAL_AXIS_SLACK
from ..impurity.solved import SolvedImpurity
from ..model import Points, TwoTime
from ..model.polynomial import quadratic
from ..numerics.arrays import Array
from ..numerics.matrices import inverse
from .cell import Blocks
from .first_guess import matsubara_sum
from .impurity_step import Solved
from .self_consistency import SelfConsistency, units, without_round_off

Channel = Literal["charge", "uniform", "staggered"]

_AMPLITUDE = 0.03  # the relative change of G or Δ in a trial, against which the solver's scatter is small
_TRIAL_ACCURACY = _AMPLITUDE / 30  # or the solver's error would pass for a response
_ODD = 0.25  # about the share of that error which changes with the sign of a trial
_STRONGEST = 0.3  # the field of a trial, over T
_FINE = 1e-4  # the misfit on the contour to which the bath of a trial is made
_NUDGE = 1e-3  # of a trial, for the derivative of the lattice sum
_RIDGE = 1e-3  # the scatter of a trial's residual, over its amplitude
_MOST_TRIALS, _COMPARED = 10, 3
_FREQUENCIES = 200  # of the local susceptibility
_LOOSEST = 5e-3  # the accuracy beyond which its real axis costs far more than the run


class _Trial(NamedTuple):
    """Changes are those of spin up. Baths are on the contour, in their `units`."""

    field: float
    moment: float  # of the lattice
    local_moment: float  # of the impurities, which should be the same
    bath: Array
    returned: Array
    size: float  # the largest relative change of G


def susceptibility(solved: Solved, channel: Channel, bath_error: float) -> tuple[float, float]:
    """∂n/∂μ, or ∂m/∂h for the energy −h m with m = n↑ − n↓ on each site, with its error."""
    response, strongest = _Response(solved, channel), _STRONGEST / solved.sums.model.beta
    trials = [response.trial(min(strongest, _AMPLITUDE * solved.sums.scale) / 2, 0 * response.unit)]
    field: Any = 0.0
    bath, angles = trials[0].returned, list[float]()
    size, local = 0.0, abs(trials[0].local_moment / trials[0].field)
    unit, relative = max(local, _AMPLITUDE / solved.sums.scale), 2 * (response.error + bath_error)
    for count in range(_MOST_TRIALS):
        largest = max(abs(bath).max() / _AMPLITUDE, size / _AMPLITUDE, abs(field) / strongest)
        largest *= 1 + count % 2 / 2  # so that the scatter shows what is not linear
        trials.append(response.trial(field / largest, bath / largest))
        weights = _combination(trials, unit)
        field, moment, local_moment, _, bath, _ = (
            np.tensordot(weights, x, 1) for x in zip(*trials, strict=True)
        )
        size = abs(weights) @ [trial.size for trial in trials] / max(1, abs(weights).sum())
        angles.append(float(np.arctan2(moment / unit, field)))
        scatter = abs(np.sin(np.array(angles[-_COMPARED:]) - angles[-1])).max()
        if len(angles) >= _COMPARED and scatter < relative / 2:
            break
    value = float(moment / field)
    error = (scatter + relative + response.spurious) * (unit + value**2 / unit) + abs(
        (moment - local_moment) / field
    )
    return value, float(error)


def _combination(trials: list[_Trial], unit: float) -> Array:
    """The weights with the least residual for a given size of field and moment together."""
    residuals = np.array([(trial.returned - trial.bath).view(float) for trial in trials])
    squares = residuals @ residuals.T / residuals.shape[1]
    squares += np.diag([(_RIDGE * max(trial.size, abs(trial.bath).max())) ** 2 for trial in trials])
    ends = np.array([(trial.field, trial.moment / unit) for trial in trials])
    solutions = np.linalg.solve(squares, ends)
    weights = solutions @ np.linalg.eigh(ends.T @ solutions)[1][:, -1]
    return np.asarray(weights / abs(weights).max())


class _Response:
    def __init__(self, solved: Solved, channel: Channel) -> None:
        self._solved, self._channel, self._sums = solved, channel, solved.sums
        self._z = np.append(solved.sums.contour.z, solved.sums.iw)
        self._delta, self._sigma = solved.sums.contour.transform(solved.bath), solved.self_energy(self._z)
        self.unit = np.concatenate([x.ravel() for x in units(self._delta)]) + 0j
        self.error, self._options = solved.worst("error_estimate"), dict(solved.options)
        self.spurious = 0.0  # the share of the impurity's response that may be the solver's error
        if not solved.sums.model.has_coupled_orbitals:  # for which it would cost too much
            self._options["accuracy"] = min(solved.controls.accuracy, _TRIAL_ACCURACY)

    def trial(self, field: float, change: Array) -> _Trial:
        sums, cell, count = self._sums, self._sums.cell, len(self._sums.contour.z)
        pieces = np.split(change * self.unit, np.cumsum([x.size for x in self._delta]))
        baths = []
        for sign in 1, -1:
            wanted = [
                x + sign * piece.reshape(x.shape) for x, piece in zip(self._delta, pieces, strict=False)
            ]
            bath = (
                sums.contour.rescaled(self._solved.bath, wanted, _FINE) if change.any() else self._solved.bath
            )
            baths.append([*map(without_round_off, cell.symmetrized(bath))])
        sigmas, fillings = self._impurities(field, baths)
        moved = [field * np.eye(x.shape[1]) - x for x in _half_difference(*sigmas)]
        green, delta = map(_half_difference, *(self._lattice(moved, x) for x in (_NUDGE, -_NUDGE)))
        greens = sums.local(sums.iw[:1], self._solved.mu, [x[:1] for x in self._solved.sigma_iw])
        return _Trial(
            field,
            cell.total([matsubara_sum(x[count:], sums.iw) for x in green]) / _NUDGE,
            cell.total(_half_difference(*fillings)),
            np.concatenate([x.ravel() for x in _half_difference(*map(sums.contour.transform, baths))])
            / self.unit,
            np.concatenate([x[:count].ravel() for x in delta]) / self.unit / _NUDGE,
            max(abs(x[count:]).max() for x in green) / max(abs(x).max() for x in greens) / _NUDGE,
        )

    def _impurities(self, field: float, baths: list[Blocks]) -> tuple[list[Blocks], list[Blocks]]:
        """Σ and the occupations for both signs of the trial. For the spin, one solve gives both."""
        base = self._solved
        if self._channel == "charge":
            both = [self._in(base.sums, x, base.mu + h) for x, h in zip(baths, (field, -field), strict=True)]
            return [x.self_energy(self._z) for x in both], [x.occupations for x in both]
        solved = self._in(_polarized(base.sums, field), baths[0] + baths[1], base.mu)
        return [[x] for x in solved.self_energy(self._z)], [[x] for x in solved.occupations]

    def _in(self, sums: SelfConsistency, bath: Blocks, mu: float) -> Solved:
        solved = Solved(sums, bath, mu, self._solved.plans, **self._options)
        self.spurious = max(self.spurious, _ODD * solved.worst("error_estimate") / _AMPLITUDE)
        return solved

    def _lattice(self, moved: Blocks, share: float) -> tuple[Blocks, Blocks]:
        """G and Δ if ζ moves by this share, and the other way on a staggered field's second sublattice."""
        sums, mu = self._sums, self._solved.mu
        sigma = [x - share * y for x, y in zip(self._sigma, moved, strict=True)]
        if self._channel != "staggered":
            return sums.local(self._z, mu, sigma), sums.hybridization(self._z, mu, sigma)
        (zeta,), lattice = sums.zeta(self._z, mu, sigma), sums.model.lattice
        G = lattice.local_staggered(zeta, zeta - 2 * share * moved[0])
        return [G], [zeta - lattice.levels - inverse(G)]


def _half_difference(one: Blocks, other: Blocks) -> Blocks:
    return [(x - y) / 2 for x, y in zip(one, other, strict=True)]


def _polarized(sums: SelfConsistency, field: float) -> SelfConsistency:
    """For solving the impurity of a `Paramagnet` with a block for each spin."""
    changed, (levels,) = copy(sums), sums.cell.levels
    changed.cell = cell = copy(sums.cell)
    cell.levels = [levels - sign * field * np.eye(len(levels)) for sign in (1, -1)]
    cell.impurities = [cell.impurities[0]._replace(blocks=(0, 1))]
    return changed


def local_susceptibility(solved: Solved) -> tuple[float, float, Array]:
    """Of the first site's moment in a fixed bath, and its error; and the rows ω, χ(ω) and its error."""
    sums, problem, count = solved.sums, solved.problems[0], solved.problems[0].n_modes // 2
    moment, core = quadratic(np.diag(np.repeat([1, -1], count))), 1 / sums.model.beta
    w = core * np.sinh(np.linspace(0, np.arcsinh(sums.w[-1] / 2 / core), _FREQUENCIES))

    def at(points: Array, accuracy: float) -> tuple[Array, float]:
        asked = SolvedImpurity(problem, replace(solved.controls, accuracy=accuracy), solved.solutions[0])
        values = -asked.two_time(TwoTime("the susceptibility", [moment], "commutator", Points(points + 0j)))
        return values[:, 0, 0], max(asked.errors)

    (static,), error = at(w[:1], solved.controls.accuracy)
    values, relative = at(w, max(solved.controls.accuracy, _LOOSEST))
    bars = np.full(len(w), REAL_AXIS_SLACK * relative * abs(values).max())
    return float(static.real), error * abs(static), np.array([w, values, bars])

"""From the reservoirs of a problem to the bath modes of its hierarchy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .. import bath
from ..arrays import Array
from ..atom import Charges, Polynomial
from ..bath import BathFit, Exponentials, Hybridization
from ..hierarchy import BathModes
from .controls import Controls
from .problem import Problem, Reservoir
from .scales import Scales
from .stand_ins import StandIns

_FIT_SHARE = 0.1  # of the accuracy
_MISFIT_SHARE = 0.3  # of the accuracy, for a misfit that is measured on the result itself
_MOST_REFITS = 3
_SPARE_POLES = 2
_SIMILAR = 0.25  # the relative change in Δ up to which the last fit is a good start


class Judge(NamedTuple):
    """The error that a misfit causes in some result, and the accuracy that is asked of that result."""

    error: Callable[[StandIns], float]
    accuracy: float


@dataclass(eq=False)
class Baths:
    """The baths that are solved, and what their expansion costs in accuracy."""

    modes: list[BathModes] = field(default_factory=list)
    shares: list[dict[str, float]] = field(default_factory=list)  # of each lead in each bath
    fits: dict[tuple[str, tuple[int, ...]], BathFit] = field(default_factory=dict)
    n_poles: int = 0
    error: float = 0.0
    error_real: float = 0.0
    noise: float = 0.0
    misfit: float = 0.0  # the error of the result by which the baths were judged

    def currents(self, of_baths: Array) -> dict[str, float]:
        """The current of each lead, from that of each bath."""
        currents: dict[str, float] = {}
        for current, shares in zip(of_baths, self.shares, strict=True):
            for name, share in shares.items():
                currents[name] = currents.get(name, 0.0) + float(share * current)
        return currents

    def against(self, problem: Problem, scales: Scales) -> StandIns:
        """The comparison with the problem's own reservoirs, which must be known on the real axis."""
        fitted = [
            next(
                (modes, shares[r.name])
                for modes, shares in zip(self.modes, self.shares, strict=True)
                if modes.orbitals == r.modes and r.name in shares
            )
            for r in problem.reservoirs
        ]
        return StandIns(problem, scales, fitted)


def expand(
    problem: Problem,
    scales: Scales,
    controls: Controls,
    previous: Baths | None,
    merge: bool = True,
    sensitivity: float = 1.0,
    judge: Judge | None = None,
) -> Baths:
    """Expand every reservoir in exponentials; with `merge`, leads that differ by a factor become one bath.

    `sensitivity` is the factor by which the problem enlarges the error of a fit, and tightens the fit.
    So does the `judge` of its misfit on the real axis, which under bias is by default the currents.
    """
    baths = _expanded(problem, scales, controls, previous, merge, sensitivity)
    is_known = all(r.hybridization.on_real_axis for r in problem.reservoirs)
    if controls.all_fixed or not is_known or (judge is None and problem.equilibrium):
        return baths

    error_of, accuracy = judge or Judge(StandIns.of_currents, controls.accuracy)

    def judged(baths: Baths) -> Baths:
        misfit = controls.team.agree(error_of(baths.against(problem, scales)))
        return replace(baths, misfit=misfit, error=baths.error if judge else max(baths.error, misfit))

    baths, goal = judged(baths), _MISFIT_SHARE * accuracy
    reached, is_widening = scales, False
    for _ in range(0 if controls.n_poles or controls.n_pade else _MOST_REFITS):
        if baths.misfit <= goal:
            break
        tighter = sensitivity * (1 if is_widening else float(np.clip(2 * baths.misfit / goal, 4, 20)))
        finer = judged(_expanded(problem, reached, controls, None if is_widening else baths, merge, tighter))
        if max(finer.misfit, finer.error) < 0.8 * baths.misfit:
            baths, sensitivity, is_widening = finer, tighter, False
        elif reached is scales:
            # The fit follows Δ(ω) closely only within the bias, and the misfit that counts may lie beyond.
            reached, is_widening = replace(scales, bias=scales.bias + np.ptp(scales.window) / 2), True
        else:
            break
    return baths


def _expanded(
    problem: Problem,
    scales: Scales,
    controls: Controls,
    previous: Baths | None,
    merge: bool,
    sensitivity: float,
) -> Baths:
    baths = Baths()
    probes = _probes(problem, scales, controls.accuracy)
    distinct = _merged(problem.reservoirs, merge) + [(probe, {"": 1.0}) for probe in probes]
    care = _care(problem, scales)
    done: list[tuple[Hybridization, BathFit]] = []
    for reservoir, factors in distinct:
        delta, key = reservoir.hybridization, (reservoir.name, reservoir.modes)
        total = sum(factors.values())
        for other, fit in done:  # noqa: B007
            if other.matches(delta):
                break
            if scales.bias and (factor := _ratio(delta, other)):
                total *= factor
                break
        else:
            if controls.n_pade is not None and reservoir not in probes:
                fit = _pade(delta, controls.n_pade, scales)
            else:
                fit = _fit(
                    delta, scales, controls, care / sensitivity, previous.fits.get(key) if previous else None
                )
            other = delta
            done.append((delta, fit))
        terms = fit.exponentials
        terms = Exponentials(terms.poles + delta.mu - other.mu, total * terms.greater, total * terms.lesser)
        baths.modes.append(BathModes.diagonal(reservoir.modes, terms))
        baths.shares.append({name: factor / sum(factors.values()) for name, factor in factors.items()})
        baths.fits[key] = fit
        baths.n_poles = max(baths.n_poles, len(terms.poles))
        baths.error, baths.noise = max(baths.error, fit.error / care), max(baths.noise, fit.noise)
        baths.error_real = max(baths.error_real, fit.error_real)
    if probes:
        baths.error += _probe_share(controls.accuracy)
    return baths


def _care(problem: Problem, scales: Scales) -> float:
    """How much better than for G the baths must be fitted, for the sake of the currents.

    An error in a lead's Fermi function drives a current of its own. Between leads that share one fit
    that current vanishes with the bias; between others it does not. In a blockade it counts the more.
    """
    if not scales.bias:
        return 1.0
    alike = all(
        a.name == b.name or a.modes != b.modes or _ratio(a.hybridization, b.hybridization)
        for a, b in combinations(problem.reservoirs, 2)
    )
    gap = max(0.0, scales.width - np.pi * scales.temperature - scales.bias / 2)
    conduction = 1.5 * scales.broadening / scales.width + np.exp(-gap / scales.temperature)
    care = 0.3 if alike else min(scales.bias / scales.width, 0.3)
    return float(max(care * min(conduction, 1), 0.01))


def _fit(
    delta: Hybridization, scales: Scales, controls: Controls, care: float, start: BathFit | None
) -> BathFit:
    """One rank fits for all, since a differing last digit could lead the ranks to different hierarchies."""
    if start is not None:
        # The poles of a quite different bath can be bent to fit, but make a far harder hierarchy.
        z = delta.mu + 1j * np.pi / delta.beta * np.array([1, 3, 9, 27])
        wanted, earlier = delta.at(z), start.exponentials.hybridization(z)
        if abs(earlier - wanted).max() > _SIMILAR * abs(wanted).max():
            start = None
    window = scales.window[0] - scales.bias, scales.window[1] + scales.bias
    tolerance = _FIT_SHARE * care * controls.accuracy
    seconds = (controls.max_time or np.inf) / 4
    fitted = partial(bath.fit, delta, window, tolerance=tolerance, n_poles=controls.n_poles, bias=scales.bias)

    def leanest(start: BathFit | None) -> BathFit:
        """Over a loop a fit gathers poles that it no longer needs; then a fresh one gets its chance."""
        fit = fitted(start=start, seconds=seconds)
        count = len(fit.exponentials.poles)
        if start is None:
            return replace(fit, usual_poles=count)
        if count <= start.usual_poles + _SPARE_POLES:
            return replace(fit, usual_poles=min(count, start.usual_poles))
        fresh = leanest(None)
        is_better = fresh.usual_poles < count and fresh.error <= max(tolerance, fit.error)
        return fresh if is_better else replace(fit, usual_poles=count)

    return controls.team.map(leanest, [start])[0]


def _pade(delta: Hybridization, n_pade: int, scales: Scales) -> BathFit:
    """The Padé expansion, whose Δ is exact; its error is that of the Fermi function in the window."""
    terms = bath.pade(delta, n_pade)
    w = np.linspace(*scales.window, 400)
    filled, empty = (
        (np.einsum("kii->k", residues) / (w[:, None] - terms.poles)).sum(1).imag
        for residues in (terms.lesser, terms.greater)
    )
    error = abs(filled / (filled + empty) - (1 - np.tanh(delta.beta * (w - delta.mu) / 2)) / 2).mean()
    return BathFit(terms, float(error), 0.0, 0.0)


def _merged(reservoirs: tuple[Reservoir, ...], merge: bool) -> list[tuple[Reservoir, dict[str, float]]]:
    """Each distinct reservoir, with the factor by which every lead like it is stronger."""
    distinct: list[tuple[Reservoir, dict[str, float]]] = []
    for reservoir in reservoirs:
        for other, factors in distinct if merge else []:
            a, b = reservoir.hybridization, other.hybridization
            if (reservoir.modes, a.mu) == (other.modes, b.mu) and (factor := _ratio(a, b)):
                factors[reservoir.name] = factors.get(reservoir.name, 0.0) + factor
                break
        else:
            distinct.append((reservoir, {reservoir.name: 1.0}))
    return distinct


def _ratio(a: Hybridization, b: Hybridization) -> float | None:
    """The factor from b to a, if they are alike as seen from their own Fermi levels."""
    if (a.size, a.beta, a.on_real_axis) != (b.size, b.beta, b.on_real_axis):
        return None
    x, y = a.at(b.probes() + a.mu - b.mu), b.at(b.probes())
    factor = float(np.vdot(y, x).real / np.vdot(y, y).real)
    return factor if abs(x - factor * y).max() <= 1e-11 * abs(x).max() else None


def _probe_share(accuracy: float) -> float:
    return accuracy / 50


def _probes(problem: Problem, scales: Scales, accuracy: float) -> list[Reservoir]:
    """Feeble thermal baths for the modes whose population no reservoir can change.

    Without them every such population would be conserved, and the stationary state would not be unique.
    """
    exchanges: list[Polynomial] = [{((True, mode),): 1 + 0j} for r in problem.reservoirs for mode in r.modes]
    trapped = Charges.find(problem.n_modes, [problem.hamiltonian, *exchanges], []).of_mode.any(1)
    coupled = {mode for r in problem.reservoirs for mode in r.modes}
    deficient = {mode for r in problem.reservoirs for mode in r.modes if _has_dark_orbital(problem, r.modes)}
    modes = sorted({int(m) for m in np.flatnonzero(trapped)} - coupled | deficient)
    if not modes:
        return []
    beta, mu = problem.equilibrium or (problem.beta, 0.0)
    gamma = _probe_share(accuracy) * np.pi / beta
    width = max(abs(edge - mu) for edge in scales.window)
    probe = bath.from_lorentzian(np.array([[gamma]]), width, beta, mu)
    return [Reservoir("", (mode,), probe) for mode in modes]


def _has_dark_orbital(problem: Problem, modes: tuple[int, ...]) -> bool:
    """Whether a combination of these modes is reached neither by a bath nor by hopping from one."""
    if len(modes) == 1:
        return False
    coupling = np.zeros((problem.n_modes,) * 2, complex)
    for r in problem.reservoirs:
        delta = r.hybridization.at(r.hybridization.probes()[:1])[0]
        coupling[np.ix_(r.modes, r.modes)] += 1j * (delta - delta.conj().T)
    hopping = problem.levels / (abs(problem.levels).max() or 1)
    powers = [np.linalg.matrix_power(hopping, k) @ coupling for k in range(problem.n_modes)]
    reached = np.linalg.svd(np.hstack(powers)[list(modes)], compute_uv=False)
    return bool(reached[-1] < 1e-7 * reached[0])

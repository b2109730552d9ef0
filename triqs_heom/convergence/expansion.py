"""From the reservoirs of a problem to sums of exponentials, as accurate as a question needs them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np

from .. import bath
from ..bath import BathFit, Exponentials, Hybridization
from ..bath.continuation import best_guess
from ..bath.modes import BathModes
from ..engines.baths import Baths
from ..engines.task import Task
from ..model import ONE_ORBITAL, Charges, Green, Polynomial, Problem, Reservoir, Scales
from ..runtime.deadline import OutOfTime, seconds_left, time_limit
from .misfit import Misfit
from .observable import REAL_AXIS_SLACK, BathDemand
from .outcome import FIT_WEIGHT, Trial
from .plan import Plan

REFITS = 3
_PROGRESS = 0.85  # the factor by which a better fit must at least lower an error
_FIT_SHARE = 0.1  # of the accuracy
_MISFIT_SHARE = 0.3  # of the accuracy, for a misfit that is measured on the answer itself
_PROBE_SHARE = 2e-4  # of the accuracy, for the feeble baths; a narrow peak feels them far more than G(iωₙ)
_SPECTRAL_SHARE = 0.5  # of the spectral accuracy
_SHARPEST = 6  # which only a warm bath reaches, with its few poles
_FEWER = 2  # poles in a blunter fit; with one fewer it may be hardly worse
_PATIENCE = 2  # steps of sharpness in a row that may fail to lower the misfit


class Expansion:
    def __init__(self, task: Task, demand: BathDemand) -> None:
        self._task, self._demand, self._problem, controls = task, demand, task.problem, task.controls
        self._accuracy = controls.accuracy / (1 if controls.all_fixed else demand.finer)
        self._scales = replace(task.scales, bias=task.scales.bias + demand.margin)
        self._is_final = bool(controls.n_poles or controls.n_pade)

    def first(self, plan: Plan | None, is_held: bool) -> Baths:
        """G starts its fit from the plan's baths, and other questions keep those if they can."""
        demand, question, tightness = self._demand, self._task.question, plan.tightness if plan else 1.0
        is_as_solved = self._accuracy == self._task.controls.accuracy and question.is_stationary
        if plan and isinstance(question, Green):
            old = plan.baths
            # A far rougher fit would gather more poles on its way than a fresh one needs.
            start = old if old.accuracy < 3 * self._accuracy else None
            baths = self._expanded(tightness, old.reach * is_held, start, old.sharpness * is_held)
        elif plan and plan.baths.fits and is_as_solved and not (demand.margin or demand.separate_leads):
            self._is_final = True
            return self._judged(plan.baths)
        else:
            baths = self._expanded(tightness, 0, None)
        # A misfit on the real axis is known beforehand, so such baths are not worth solving.
        with suppress(OutOfTime), time_limit(seconds_left() / 2):
            for _ in range(REFITS):
                if self._excess(baths) <= 1 or not (tighter := self._tightened(baths, self._excess(baths))):
                    break
                baths = tighter
        return self._checked(baths, plan.baths.blunter if plan and is_held else None)

    def finer(self, trial: Trial) -> Baths | None:
        """Better baths, if these are what limits the answer and there are any."""
        baths, target, accuracy = trial.state.baths, trial.answer.spectral, self._task.controls.accuracy
        # The state may turn out to respond to the fit's error more strongly than the fit allowed for.
        excess = trial.state.sensitivity / baths.tightness
        if (
            trial.fit_error > accuracy / 2
            and excess > FIT_WEIGHT
            and (finer := self._tightened(baths, excess))
        ):
            return self._checked(finer, None)
        # An input that leaves even G(iωₙ) so far open has no fine structure that is worth following.
        if not target or target.total <= 1 or trial.fit_error > REAL_AXIS_SLACK * accuracy:
            return None
        tightened = cache(partial(self._tightened, baths, target.total))
        is_blunt = not baths.sharpness and target.fit(baths) > _SPECTRAL_SHARE
        # Each pole costs several orbitals dearly, and a tighter fit adds fewer than a sharper one.
        tighter = tightened() if is_blunt and self._problem.n_modes > ONE_ORBITAL else None
        if tighter and self._task.controls.ranks.agree(target.fit(tighter)) <= _PROGRESS:
            return self._checked(tighter, None)
        sharper = self._sharpened(baths, target.fit, trial.state.sensitivity)
        if sharper or not is_blunt:
            return sharper
        # A smooth bath has nothing to sharpen. Then it is its filled and its empty part that are off.
        tighter = tightened()
        return tighter and self._checked(tighter, None)

    def _checked(self, baths: Baths, start: Baths | None) -> Baths:
        """With a fit that is one step less sharp, or has two poles fewer."""
        if not self._demand.is_checked or self._task.controls.n_pade or baths.n_poles <= _FEWER:
            return baths
        is_sharpened = baths.sharpness and not self._is_final
        sharpness, order = (
            (baths.sharpness - 1, None) if is_sharpened else (baths.sharpness, baths.n_poles - _FEWER)
        )
        return replace(baths, blunter=self._expanded(baths.tightness, baths.reach, start, sharpness, order))

    def _excess(self, baths: Baths) -> float:
        """The misfit on the real axis, over what is allowed."""
        return baths.misfit * self._problem.is_on_real_axis / (_MISFIT_SHARE * self._task.controls.accuracy)

    def _tightened(self, baths: Baths, excess: float) -> Baths | None:
        """Baths whose error is lower by `excess`, or at least markedly; None if there are none."""
        if self._is_final:
            return None
        attempts = [(baths.tightness * float(np.clip(2 * excess, 4, 20)), baths.reach, baths)]
        if self._excess(baths) > 1 and not baths.reach:
            # The fit follows Δ(ω) closely only within the bias, and the misfit that counts may lie beyond.
            attempts.append((baths.tightness, np.ptp(self._scales.window) / 2, Baths()))
        finer = (self._expanded(*attempt, baths.sharpness) for attempt in attempts)
        least = _PROGRESS * max(baths.misfit, baths.error)
        return next((b for b in finer if max(b.misfit, b.error) < least), None)

    def _sharpened(self, baths: Baths, misfit: Callable[[Baths], float], sensitivity: float) -> Baths | None:
        """Baths whose `misfit` on the real axis is within its share, or at least lower; else None."""
        agree = self._task.controls.ranks.agree
        best, last, least = baths, baths, agree(misfit(baths))
        allowed = max(FIT_WEIGHT * baths.error, _MISFIT_SHARE * self._accuracy / sensitivity)  # in G(iωₙ)
        while least > _SPECTRAL_SHARE and last.sharpness < min(_SHARPEST, best.sharpness + _PATIENCE):
            sharper = self._expanded(baths.tightness, baths.reach, last, last.sharpness + 1)
            last = replace(sharper, blunter=last if self._demand.is_checked else None)
            if (error := agree(misfit(last))) < _PROGRESS**2 * least and last.error <= allowed:
                best, least = last, error
        return None if best is baths else best

    @cached_property
    def _left_open(self) -> float:
        """The mean doubt in Δ(ω) that imaginary-axis data leave, over its largest value."""
        w, shares = np.linspace(*self._scales.window, 200), [0.0]
        for delta in {reservoir.hybridization for reservoir in self._problem.reservoirs}:
            if (guess := best_guess(delta, self._scales.width)) is None:
                return 1.0
            if guess.doubt:
                shares.append(guess.doubt(w).mean(axis=0).max() / abs(guess.retarded(w)).max())
        return float(max(shares))

    def _judged(self, baths: Baths) -> Baths:
        demand, controls = self._demand, self._task.controls
        if not self._problem.is_on_real_axis:
            misfit = max(fit.error_real for fit in baths.fits) + (demand.guesswork and self._left_open)
            return replace(baths, misfit=demand.guesswork * misfit)
        if demand.misfit is None or controls.all_fixed:
            return replace(baths, misfit=0.0)
        misfit = demand.misfit(Misfit(self._problem, self._scales, baths))
        return replace(baths, misfit=controls.ranks.agree(misfit))

    def _expanded(
        self,
        tightness: float,
        reach: float,
        start: Baths | None,
        sharpness: int = 0,
        order: int | None = None,
    ) -> Baths:
        """Equal reservoirs share one fit, and leads that differ by a factor become one bath if they may."""
        problem, controls = self._problem, self._task.controls
        scales = replace(self._scales, bias=self._scales.bias + reach)
        disturbance = _PROBE_SHARE * self._accuracy / tightness
        probes = _probes(problem, scales, disturbance) if self._task.question.is_stationary else []
        distinct = _merged(problem.reservoirs, not self._demand.separate_leads)
        distinct += [(probe, {"": 1.0}) for probe in probes]
        starts = start.fits if start and len(start.fits) == len(distinct) else [None] * len(distinct)
        care = _care(problem, scales)
        tolerance = _FIT_SHARE * care * self._accuracy / tightness
        window = scales.window[0] - scales.bias, scales.window[1] + scales.bias
        goal = bath.Goal(
            window, tolerance, order or controls.n_poles or controls.n_pade, scales.bias, sharpness
        )
        modes, shares, fits = list[BathModes](), [], []
        done: list[tuple[Hybridization, BathFit]] = []
        for (reservoir, factors), earlier in zip(distinct, starts, strict=True):
            delta, total = reservoir.hybridization, sum(factors.values())
            shares.append({name: factor / total for name, factor in factors.items()})
            if known := _known(delta, done, bool(scales.bias), problem):
                fit, shift, factor = known
            else:
                shift, factor = 0.0, 1.0
                expand = bath.EXPANSIONS["fit" if reservoir in probes else controls.expansion_name]
                wanted = goal._replace(order=controls.n_poles) if reservoir in probes else goal
                # One rank expands for all, since a differing last digit could lead to different hierarchies.
                (fit,) = controls.ranks.map(partial(expand, delta, wanted), [earlier])
                done.append((delta, fit))
            terms, total = fit.exponentials, factor * total
            terms = Exponentials(terms.poles + shift, total * terms.greater, total * terms.lesser)
            modes.append(BathModes.diagonal(reservoir.modes, terms))
            fits.append(fit)
        centre = np.array([scales.centre + 0j])
        leak = -2 * np.sum(modes[-1].propagators(centre)).imag.item() if probes else 0.0
        error = max(fit.error for fit in fits) / care + disturbance * bool(probes)
        n_poles = max(len(fit.exponentials.poles) for fit in fits)
        fitted_for = self._accuracy, tightness, reach, sharpness
        return self._judged(Baths(modes, shares, fits, n_poles, error, 0.0, leak, *fitted_for))


def _known(
    delta: Hybridization, done: list[tuple[Hybridization, BathFit]], is_biased: bool, problem: Problem
) -> tuple[BathFit, float, float] | None:
    """A fit that is `done` and serves for this bath too, with the shift and the factor that it needs."""
    for other, fit in done:
        if factor := 1.0 if other.matches(delta) else is_biased and _ratio(delta, other):
            return fit, delta.mu - other.mu, factor
    for other, fit in done:
        if problem.mirror is not None and delta.mirrors(other):
            return replace(fit, exponentials=fit.exponentials.mirrored(), channels=()), 0.0, 1.0
    return None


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


def _probes(problem: Problem, scales: Scales, disturbance: float) -> list[Reservoir]:
    """Feeble thermal baths for the modes whose population no reservoir can change.

    Without them every such population would be conserved, and the stationary state would not be unique.
    They change G(iωₙ) by the share `disturbance`.
    """
    exchanges: list[Polynomial] = [{((True, mode),): 1 + 0j} for r in problem.reservoirs for mode in r.modes]
    trapped = Charges.find(problem.n_modes, [problem.hamiltonian, *exchanges], []).of_mode.any(1)
    coupled = {mode for r in problem.reservoirs for mode in r.modes}
    deficient = {mode for r in problem.reservoirs for mode in r.modes if _has_dark_orbital(problem, r.modes)}
    modes = sorted({int(m) for m in np.flatnonzero(trapped)} - coupled | deficient)
    if not modes:
        return []
    beta, mu = problem.equilibrium or (problem.beta, 0.0)
    gamma = disturbance * np.pi / beta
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

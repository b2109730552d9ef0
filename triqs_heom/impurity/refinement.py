"""Solving ever larger hierarchies until they agree, and saying how far they do."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array
from ..hierarchy import Hierarchy
from ..response.stationary import State
from .baths import Baths
from .budget import OutOfTime, in_words
from .level import CAUSAL, OCCUPATION_WEIGHT, Level
from .model import Model
from .part import Part
from .truncations import Filtered, Tiers

_USUAL_EFFORT = 3e6  # unknowns beyond which only an explicit budget leads
_FIT_WEIGHT = 1.5  # the interaction can enlarge the fit's error, which is estimated without it
_DISTANCE_WEIGHTS = 0.7, 0.15  # of the last two levels; the error falls about threefold with each
_UNPHYSICAL_SPECTRUM = 4.0  # times the accuracy: the real axis is the harder one
_RETRIES = 2  # further levels that are tried for the sake of a failed check


@dataclass(frozen=True, eq=False)
class Workings:
    """What a solve leaves behind for the next one, and for further questions about its state."""

    model: Model
    costs: list[Array]
    budget: int
    state: State | None  # None if it is spread over processes
    sensitivity: float = 1.0

    @property
    def baths(self) -> Baths:
        return self.model.baths


class Refinement:
    def __init__(self, model: Model, previous: Workings | None) -> None:
        self.model, self.controls, self.budget = model, model.controls, model.budget
        self.levels: list[Level] = []
        self.least_budget = 0  # a loop stays at the depth that it has reached, lest its results jitter
        if self.controls.plain_cut:
            self.truncation = Tiers(model.liouville, model.baths.modes)
            return
        earlier = previous.costs if previous else []
        self.truncation = filtered = Filtered(model.liouville, model.baths.modes, model.scales, earlier)
        if previous and filtered.is_unchanged and previous.model.controls.accuracy == self.controls.accuracy:
            self.least_budget = previous.budget

    @property
    def sensitivity(self) -> float:
        """By how much more than usual the state responds to an error of the bath."""
        slow = self.model.slow_modes
        if slow is None or not self.levels:
            return 1.0
        return max(1.0, slow.sensitivity(self.model, self.levels[-1].state.density_matrix))

    @property
    def fit_error(self) -> float:
        return _FIT_WEIGHT * self.sensitivity * self.model.baths.error

    def run(self) -> Part:
        stop = self._automatic() if self.controls.tier is None else self._up_to(self.controls.tier)
        level = self.levels[-1]
        self._complete(level)
        report = self._unjudged(level) if self.controls.all_fixed else self._judged(level, stop)
        workings = Workings(
            self.model,
            self.truncation.costs,
            level.state.space.hierarchy.budget,
            level.state if level.state.space.processes.size == 1 else None,
            self.sensitivity,
        )
        return replace(
            level.part,
            report=replace(level.part.report, fit_error=self.fit_error, **report),
            workings=workings,
        )

    def _up_to(self, tier: int) -> str:
        """Solve the given tier, after two lower ones if an error is wanted; return why it ends there."""
        needed, _ = self.model.memory(self.truncation.hierarchy(tier))
        remedy = "Lower the tier or the number of poles, or leave both open."
        self.budget.require(needed, f"Tier {tier}", remedy + self._distribution_hint())
        if overflow := self.model.overflow(self.truncation.hierarchy(tier)):
            raise MemoryError(f"Tier {tier} has {overflow} {remedy}")
        for budget in range(tier if self.controls.all_fixed else max(1, tier - 2), tier + 1):
            if not self._add_level(self.truncation.hierarchy(budget)):
                return f"max_time ran out before tier {tier}. Allow more time."
        return f"tier={tier} was asked for. Raise it, or leave it open."

    def _automatic(self) -> str:
        """Refine until the accuracy is reached; return what stood in the way, if anything."""
        accuracy = self.controls.accuracy
        budget, retries = self.truncation.first, _RETRIES
        while not (stop := self._extend(budget)):
            # Where the bath alone misses the accuracy, a far better hierarchy would be wasted.
            goal = max(accuracy - self.fit_error, accuracy / 2, self.fit_error / 2)
            if self._truncation_error() <= goal and budget >= self.least_budget:
                level = self.levels[-1]
                self._complete(level)
                unbalanced = level.part.report.checks.get("detailed balance", 0) > max(
                    accuracy, self.fit_error
                )
                blemished = level.acausality > CAUSAL * accuracy and level.is_cheap
                if not (self._spectrum_faults(level) or unbalanced or blemished) or not retries:
                    break
                retries -= 1
            if self.truncation.is_complete(budget):
                break
            budget = self.truncation.after(budget)
        return stop

    def _extend(self, budget: int) -> str:
        """Solve the truncation with this budget, or say why not."""
        last = self.levels[-1] if self.levels else None
        pairs = None
        if last and not self.controls.plain_cut and not last.has_failed:
            pairs = last.state.pair_averages()
        hierarchy = self.truncation.hierarchy(budget, pairs)
        needed, unknowns = self.model.memory(hierarchy)
        if last is None:
            remedy = "Allow more memory, or use fewer orbitals or a looser accuracy."
            self.budget.require(needed, "The smallest hierarchy", remedy)
            if not self.controls.plain_cut:
                self.model.find_slow_modes(hierarchy)
        elif len(self.levels) > 3 and all(level.has_failed for level in self.levels[-3:]):
            return "The hierarchy diverges; a higher temperature or a weaker bath would help."
        elif needed > self.budget.memory:
            lack = f"needs {in_words(needed)}, but {self.budget.memory_in_words}"
            return f"The next hierarchy {lack}.{self._distribution_hint()}"
        elif overflow := self.model.overflow(hierarchy):
            return f"The next hierarchy has {overflow}"
        elif unknowns > _USUAL_EFFORT * self.controls.processes.size and not self.budget.is_given:
            return f"The next hierarchy has {unknowns:.1e} unknowns; give max_time or max_memory to go on."
        expected = last.seconds * max(1.0, unknowns / last.state.space.unknowns) if last else 0.0
        # The real axis takes about twice as long as the level on which it is done.
        in_time = last is None or self.budget.has_time_for(expected * (3 if self.controls.spectra else 1))
        return "" if in_time and self._add_level(hierarchy) else "max_time allows no larger hierarchy."

    def _distribution_hint(self) -> str:
        if self.controls.team.size == self.controls.processes.size:
            return ""
        return " With distribute=True, each MPI rank would hold only a part of it."

    def _add_level(self, hierarchy: Hierarchy) -> bool:
        """False if time ran out; the first level is always completed."""
        try:
            level = Level.solve(self.model, hierarchy, may_give_up=bool(self.levels))
        except OutOfTime:
            return False
        for old in self.levels[:-1]:
            old.state, old.runs = level.state, {}  # only the last two states are needed
        self.levels.append(level)
        space = level.state.space
        where = f" on {space.processes.size} ranks" if space.processes.size > 1 else ""
        error = self._truncation_error()
        verdict = f"truncation error {error:.1e}" if np.isfinite(error) else "no estimate"
        size = f"tier {hierarchy.tier:2d}, {space.unknowns:9d} unknowns{where}"
        self.controls.log(f"  {size}: {verdict} ({level.seconds:.2f} s)")
        return True

    def _complete(self, level: Level) -> None:
        if self.controls.spectra and not level.has_real_axis:
            level.add_real_axis()

    def _truncation_error(self) -> float:
        """Of the last level, from its distance to two earlier ones, since one may agree by chance."""
        *earlier, level = self.levels
        unphysical = OCCUPATION_WEIGHT * level.part.report.checks["positive density matrix"]
        if level.is_exact or self.truncation.is_complete(level.state.space.hierarchy.budget):
            return unphysical + level.solver_error
        if len(earlier) < 2:
            return np.inf
        # Plain tiers converge more slowly. Where little damps the impurity, as in a gap, there are plateaus.
        is_sluggish = self.controls.plain_cut or self.model.slow_modes is not None
        near, far = (1.0, 0.5) if is_sluggish else _DISTANCE_WEIGHTS
        distances = [level.distance(other) for other in earlier[:-4:-1]]
        # A truncation with a spurious resonance stands out alone, so any two of the last three may vouch.
        agreement = min(max(near * newer, far * older) for newer, older in combinations(distances, 2))
        return max(agreement, unphysical) + level.solver_error

    def _spectral_error(self, level: Level, least: float) -> float:
        if not self.controls.spectra:
            return np.nan
        if level.is_exact:
            change = 0.0
        elif len(self.levels) > 1 and self.budget.has_time_for(0):
            change = level.spectral_distance(self.levels[-2])
        else:
            return np.inf
        error = change + level.real_axis_error + level.spectral_misfit()
        return max(error, level.part.report.checks["positive spectrum"], least)

    def _spectrum_faults(self, level: Level) -> list[str]:
        limit = _UNPHYSICAL_SPECTRUM * self.controls.accuracy
        sizes = {
            name: level.part.report.checks.get(name, 0.0)
            for name in ("positive spectrum", "causal self-energy")
        }
        return [
            f"the check '{name}' fails by {size:.1e}" for name, size in sizes.items() if not size <= limit
        ]

    def _unjudged(self, level: Level) -> dict[str, Any]:
        """One given hierarchy has no error estimate, but its equations must have been solved."""
        if level.state.shortfall <= 1e3 and level.real_axis_error <= self.controls.accuracy:
            return {}
        return {"message": "The equations of this hierarchy were not solved. Try another tier or more time."}

    def _judged(self, level: Level, stop: str) -> dict[str, Any]:
        """The report's entries on the error."""
        accuracy, violations = self.controls.accuracy, level.part.report.checks
        truncation = self._truncation_error()
        if len(self.levels) == 2 and truncation == np.inf:
            truncation = max(2 * level.distance(self.levels[0]), 2 * accuracy)
        balance = violations.get("detailed balance", 0.0)
        error = float(np.max([truncation + self.fit_error, balance, violations.get("spectral weight", 0.0)]))
        error = error if np.isfinite(error) else np.inf
        reasons = self._spectrum_faults(level)
        if not level.real_axis_error <= accuracy:
            reasons.append(f"the Krylov space gives the real axis only to {level.real_axis_error:.1e}")
        if error > accuracy:
            reasons.insert(0, f"the estimated error is {error:.1e}")
            if self.fit_error > accuracy / 2:
                stop = f"{self._bath_remedy()} {stop if truncation > accuracy / 2 else ''}"
            elif error == balance:
                stop = f"The state is not thermal to that accuracy. {stop}"
        elif reasons:
            stop = f"G(iωₙ) is good to {error:.1e}; a tighter accuracy may mend the real axis. {stop}"
        message = f"accuracy={accuracy:g} was missed: {', and '.join(reasons)}. {stop}".strip()
        return {
            "error_estimate": error,
            "spectral_error_estimate": self._spectral_error(level, error),
            "converged": not reasons,
            "message": message if reasons else "",
        }

    def _bath_remedy(self) -> str:
        baths = self.model.baths
        share = f"The expansion of the bath accounts for {self.fit_error:.1e}"
        if self.controls.n_poles or self.controls.n_pade:
            return f"{share}: allow more poles."
        if baths.noise > baths.error / 2:
            return f"{share}, since the input fixes it no better: give less noisy data or a finer mesh."
        hurry = ", or max_time cut the fit short" if self.controls.max_time else ""
        return f"{share}: its spectrum is too sharp or not causal{hurry}."

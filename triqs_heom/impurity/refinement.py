"""Solving ever larger hierarchies until they agree, and saying how far they do."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..hierarchy import Hierarchy
from ..response.green import KrylovGreen
from ..response.stationary import State
from . import checks
from .baths import Baths
from .budget import OutOfTime, in_words
from .model import Model
from .part import Part, Report
from .truncations import Filtered, Tiers

_USUAL_EFFORT = 5e6  # unknowns beyond which only an explicit budget leads
_OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G
_FIT_WEIGHT = 1.5  # the interaction can enlarge the fit's error, which is estimated without it
_UNPHYSICAL_SPECTRUM = 4.0  # times the accuracy: the real axis is the harder one


@dataclass(frozen=True, eq=False)
class Workings:
    """What a solve leaves behind for the next one, and for further questions about its state."""

    model: Model
    costs: list[Array]
    budget: int
    state: State

    @property
    def baths(self) -> Baths:
        return self.model.baths


@dataclass(eq=False)
class _Level:
    """The result of one truncation."""

    budget: int
    state: State
    part: Part
    observed: Array  # the numbers whose change is the truncation error
    solver_error: float
    seconds: float
    error: float = np.inf


class Refinement:
    def __init__(self, model: Model, previous: Workings | None) -> None:
        self.model, self.controls, self.budget = model, model.controls, model.budget
        self.levels: list[_Level] = []
        self.least_budget, self.real_axis_error = 0, 0.0
        if self.controls.plain_cut:
            self.truncation = Tiers(model.liouville, model.baths.modes)
        else:
            filtered = Filtered(
                model.liouville, model.baths.modes, model.scales, previous.costs if previous else []
            )
            self.truncation = filtered
            if (
                previous
                and filtered.is_unchanged
                and previous.model.controls.accuracy == self.controls.accuracy
            ):
                self.least_budget = previous.budget
        self.fit_error = _FIT_WEIGHT * model.baths.error

    def run(self) -> Part:
        tier = self.controls.tier
        if tier is None:
            return self._automatic()
        needed, _ = self.model.memory(self.truncation.hierarchy(tier))
        self.budget.require(
            needed, f"Tier {tier}", "Lower the tier or the number of poles, or leave both open."
        )
        stop = f"tier={tier} was asked for. Raise it, or leave it open."
        for budget in range(tier if self.controls.all_fixed else max(1, tier - 2), tier + 1):
            if not self._add_level(budget, self.truncation.hierarchy(budget)):
                stop = f"max_time ran out before tier {tier}. Allow more time."
                break
        return self._finished(self._with_spectrum(), stop)

    def _automatic(self) -> Part:
        accuracy = self.controls.accuracy
        # Where the bath alone misses the accuracy, a far better hierarchy would be wasted.
        goal = max(accuracy - self.fit_error, accuracy / 2, self.fit_error / 2)
        budget, retries, part = self.truncation.first, 2, None
        while not (stop := self._extend(budget)):
            part = None
            if self.levels[-1].error <= goal and budget >= self.least_budget:
                part = self._with_spectrum()
                if not self._spectrum_faults(part) or not retries:
                    break
                retries -= 1
            if self.truncation.is_complete(budget):
                break
            budget = self.truncation.after(budget)
        return self._finished(part or self._with_spectrum(), stop)

    def _extend(self, budget: int) -> str:
        """Solve the truncation with this budget, or say why not."""
        last = self.levels[-1] if self.levels else None
        pairs = None
        if last and not self.controls.plain_cut:
            pairs = last.state.space.pair_averages(last.state.vector)
            # Averages from a truncation that has failed would spoil the next one as well.
            if last.solver_error > 1 or max(abs(p).max() for p in pairs) > 2:
                pairs = None
        hierarchy = self.truncation.hierarchy(budget, pairs)
        needed, unknowns = self.model.memory(hierarchy)
        if last is None:
            self.budget.require(needed, "The smallest hierarchy", "Use fewer orbitals or a looser accuracy.")
            if not self.controls.plain_cut:
                self.model.find_slow_modes(hierarchy)
        elif needed > self.budget.memory:
            return f"The next hierarchy needs {in_words(needed)}, but only {self.budget.memory_in_words}."
        elif unknowns > _USUAL_EFFORT and not self.budget.is_given:
            return f"The next hierarchy has {unknowns:.1e} unknowns; give max_time or max_memory to go on."
        expected = last.seconds * max(1.0, unknowns / last.state.space.size) if last else 0.0
        # The real axis takes about as long again as the truncation on which it is done.
        in_time = last is None or self.budget.has_time_for(expected * (2 if self.controls.spectra else 1))
        return (
            "" if in_time and self._add_level(budget, hierarchy) else "max_time allows no larger hierarchy."
        )

    def _add_level(self, budget: int, hierarchy: Hierarchy) -> bool:
        """False if time ran out; the first level is always completed."""
        model, began = self.model, self.budget.elapsed
        try:
            state = model.state(hierarchy, may_give_up=bool(self.levels))
        except OutOfTime:
            return False
        fock, rho = model.fock, state.density_matrix
        observed = [
            _OCCUPATION_WEIGHT * np.einsum("s,si,sj->ij", rho.diagonal(), fock.occupations, fock.occupations)
        ]
        green, solver_error = None, state.shortfall * self.controls.accuracy / 100
        if self.controls.spectra and not self.controls.all_fixed:
            green = model.green(state, model.matsubara, self.controls.accuracy / 100)
            if self.levels and green.error > self.controls.accuracy and not self.budget.has_time_for(0):
                return False
            values = green(model.matsubara)[0]
            observed.append(values / abs(values).max())
            solver_error += green.error
        elif not self.controls.spectra:
            observed.append(rho - np.diag(rho.diagonal()))
        level = _Level(
            budget,
            state,
            self._part(state, green),
            np.concatenate([x.ravel() for x in observed]),
            solver_error,
            self.budget.elapsed - began,
        )
        self.levels.append(level)
        level.error = self._truncation_error(level) + solver_error
        if len(self.levels) > 2:
            self.levels[-3].state = level.state  # only the last two states are needed
        self.controls.log(
            f"  tier {hierarchy.tier:2d}, {state.space.size:9d} unknowns: "
            f"truncation error {level.error:.1e} ({level.seconds:.2f} s)"
        )
        return True

    def _part(self, state: State, green: KrylovGreen | None) -> Part:
        model, problem = self.model, self.model.problem
        rho = np.zeros((2**problem.n_modes,) * 2, complex)
        rho[np.ix_(model.fock.states, model.fock.states)] = state.density_matrix
        report = Report(
            tier=self.controls.tier if self.controls.all_fixed else state.space.hierarchy.tier,  # type: ignore[arg-type]
            n_poles=model.baths.n_poles,
            error_estimate=np.nan,
            converged=False,
            spectral_error_estimate=np.nan,
            fit_error=self.fit_error,
            unknowns=state.space.size,
            continued=not all(r.hybridization.on_real_axis for r in problem.reservoirs),
            checks=checks.of_state(state.density_matrix),
        )
        currents = model.baths.currents(state.currents())
        return Part(problem.levels, model.baths.modes, rho, currents, green, problem.is_restricted, report)

    def _truncation_error(self, level: _Level) -> float:
        """From the distance to the two truncations before, since a single one may agree by chance."""
        if not np.isfinite(level.observed).all():
            return np.inf
        unphysical = level.part.report.checks["positive density matrix"] * _OCCUPATION_WEIGHT
        if self.truncation.is_complete(level.budget) or self._is_exact(level):
            return unphysical
        distances = [float(abs(level.observed - other.observed).max()) for other in self.levels[-2:-4:-1]]
        if len(distances) < 2:
            return np.inf
        return max(distances[0], 0.4 * distances[1], unphysical)

    def _is_exact(self, level: _Level) -> bool:
        """Without interaction, tier 2 gives all that a single mode has: its G and its density."""
        return self.model.is_free and self.model.problem.n_modes == 1 and level.state.space.hierarchy.tier > 1

    def _with_spectrum(self) -> Part:
        """The last level with G on the real axis, and with all checks."""
        model, level, controls = self.model, self.levels[-1], self.controls
        if not controls.spectra:
            return level.part
        w = model.real_frequencies
        points = np.append(w, model.matsubara)
        green = model.green(
            level.state, points, 1e-7 if controls.all_fixed or model.is_free else controls.accuracy / 100
        )
        part = replace(level.part, propagator=green)
        if level.part.propagator and green.error > controls.accuracy:
            # Rather than an unconverged real axis, keep whichever model is right on the Matsubara axis.
            new, old = (p.green(model.matsubara) for p in (part, level.part))
            if abs(new - old).max() > controls.accuracy / 10 * abs(old).max():
                part = level.part
        violations = part.report.checks | checks.on_real_axis(part, w)
        violations |= checks.on_matsubara_axis(
            part, model.fock, model.hamiltonian, model.scales, model.problem.equilibrium
        )
        spectral_error = np.nan if controls.all_fixed else np.inf
        if len(self.levels) > 1 and self.budget.has_time_for(0):
            coarser = model.green(self.levels[-2].state, w + 0j, controls.accuracy)
            new, old = (checks.imaginary_part(g) for g in (part.green(w + 0j), coarser(w + 0j)[0]))
            spectral_error = (
                float(abs(new - old).max() / abs(new).max()) + green.error + model.baths.error_real
            )
            spectral_error = max(spectral_error, violations["positive spectrum"], level.error)
        elif self._is_exact(level) and not controls.all_fixed:
            spectral_error = green.error + model.baths.error_real
        self.real_axis_error = green.error
        return replace(
            part, report=replace(part.report, checks=violations, spectral_error_estimate=spectral_error)
        )

    def _spectrum_faults(self, part: Part) -> list[str]:
        limit = _UNPHYSICAL_SPECTRUM * self.controls.accuracy
        faults = {
            name: part.report.checks.get(name, 0.0) for name in ("positive spectrum", "causal self-energy")
        }
        return [
            f"the check '{name}' fails by {size:.1e}" for name, size in faults.items() if not size <= limit
        ]

    def _finished(self, part: Part, stop: str) -> Part:
        level, report, accuracy = self.levels[-1], part.report, self.controls.accuracy
        workings = Workings(self.model, self.truncation.costs, level.budget, level.state)
        unsolved = self.controls.spectra and not self.real_axis_error <= accuracy
        if self.controls.all_fixed:
            message = ""
            if level.state.shortfall > 1e3 or unsolved:
                message = "The equations of this hierarchy were not solved accurately; try another tier, or more time."
            return replace(part, report=replace(report, message=message), workings=workings)

        truncation = level.error
        if len(self.levels) == 2 and truncation == np.inf:
            truncation = max(2 * float(abs(level.observed - self.levels[0].observed).max()), 2 * accuracy)
        balance = report.checks.get("detailed balance", 0.0)
        error = max(truncation + self.fit_error, balance, report.checks.get("spectral weight", 0.0))
        reasons = self._spectrum_faults(part)
        if unsolved:
            reasons.append(f"the Krylov space gives the real axis only to {self.real_axis_error:.1e}")
        if not error <= accuracy:
            reasons.insert(0, f"the estimated error is {error:.1e}")
            if self.fit_error > accuracy / 2:
                stop = f"{self._bath_remedy()} {stop if truncation > accuracy / 2 else ''}"
            elif error == balance:
                stop = f"The state is not thermal to that accuracy. {stop}"
        message = (
            f"accuracy={accuracy:g} was missed: {', and '.join(reasons)}. {stop}".strip() if reasons else ""
        )
        report = replace(report, error_estimate=error, converged=not reasons, message=message)
        return replace(part, report=report, workings=workings)

    def _bath_remedy(self) -> str:
        baths = self.model.baths
        share = f"The expansion of the bath accounts for {self.fit_error:.1e}"
        if self.controls.n_poles or self.controls.n_pade:
            return f"{share}: allow more poles."
        if baths.noise > baths.error / 2:
            return f"{share}, since the input fixes it no better: give less noisy data or a finer mesh."
        return f"{share}, and more poles do not help: its spectrum is too sharp, or not causal."

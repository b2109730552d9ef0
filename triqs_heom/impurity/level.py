"""The result of one truncation of the hierarchy."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..hierarchy import Hierarchy
from ..response.green import KrylovGreen, RowRun
from ..response.stationary import State
from . import checks
from .budget import OutOfTime
from .model import CHEAP, Model
from .part import Part, Report

OCCUPATION_WEIGHT = 2.0  # an error in ⟨n_i n_j⟩ counts this many times a relative one in G
CAUSAL = 0.05  # times the accuracy: an acausality below this is not worth any further work


@dataclass(eq=False)
class Level:
    model: Model
    state: State
    part: Part
    observed: Array  # the numbers whose change from level to level is the truncation error
    solver_error: float  # what the linear solves leave in them
    seconds: float
    runs: dict[int, RowRun] = field(default_factory=dict)
    has_real_axis: bool = False
    real_axis_error: float = 0.0  # of the Krylov space
    acausality: float = 0.0  # the most positive Im Σ(ω), over the width of the spectrum

    @classmethod
    def solve(cls, model: Model, hierarchy: Hierarchy, may_give_up: bool) -> "Level":
        """The stationary state, and G on the Matsubara axis. May raise OutOfTime if `may_give_up`."""
        controls, problem, fock, began = model.controls, model.problem, model.fock, model.budget.elapsed
        state = model.state(hierarchy, may_give_up)
        rho, currents = state.density_matrix, model.currents(state)
        if model.is_free and not controls.all_fixed:
            rho = fock.gaussian_state(rho)
        flows = np.array(list(currents.values()))
        observed = [
            OCCUPATION_WEIGHT * np.einsum("s,si,sj->ij", rho.diagonal(), fock.occupations, fock.occupations),
            rho - np.diag(rho.diagonal()),
        ]
        if model.scales.bias:
            # The logarithm turns a relative change of the largest current into an absolute one.
            largest = max(abs(flows).max(), model.least_current)
            observed += [flows / largest, np.log([largest])]
        green: KrylovGreen | None = None
        runs: dict[int, RowRun] = {}
        solver_error = state.shortfall * controls.accuracy / 100
        if controls.spectra and not controls.all_fixed:
            green = model.green(state, model.matsubara, controls.accuracy / 30, runs)
            if may_give_up and green.error > controls.accuracy and not model.budget.has_time_for(0):
                raise OutOfTime
            values = green(model.matsubara)[0]
            observed += [values / abs(values).max(), np.log([abs(values).max()])]
            solver_error += green.error

        whole = np.zeros((2**problem.n_modes,) * 2, complex)
        whole[np.ix_(fock.states, fock.states)] = rho
        report = Report(
            tier=controls.tier if controls.tier and controls.all_fixed else hierarchy.tier,
            n_poles=model.baths.n_poles,
            error_estimate=np.nan,
            converged=False,
            spectral_error_estimate=np.nan,
            unknowns=state.space.unknowns,
            continued=not all(r.hybridization.on_real_axis for r in problem.reservoirs),
            checks=checks.of_state(rho),
        )
        part = Part(problem.levels, model.baths.modes, whole, currents, green, problem.is_restricted, report)
        flat = np.concatenate([x.ravel() for x in observed])
        return cls(model, state, part, flat, solver_error, model.budget.elapsed - began, runs)

    @property
    def has_failed(self) -> bool:
        return not (self.solver_error < 1 and np.isfinite(self.observed).all())

    @property
    def is_cheap(self) -> bool:
        """Whether the level is small enough for polish beyond what the accuracy asks."""
        return self.state.space.unknowns < CHEAP

    @property
    def is_exact(self) -> bool:
        """Without interaction, tier 2 gives G, the currents and ⟨c†c⟩, and Wick's theorem the rest."""
        return self.model.is_free and self.state.space.hierarchy.tier > 1

    def distance(self, other: "Level") -> float:
        return float(np.nan_to_num(abs(self.observed - other.observed).max(), nan=np.inf))

    def add_real_axis(self) -> None:
        """Converge G on the real axis too, and run all checks."""
        model, controls = self.model, self.model.controls
        tolerance = controls.accuracy / (30 if self.is_cheap else 4)
        if controls.all_fixed or model.is_free:
            tolerance = 1e-7 if model.is_free else 1e-8
        points, self.has_real_axis = np.append(model.real_frequencies, model.matsubara), True
        green = model.green(self.state, points, tolerance, self.runs)
        part, self.real_axis_error = replace(self.part, propagator=green), green.error
        if self.part.propagator and green.error > controls.accuracy:
            # If the real axis did not converge, at least keep a model that is right on the Matsubara axis.
            new, old = (p.green(model.matsubara) for p in (part, self.part))
            if not abs(new - old).max() <= controls.accuracy / 10 * abs(old).max():
                part = self.part
        violations = part.report.checks | checks.on_real_axis(part, model.real_frequencies)
        violations |= checks.on_matsubara_axis(
            part, model.fock, model.hamiltonian, model.scales, model.problem.equilibrium
        )
        self.part = replace(part, report=replace(part.report, checks=violations))
        if not controls.all_fixed:
            self._step_off_poles()
        self.acausality = checks.acausality(self.part, model.real_frequencies) / model.scales.width
        self.part.report.checks["largest Im Σ"] = self.acausality * model.scales.width

    def _step_off_poles(self) -> None:
        """Move off the real axis if a pole of Σ lies on it within the error.

        In a gap Σ has a pole whose width is exponentially small, so the truncation decides on which side
        of the axis it falls. A distance within the accuracy that passes above it is taken, and reported.
        If none does, the violation is of another kind, and stands.
        """
        scales, accuracy = self.model.scales, self.model.controls.accuracy
        w, harmless = self.model.real_frequencies, CAUSAL * accuracy * scales.width

        def at(distance: float) -> Part:
            return replace(self.part, report=replace(self.part.report, broadening=distance))

        if checks.acausality(self.part, w) <= harmless:
            return
        farthest = min(accuracy * scales.width / 2, scales.temperature / 10)
        for distance in farthest / 2.0 ** np.arange(8, -1, -1):
            if checks.acausality(at(distance), w) <= harmless:
                self.part = at(float(min(1.5 * distance, farthest)))
                return

    def spectral_distance(self, coarser: "Level") -> float:
        """The largest change in A(ω) from a coarser level, over the largest A(ω)."""
        w = self.model.real_frequencies + 0j
        other = coarser.part.propagator
        if other is None or not coarser.has_real_axis:
            other = self.model.green(coarser.state, w, 2 * self.model.controls.accuracy, coarser.runs)
        new, old = (
            checks.imaginary_part(self.part.green(w)),
            checks.imaginary_part(other(w + 1j * self.part.report.broadening)[0]),
        )
        return float(abs(new - old).max() / abs(new).max())

    def spectral_misfit(self) -> float:
        """The change in A(ω) that the misfit of Δ(ω) makes, over the largest A(ω)."""
        model, scales = self.model, self.model.scales
        if self.part.report.continued:
            return model.baths.error_real
        w = model.real_frequencies[::4]
        z = w + 1j * np.hypot(scales.temperature / 10, (w - scales.centre) / 100)
        misfit, given = self.part.hybridization(z), {}
        for reservoir in model.problem.reservoirs:
            rows, columns = np.ix_(reservoir.modes, reservoir.modes)
            fit = model.baths.fits.get((reservoir.name, reservoir.modes))
            key = id(reservoir) if scales.bias or fit is None else id(fit)  # equal baths share their fit
            if key not in given:
                given[key] = reservoir.hybridization.at(z)
            misfit[:, rows, columns] -= given[key]
        green = self.part.green(z)
        # In a Hubbard band, which has half of the weight, δG is twice G δΔ G.
        return 2 * float(abs(green @ misfit @ green).max() / abs(checks.imaginary_part(green)).max())

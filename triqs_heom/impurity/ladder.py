"""A question about a solved problem, put to ever larger hierarchies until their answers agree."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..atom import Charges, LiouvilleSpace, Polynomial
from ..hierarchy import Hierarchy, predict_size
from ..response.propagation import Unstable
from ..response.stationary import State
from .baths import Judge, expand
from .budget import Budget, OutOfTime, in_words
from .controls import Controls
from .model import Model, liouville_memory
from .problem import Problem
from .refinement import Workings
from .scales import Scales
from .stand_ins import StandIns
from .truncations import Filtered, Tiers

_USUAL_EFFORT = 2e6  # unknowns beyond which only an explicit budget leads
_MOST_SPARE = 5e8  # bytes; more would only make the orthogonalization slow
_PATIENCE = 4  # truncations in a row that may fail to lower the error
_FIXED_TOLERANCE = 1e-8  # of the numerical methods, when one given hierarchy is solved

Progress = Callable[[str, float], None]  # what is being propagated, and the share that is done


@dataclass(frozen=True, eq=False)
class Answer:
    """`error` is in units of `scale`, and NaN if none was sought; `message` says why it is too large."""

    values: Array
    scale: Array | float = 1.0
    error: float = 0.0
    message: str = ""


@dataclass(frozen=True, eq=False)
class Needs:
    """How the hierarchy for a question differs from that of the solve."""

    finer: float = 1.0  # the bath and the state are made this many times more accurate
    margin: float = 0.0  # the energy that a drive can add, which asks as much of the bath as a bias
    separate_leads: bool = False
    breaking: Sequence[Polynomial] = ()  # operators that may not conserve the charges
    stationary: bool = True  # whether the stationary state is needed
    misfit: Callable[[StandIns], float] = lambda stand_ins: 0.0  # the error that it causes in the answer
    guesswork: float = 0.0  # how much a misfit counts that is known only against a continued Δ(iωₙ)


@dataclass(frozen=True, eq=False)
class Group:
    """Modes that nothing couples to others, neither the problem nor the question."""

    modes: tuple[int, ...]
    problem: Problem
    controls: Controls
    workings: Workings | None
    green: Callable[[Array], Array] | None  # of the solve, if it has one for just these modes
    progress: Progress = field(default=lambda task, share: None)

    def own(self, operator: Polynomial) -> Polynomial:
        """The terms that act on these modes, in the numbering of `problem`."""
        new = {mode: i for i, mode in enumerate(self.modes)}
        return {tuple((d, new[i]) for d, i in m): x for m, x in operator.items() if m and m[0][1] in new}


def combined(values: Array, answers: Iterable[Answer]) -> Answer:
    """These values, with the worst error and all messages of the answers from which they are made."""
    answers = list(answers)
    messages = dict.fromkeys(answer.message for answer in answers if answer.message)
    return Answer(values, 1.0, float(np.max([0.0, *(a.error for a in answers)])), " ".join(messages))


class Ladder:
    """The truncations of one group. A measurement may use `tolerance`, `spare`, `watch`, `out_of_time`."""

    def __init__(self, group: Group, budget: Budget, needs: Needs) -> None:
        self.group, self.controls, self.budget, self._needs = group, group.controls, budget, needs
        self.tolerance = _FIXED_TOLERANCE if self.controls.all_fixed else self.controls.accuracy / 100
        self._answers: list[Answer] = []
        self._task, self.spare = "", 0.0  # bytes that the present hierarchy leaves free
        problem, workings = group.problem, group.workings
        budget.require(liouville_memory(problem), f"A hierarchy for {problem.n_modes} modes", "Use fewer.")
        scales, self._sensitivity = Scales.of(problem), workings.sensitivity if workings else 1.0
        finer = 1.0 if self.controls.all_fixed else needs.finer
        controls = replace(self.controls, accuracy=self.controls.accuracy / finer, spectra=False)
        as_solved = finer == 1 and not (needs.margin or needs.separate_leads or needs.breaking)
        is_known = all(r.hybridization.on_real_axis for r in problem.reservoirs)
        if workings and as_solved:
            baths = copy(workings.baths)
            if is_known and not controls.all_fixed:
                baths.misfit = needs.misfit(baths.against(problem, scales))
        else:
            reached = replace(scales, bias=scales.bias + needs.margin)
            judge = Judge(needs.misfit, self.controls.accuracy)
            baths = expand(
                problem, reached, controls, None, not needs.separate_leads, self._sensitivity, judge
            )
        if not is_known:
            baths.misfit = needs.guesswork * baths.error_real

        # The baths that belong to no reservoir only make the stationary state unique.
        given = {reservoir.modes for reservoir in problem.reservoirs}
        feeble = [bath for bath in baths.modes if bath.orbitals not in given]
        self.leak = 0.0  # the rate at which they drain their modes
        if needs.stationary:
            centre = np.array([scales.centre + 0j])
            self.leak = max(
                (-2 * np.sum(bath.propagators(centre)).imag.item() for bath in feeble), default=0.0
            )
        else:
            kept = [b for b, bath in enumerate(baths.modes) if bath not in feeble]
            baths.modes, baths.shares = [baths.modes[b] for b in kept], [baths.shares[b] for b in kept]

        self.model = model = Model(problem, scales, baths, controls, budget)
        if needs.breaking:
            operators = [problem.hamiltonian, problem.interaction, *needs.breaking]
            model.charges = Charges.find(problem.n_modes, operators, [bath.orbitals for bath in baths.modes])
            model.liouville = LiouvilleSpace(model.fock, model.charges)
        self._solved = workings.state if workings and as_solved and self.controls.all_fixed else None
        if self.controls.plain_cut:
            self._truncation = Tiers(model.liouville, baths.modes)
        else:
            self._truncation = Filtered(model.liouville, baths.modes, scales, [])

    def shares(self, lead: str) -> Array:
        """The part that the lead has in each bath."""
        return np.array([shares.get(lead, 0.0) for shares in self.model.baths.shares])

    def out_of_time(self) -> bool:
        return self.budget.out_of_time_here()

    def watch(self, share: float) -> None:
        """Show the progress of a propagation, and end it if time is up and there is an earlier answer."""
        self.group.progress(self._task, share)
        if self._answers:
            self.budget.check_time()

    def climb(
        self, what: str, measure: Callable[[Hierarchy, State | None], Answer], memory: tuple[float, float]
    ) -> Answer:
        """The last answer, with its error. `measure` holds memory = (vectors, further bytes)."""
        controls, truncation = self.controls, self._truncation
        tier, fit_error = controls.tier, self._sensitivity * self.model.baths.error
        bath_error = max(fit_error, self.model.baths.misfit)
        goal = max(controls.accuracy - bath_error, controls.accuracy / 2, fit_error / 2)
        level = truncation.first if tier is None else tier if controls.all_fixed else max(1, tier - 2)
        if tier is not None:
            self._affordable(truncation.hierarchy(tier), memory, what)
        errors: list[float] = []
        state, stop = None, ""
        while not stop:
            hierarchy = truncation.hierarchy(level, self._pairs(state))
            if stop := self._affordable(hierarchy, memory, "" if self._answers else what):
                break
            self._task, state = f"{what}, tier {hierarchy.tier}", None
            try:
                state = self._state(hierarchy, first=not errors)
                answer = measure(hierarchy, state)
            except OutOfTime:
                stop = "max_time allows no larger hierarchy."
                break
            except Unstable as failure:
                if level == tier or (len(errors) >= _PATIENCE and not self._answers):
                    raise ValueError(
                        f"{what} failed at tier {hierarchy.tier}. {failure} Try another tier or more poles."
                    ) from None
                errors.append(np.inf)
            else:
                unsolved = state.shortfall * controls.accuracy / 100 if state else 0.0
                self._answers = [*self._answers[-2:], replace(answer, error=answer.error + unsolved)]
                errors.append(self._error(truncation.is_complete(level)))
            controls.log(f"  {self._task}: truncation error {errors[-1]:.1e}")
            if level == tier:
                stop = f"tier={tier} was asked for. Raise it, or leave it open."
            elif tier is None and (errors[-1] <= goal or truncation.is_complete(level)):
                break
            elif tier is None and self._answers and len(errors) > max(int(np.argmin(errors)), 2) + _PATIENCE:
                stop = "Larger hierarchies do not lower it."
            level = truncation.after(level)

        if not self._answers:
            raise ValueError(f"{what} failed in every hierarchy that was tried. {stop}")
        answer = self._answers[-1]
        if controls.all_fixed:
            message = f"The equations for {what} were solved only to {answer.error:.1e} in this hierarchy."
            return replace(answer, error=np.nan, message="" if answer.error <= 1e-4 else message)
        error = errors[-1] + bath_error
        if bath_error > controls.accuracy / 2:
            where = ", by its misfit on the real axis; n_pade or a large n_poles lowers that" * (
                bath_error > fit_error
            )
            stop = f"The expansion of the bath accounts for {bath_error:.1e}{where}. {stop}"
        message = f"accuracy={controls.accuracy:g} was missed for {what}: the estimated error is {error:.1e}."
        return replace(answer, error=error, message="" if error <= controls.accuracy else f"{message} {stop}")

    def _pairs(self, state: State | None) -> list[Array] | None:
        if state is None or self.controls.plain_cut or state.shortfall:
            return None
        return state.pair_averages()

    def _state(self, hierarchy: Hierarchy, first: bool) -> State | None:
        if self._answers:
            self.budget.check_time()
        if not self._needs.stationary:
            return None
        if self._solved:
            return self._solved.unfolded()
        if first and not self.controls.plain_cut:
            self.model.find_slow_modes(hierarchy)
        return self.model.state(hierarchy, may_give_up=bool(self._answers)).unfolded()

    def _affordable(self, hierarchy: Hierarchy, memory: tuple[float, float], essential: str) -> str:
        """Why this hierarchy is out of reach, if it is; an `essential` one raises MemoryError instead."""
        model, (vectors, further) = self.model, memory
        size = predict_size(hierarchy, 2 * model.hamiltonian.nnz / model.fock.size)
        needed = 1.1 * (size.memory(vectors + 1, 2) + size.memory(0, 0)) + liouville_memory(model.problem)
        needed = max(needed + further, model.memory(hierarchy)[0])
        self.spare = min(0.8 * (self.budget.memory - needed), _MOST_SPARE)
        if essential:
            remedy = "Lower the tier or the number of poles, or ask for fewer points."
            self.budget.require(needed, f"{essential} at tier {hierarchy.tier}".capitalize(), remedy)
            if not size.is_addressable:
                raise MemoryError(
                    f"Tier {hierarchy.tier} is beyond the 32-bit offsets of one process. {remedy}"
                )
        elif needed > self.budget.memory:
            return f"The next hierarchy needs {in_words(needed)}, but {self.budget.memory_in_words}."
        elif not size.is_addressable:
            return "The next hierarchy is beyond the 32-bit offsets of one process."
        elif size.unknowns > _USUAL_EFFORT and not (self.budget.is_given or self.controls.tier):
            return (
                f"The next hierarchy has {size.unknowns:.1e} unknowns; give max_time or max_memory to go on."
            )
        return ""

    def _error(self, complete: bool) -> float:
        """From the distance to the two answers before, since a single one may agree by chance."""
        *earlier, last = self._answers
        if not np.isfinite(last.values).all():
            return np.inf
        if complete:
            return last.error
        distances = [float((abs(last.values - other.values) / last.scale).max()) for other in earlier[::-1]]
        if len(distances) < 2:
            return np.inf
        return max(distances[0], 0.4 * distances[1]) + last.error

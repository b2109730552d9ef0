"""The error of an answer, and what the user is told about it.

The error is that of the truncation, judged by the distance to coarser answers, plus that of the expansion
of the baths. If the answer violates an exact property by more, the violation is the error.
"""

from dataclasses import dataclass
from itertools import combinations
from math import inf, isnan, nan
from typing import NamedTuple

from ..engines import State
from ..engines.task import Task
from ..exceptions import InputError
from .observable import Answer
from .plan import Plan, Signature

FIT_WEIGHT = 1.5  # the interaction can enlarge the fit's error, which is estimated without it
_SOLVED = 1e-4  # the most that the numerical methods may leave in the answer of one given hierarchy


def truncation_error(answer: Answer, coarser: list[Answer], state: State, accuracy: float) -> float:
    """If the error falls by `gain` at each step, the k-th answer before lies gainᵏ − 1 errors away.

    One answer may agree by chance, so two must. A resolution with a spurious resonance stands out alone,
    so these may be any two of the last three. The distance to the newer one is mostly scatter if the
    state is noisy, and is then the error itself.
    """
    distances = [answer.distance(other) for other in coarser[:-4:-1]]
    if len(distances) < 2:
        return 2 * max(distances[0], accuracy) if distances else inf
    near, far = 1 if state.is_noisy else state.gain - 1, state.gain**2 - 1
    return min(max(newer / near, older / far) for newer, older in combinations(distances, 2))


@dataclass(frozen=True, eq=False)
class Trial:
    """The answer at one resolution."""

    engine: str
    state: State
    answer: Answer
    truncation: float  # with the error of the numerical methods
    seconds: float
    step: int  # how many resolutions came before it
    is_complete: bool = False

    @property
    def fit_error(self) -> float:
        return max(FIT_WEIGHT * self.state.sensitivity * self.state.baths.error, self.state.baths.misfit)

    @property
    def error(self) -> float:
        total, violation = self.truncation + self.fit_error, self.answer.violation
        return inf if isnan(total + violation) else float(max(total, violation))

    @property
    def is_too_coarse(self) -> bool:
        """Whether the truncation, more than the fit of the bath, makes the spectrum miss its accuracy.

        Two very sharp fits differ as much by their truncations as by their misfits, so there a narrow miss
        is put down to the truncation too.
        """
        target, baths = self.answer.spectral, self.state.baths
        if not target or target.total <= 1:
            return False
        return target.truncation > max(0.5, target.fit(baths)) or (baths.sharpness > 1 and target.total < 2)

    def _violation(self, accuracy: float) -> float:
        """Above 1 if the answer violates an exact property by more than the accuracy and the fit explain."""
        return max(1, self.answer.violation / max(accuracy, self.fit_error))

    def is_settled(self, accuracy: float, n_coarser: int) -> bool:
        """Whether G(iωₙ) needs no finer resolution. One far better than the bath's fit would be wasted."""
        is_vouched_for = self.state.may_stop and (self.state.is_exact or n_coarser > 1)
        goal = max(accuracy - self.fit_error, accuracy / 2, self.fit_error / 2)
        return is_vouched_for and self.truncation <= goal

    def is_wanting(self, accuracy: float) -> bool:
        """Whether a check or the spectrum makes a finer resolution worth trying, though G(iωₙ) is settled."""
        return self._violation(accuracy) > 1 or self.is_too_coarse

    def is_worse_than(self, coarser: "Trial", accuracy: float) -> bool:
        """One that merely disagrees is not: it shows that the estimate of the coarser one was too low."""
        if self.is_complete and coarser.is_complete:
            mine, theirs = ((bool(t.answer.faults), t._violation(accuracy)) for t in (self, coarser))
            return mine > theirs
        return self.answer.error > max(min(coarser.truncation, 1), coarser.answer.error)


class Outcome(NamedTuple):
    """`error` is NaN if none was sought, and `message` says why the accuracy was missed."""

    task: Task
    best: Trial
    error: float
    message: str

    def shortfall(self) -> tuple[bool, bool, float]:
        """Least for the best of several outcomes; G(iωₙ) goes before the spectrum."""
        spectral, error = self.best.answer.spectral, self.error / self.task.controls.accuracy
        return bool(self.message), error > 1, max(error, spectral.total if spectral and error <= 1 else 0)

    @property
    def plan(self) -> Plan | None:
        """The plan for the next solve; None if the engine is exact in the bath."""
        state, is_accurate = self.best.state, self.error <= self.task.controls.accuracy
        if not state.baths.fits:
            return None
        signature = Signature.of(self.task)
        tightness = max(1.0, min(state.sensitivity / FIT_WEIGHT, state.baths.tightness))
        return Plan(signature, self.best.engine, state.baths, tightness, state.held(), is_accurate)


def judged(task: Task, best: Trial, stop: str) -> Outcome:
    """`stop` says why no finer resolution was tried."""
    name, accuracy = task.question.name, task.controls.accuracy
    error, reasons = best.error, list(best.answer.faults)
    if best.answer.result is None:
        raise InputError(f"{name.capitalize()} failed. {' '.join(reasons)} Try another tier or more poles.")
    if task.controls.all_fixed and best.state.baths.fits:
        message = f"The equations of {name} were not solved in this hierarchy. Try another tier or more time."
        return Outcome(task, best, nan, message if reasons or best.answer.error > _SOLVED else "")
    if error > accuracy:
        reasons.insert(0, f"the estimated error is {error:.1e}")
        if best.fit_error > accuracy / 2:
            stop = f"{_bath_remedy(task, best)} {stop if best.truncation > accuracy / 2 else ''}"
        elif error == best.answer.violation:
            stop = f"The state is not thermal to that accuracy. {stop}"
    elif reasons:
        stop = f"G(iωₙ) is good to {error:.1e}; a tighter accuracy may mend the real axis. {stop}"
    message = f"accuracy={accuracy:g} was missed for {name}: {', and '.join(reasons)}. {stop}"
    if not reasons and (target := best.answer.spectral) and target.complaint:
        return Outcome(task, best, error, f"{target.complaint} {stop if best.is_too_coarse else ''}".strip())
    return Outcome(task, best, error, message.strip() if reasons else "")


def _bath_remedy(task: Task, best: Trial) -> str:
    baths, share = best.state.baths, f"The expansion of the bath accounts for {best.fit_error:.1e}"
    is_real = task.problem.is_on_real_axis
    if task.controls.n_poles or task.controls.n_pade:
        return f"{share}: allow more poles."
    if baths.misfit == best.fit_error and not is_real:
        return f"{share}, by its misfit on the real axis, which imaginary-axis input leaves open; give Δ(ω)."
    if baths.misfit == best.fit_error:
        return f"{share}, by its misfit on the real axis; n_pade or a large n_poles lowers that."
    if max((fit.noise for fit in baths.fits), default=inf) > baths.error / 2:
        remedy = "a finer mesh (n_w) or a wider window (w_min, w_max)" if is_real else "a longer mesh"
        return f"{share}, since the input fixes it no better: give less noisy data, or {remedy}."
    hurry = ", or max_time cut the fit short" if task.controls.max_time else ""
    return f"{share}: its spectrum is too sharp or not causal{hurry}."

"""Correlation functions, response functions and the admittance as the observables of a refinement."""

from dataclasses import replace

import numpy as np

from ..bath.hybridization import LorentzianPeak
from ..convergence.misfit import Misfit
from ..convergence.observable import REAL_AXIS_SLACK, Answer, BathDemand, Observable
from ..engines import State
from ..engines.task import Task
from ..model import Admittance, TwoTime, polynomial
from ..numerics.arrays import Array
from .solution import PartialSolution

_FINER_BATH = 5.0  # these functions depend on the slope of the Fermi function, which G hardly does
_REAL_AXIS_FLOOR = 2e-3  # the accuracy beyond which the usual fit improves the real axis no further
_LEAST_ADMITTANCE = 1e-7  # below this, in units of 1/ħ, its error counts as an absolute one


def slack(z: Array) -> Array:
    """The error that each frequency may have, in units of the accuracy."""
    return np.where((z.imag == 0) & (z != 0), REAL_AXIS_SLACK, 1.0)


class TwoTimeFunction(Observable):
    """`solved` is the solution of just these modes, if there is one."""

    def __init__(self, task: Task, solved: PartialSolution | None) -> None:
        assert isinstance(task.question, TwoTime)
        self.question, self.points, self._solved = task.question, task.question.points, solved
        # A further point near the Fermi level sets the scale of the errors, which far tails would not.
        if not self.points.are_times:
            z = np.append(self.points.values, 2j * np.pi / task.problem.beta)
            task = replace(task, question=replace(self.question, points=replace(self.points, values=z)))
        super().__init__(task)

    def demand(self) -> BathDemand:
        points, controls, reservoirs = self.points, self.task.controls, self.task.problem.reservoirs
        is_fermionic = any(map(polynomial.is_fermionic, self.question.operators))
        real = points.values[points.values.imag == 0].real
        is_smooth = all(isinstance(r.hybridization.shapes, LorentzianPeak) for r in reservoirs)
        if is_fermionic:  # keeps the bath of the solve, and so is consistent with G on the real axis
            demand = BathDemand()
        elif is_smooth and real.any() and controls.accuracy < _REAL_AXIS_FLOOR and not controls.all_fixed:
            # A Lorentzian can be fitted to any accuracy along the real axis too, which a band edge cannot.
            demand = BathDemand(margin=float(np.ptp(self.task.scales.window)) / 2)
        else:
            demand = BathDemand(finer=_FINER_BATH)
        if not (real.any() or (is_fermionic and len(real) and not points.are_times)):
            return demand

        def error(misfit: Misfit) -> float:
            if points.are_times:  # a bosonic function is a particle times a hole
                return (1 if is_fermionic else 2) * misfit.in_time(real) / REAL_AXIS_SLACK
            green = self._solved.green if self._solved and controls.spectra else None
            relative = misfit.of_spectra(real, green) if is_fermionic else misfit.of_bubbles(real)
            return relative / REAL_AXIS_SLACK

        return replace(demand, misfit=error, guesswork=1 / REAL_AXIS_SLACK)

    def measure(self, state: State) -> Answer:
        values, error = state.answer()
        diagonal = abs(np.einsum("zii->zi", values)).max(0)
        diagonal = np.maximum(diagonal, 1e-9 * diagonal.max() or 1)
        scale, x = np.sqrt(np.outer(diagonal, diagonal)), self.points.values
        if self.points.are_times:
            error = error + state.baths.leak * x[-1] / REAL_AXIS_SLACK
            return Answer(values, REAL_AXIS_SLACK * scale, error, values)
        return Answer(values[:-1], slack(x)[:, None, None] * scale, error, values[:-1])


class AdmittanceFunction(Observable):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert isinstance(task.question, Admittance)
        self.question = task.question

    def demand(self) -> BathDemand:
        def error(misfit: Misfit) -> float:
            """That of the current that passes, or of the one that charges the impurity."""
            w, leads = self.question.z.real, (self.question.lead, self.question.biased)
            passing = misfit.of_admittance(*leads, w, _LEAST_ADMITTANCE, REAL_AXIS_SLACK)
            return max(passing, misfit.of_bubbles(w) / REAL_AXIS_SLACK if w.any() else 0)

        return BathDemand(_FINER_BATH, margin=1 / self.task.problem.beta, separate_leads=True, misfit=error)

    def measure(self, state: State) -> Answer:
        values, error = state.answer()
        scale = max(abs(values).max(), _LEAST_ADMITTANCE) / self.question.weights
        return Answer(values, scale, error, values)

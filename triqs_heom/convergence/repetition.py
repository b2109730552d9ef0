"""A loop that has converged gets its last answer again, so that further iterations cost nothing.

One orbital is left out. It is solved anew in no time, and so can be followed through the smallest changes.
"""

from dataclasses import replace

from ..engines.baths import Baths
from ..engines.marks import Marks
from ..engines.task import Task
from ..model import ONE_ORBITAL, Green
from .expansion import FIT_SHARE
from .outcome import Precedent, Trial


def _applies(task: Task) -> bool:
    problem, controls = task.problem, task.controls
    is_plain = bool(problem.equilibrium) and controls.processes.size == 1 and not controls.all_fixed
    return is_plain and isinstance(task.question, Green) and problem.n_modes > ONE_ORBITAL


def prepared(task: Task, precedent: Precedent, best: Trial, neighbour: Trial | None) -> Precedent:
    """With what it takes to repeat this answer, which has converged."""
    if not (_applies(task) and best.state.baths.fits):
        return precedent
    marks = Marks.of(task, best.state.baths)
    return precedent._replace(
        marks=marks, best=best.for_restart(), neighbour=neighbour and neighbour.for_restart()
    )


def stand_in(task: Task, baths: Baths, last: Precedent) -> Trial | None:
    """The last answer, if its fit is as good as the new one. The change of Δ is added to its error.

    That is the change since it was solved, so small ones cannot add up unnoticed.
    """
    if not (last.marks and last.best and baths.fits and _applies(task)):
        return None
    if not (marks := Marks.of(task, baths)).differ_only_in_delta(last.marks):
        return None
    change = task.controls.team.agree(marks.distance(last.marks))
    is_small = change < FIT_SHARE * task.controls.accuracy
    return replace(last.best, truncation=last.best.truncation + change) if is_small else None

"""The methods that solve an impurity at a given resolution."""

from ..exceptions import InputError
from .exact import ExactEngine
from .free import FreeEngine
from .protocol import Engine, Forecast, Propagator, State, Unsuitable
from .sparse.engine import SparseHierarchy
from .task import Task
from .train.engine import TensorTrain

__all__ = ["ENGINES", "Engine", "Forecast", "Propagator", "State", "Unsuitable"]

# By the name that `solve(engine=...)` takes. A further engine needs only an entry here.
ENGINES: dict[str, type[Engine]] = {
    "exact": ExactEngine,
    "free": FreeEngine,
    "sparse": SparseHierarchy,
    "train": TensorTrain,
}


def engines_for(task: Task) -> dict[str, Engine]:
    """Those that can take the task: one that is exact, or else all."""
    wanted, engines, reasons, shortage = task.controls.engine, {}, {}, None
    if wanted != "auto" and wanted not in ENGINES:
        raise InputError(f"There is no engine {wanted!r}; choose one of {('auto', *ENGINES)}.")
    if wanted == "train" and task.problem.is_free:  # the sparse hierarchy is exact there at tier 2
        wanted = "auto"
    for name in ENGINES if wanted == "auto" else [wanted]:
        try:
            engines[name] = ENGINES[name](task)
        except Unsuitable as reason:
            reasons[name] = f"The engine {name!r} cannot take {reason}."
        except MemoryError as error:
            shortage = shortage or error
        else:
            if engines[name].is_exact:
                return {name: engines[name]}
    if shortage and not engines:  # the cause is then what keeps the engine for large problems away
        raise MemoryError(
            " ".join([*(x for name, x in reasons.items() if ENGINES[name].is_steady), str(shortage)])
        )
    if not engines:
        raise InputError(" ".join(reasons.values()))
    return engines

"""Whether a results file may be written, and whether what it holds is to be continued."""

from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..exceptions import InputError
from ..io.files import check_writable, refusal
from ..operators import Operator
from . import storage
from .model import Controls, Model
from .result import Result, Scan

Outcome = TypeVar("Outcome", Result, Scan)


def claim(
    path: Path, kind: type[Outcome], model: Model, controls: Controls, overwrite: bool, resume: bool
) -> Outcome | None:
    """The content of `path` if it is to be continued, and None to start afresh.

    Raises if writing there would lose results. For a scan, `model` is that of the first point.
    """
    if overwrite and resume:
        raise InputError("overwrite starts afresh and resume continues: choose one.")
    storage.check_storable(model)
    check_writable(path)
    if overwrite or not path.exists():
        return None
    try:
        earlier = storage.load(path)
    except InputError as error:
        raise refusal(path, f"cannot be continued ({str(error).rstrip('.')})") from None
    held = "scan" if isinstance(earlier, Scan) else "single run"
    if not isinstance(earlier, kind):
        raise refusal(path, f"holds a {held}")
    if changed := _differences(model.description(), earlier.model.description()):
        raise refusal(path, f"holds a {held} with another {' and '.join(changed)}")
    if not resume and earlier.finished:
        raise refusal(path, f"holds a finished {held}", resumable=True)
    if not resume and earlier.controls != controls:
        raise refusal(path, f"holds an interrupted {held} with other settings", resumable=True)
    return earlier


def asks_more(new: Controls, earlier: Result) -> bool:
    """Whether a run has work left under the `new` controls."""
    old = earlier.controls
    truncation = (new.tier, new.n_poles, new.engine) != (old.tier, old.n_poles, old.engine)
    finer = new.accuracy < old.accuracy or new.tolerance < old.tolerance
    sharper = new.spectral_accuracy is not None and new.spectral_accuracy < (old.spectral_accuracy or 1)
    return not earlier.converged or truncation or finer or sharper


def _differences(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not _differences(a, b)
        if isinstance(a, Operator) and isinstance(b, Operator):
            return bool((a - b).is_zero())
        return a is not None and b is not None and np.array_equal(a, b)

    return [key for key in one | other if not same(one.get(key), other.get(key))]

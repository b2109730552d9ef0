"""Runs along one parameter, each started from its neighbour."""

import csv
import io
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..exceptions import ConvergenceWarning, InputError
from ..io.files import FilePath, check_writable, refusal, write_atomically
from ..runtime.blas import one_blas_thread
from . import storage
from .files import archive_image, write_archive
from .loop import iterations
from .model import Controls, Model
from .result import Result, Scan
from .resuming import asks_more, claim
from .self_consistency import SelfConsistency

PARAMETERS = ("U", "J", "T", "beta", "filling", "mu")
CHECKPOINT_SECONDS = 5.0  # within a point; writing one can take as long as an iteration


def model_at(model: Model, parameter: str, value: float) -> Model:
    if parameter not in PARAMETERS:
        raise InputError(f"Cannot scan {parameter!r}; choose from {', '.join(PARAMETERS)}.")
    if parameter == "T" and not value > 0:
        raise InputError(f"The temperature must be positive, not {value}.")
    if parameter == "T":
        return replace(model, beta=1 / value)
    cleared = {"mu": None, "filling": None} if parameter in ("mu", "filling") else {}
    return replace(model, **(cleared | {parameter: value}))  # type: ignore[arg-type]


def scan(
    model: Model,
    parameter: str,
    values: Iterable[float],
    controls: Controls | None = None,
    *,
    both_ways: bool = True,
    out: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start: Result | FilePath | None = None,
    progress: Callable[[Scan], None] | None = None,
) -> Scan:
    """Run `model` with `parameter` ("U", "J", "T", "beta", "filling" or "mu") at each of `values`, and back.

    After every point `out` and a CSV file beside it are replaced atomically, and `progress` is called.
    Within a point `out` is replaced after an iteration if it is five seconds old, and on any exception.
    Points that do not converge are kept and marked. `resume` returns to them, and takes further `values`
    after the stored ones. The other arguments are those of `run`.
    """
    controls = controls or Controls.default_for(model.lattice)
    done = Scan(parameter, [float(value) for value in values], bool(both_ways), [])
    if not done.values:
        raise InputError("values is empty: a scan needs at least one point.")
    models = [model_at(model, parameter, value) for _, value in done.path]
    for each in models[: len(done.values)]:
        SelfConsistency(each)  # refuse a bad point before hours are spent on the others
    if out is not None:
        done = _earlier_scan(done, models[0], controls, Path(out), overwrite, resume)
    image = None  # of the file, without the point under way
    due = 0.0  # the time for the next checkpoint

    def save(changed: list[int]) -> None:
        nonlocal image, due
        if out is None:
            return
        if image is None or changed:
            points = changed if image else range(len(done.results))
            image = archive_image(storage.scan_entries(replace(done, _under_way={}), points), image)
            write_csv(done, Path(out).with_suffix(".csv"))
        if changed:
            write_atomically(out, image)
        else:
            write_archive(out, storage.scan_entries(done, []), image)
        due = time.monotonic() + CHECKPOINT_SECONDS

    interrupted = done._under_way
    for index, each in enumerate(models):
        before, after = done.results[:index], done.results[index + 1 :]
        earlier = (dict(enumerate(done.results)) | interrupted).get(index)
        if earlier and earlier.finished and not (resume and asks_more(controls, earlier)):
            continue
        is_saved = True
        try:
            with one_blas_thread():
                for result in iterations(each, controls, earlier, before[-1] if before else start):
                    if not result.finished:
                        done, is_saved = replace(done, _under_way={index: result}), time.monotonic() >= due
                        if is_saved:
                            save([])
        except BaseException:
            if not is_saved:
                save([])
            raise
        done = replace(done, results=[*before, result, *after], _under_way={})
        save([index])
        if progress is not None:
            progress(replace(done, results=[*before, result]))
    failed = [
        f"{x:g} ({way})" for (way, x), r in zip(done.path, done.results, strict=True) if not r.converged
    ]
    if failed:
        message = f"The DMFT loop has not converged at {parameter} = {', '.join(failed)}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return done


def _earlier_scan(
    plan: Scan, model: Model, controls: Controls, out: Path, overwrite: bool, resume: bool
) -> Scan:
    if out.suffix.lower() == ".csv":
        raise InputError(f"out names the HDF5 file, such as {out.stem}.h5; the CSV file goes beside it.")
    earlier, table = claim(out, Scan, model, controls, overwrite, resume), out.with_suffix(".csv")
    check_writable(table)
    if earlier is None:
        if table.exists() and not overwrite:
            raise refusal(table, "would be replaced by this scan's table")
        return plan
    if (earlier.parameter, earlier.path) == (plan.parameter, plan.path):
        write_csv(earlier, table)
        return earlier
    is_longer = (plan.parameter, plan.values[: len(earlier.values)]) == (earlier.parameter, earlier.values)
    if not is_longer or earlier.both_ways > plan.both_ways:
        raise refusal(out, "holds another scan, of which this one is no extension")
    if not resume:
        raise refusal(out, "holds a shorter scan", resumable=True)
    # The way back depends on where it turns, so only the way there is kept.
    return replace(plan, results=earlier.results[: len(earlier.values)])


def write_csv(done: Scan, path: Path) -> None:
    """The scan's table; a quantity with one value per orbital gets a column for each."""
    if not done.results:
        return
    columns = {}
    for name, column in done.table().items():
        if name == "backward":
            columns["direction"] = np.where(column, "backward", "forward")
        elif column.ndim == 2:
            columns |= {f"{name}_{orbital}": values for orbital, values in enumerate(column.T)}
        else:
            columns[name] = column
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    write_atomically(path, text.getvalue().encode())

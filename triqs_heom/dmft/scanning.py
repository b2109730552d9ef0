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
from ..io.files import FilePath, OwnFile, check_writable, refusal, write_atomically
from ..runtime.threads import one_blas_thread
from . import storage
from .free_orbitals import interacting_part
from .loop import iterations, warn_of_units
from .model import Controls, Model
from .result import Result
from .scan_result import Scan
from .self_consistency import SelfConsistency
from .thermodynamics import check_thermodynamics

PARAMETERS = ("U", "J", "T", "beta", "filling", "mu", "field")
CHECKPOINT_SECONDS = 5.0  # within a point; writing one can take as long as an iteration


def model_at(model: Model, parameter: str, value: float) -> Model:
    if parameter not in PARAMETERS:
        raise InputError(f"Cannot scan {parameter!r}; choose from {', '.join(PARAMETERS)}.")
    if parameter == "T":
        if not value > 0:
            raise InputError(f"The temperature must be positive, not {value}.")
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
    """Run along one parameter, each point from the one before. Points that do not converge are kept and
    marked.

    :param model: The `Model`, which gives all other parameters.
    :param parameter: "U", "J", "T", "beta", "filling", "mu" or "field".
    :param values: Its values.
    :param controls: The `Controls` of each point.
    :param both_ways: Whether the scan returns.
    :param out: A file that is replaced atomically after every point, with a CSV file beside it. Within a
        point it is replaced after an iteration if it is five seconds old, and on any exception.
    :param overwrite: Starts afresh, whatever `out` holds.
    :param resume: Returns to the points that have not converged, and takes further `values` after the stored
        ones.
    :param start: A run, or its file, whose bath is the first guess.
    :param progress: Is called with the `Scan` so far, after every point.
    :returns: A `Scan`.
    """
    controls, file = (controls or Controls()).completed(model), None if out is None else OwnFile(out)
    done = Scan(parameter, [float(value) for value in values], bool(both_ways), [])
    if not done.values:
        raise InputError("values is empty: a scan needs at least one point.")
    models = [model_at(model, parameter, value) for _, value in done.path]
    for each in models[: len(done.values)]:
        SelfConsistency(interacting_part(each))  # refuse a bad point before hours are spent on the others
    if controls.thermodynamics:
        check_thermodynamics(model)
    warn_of_units(min(models, key=lambda each: each.beta))
    if out is not None:
        done = _earlier_scan(done, models[0], controls, Path(out), overwrite, resume)
        write_csv(done, out)
    # Each file is the `image` of the last one that held no point under way, with the `new` points added.
    image, new, due = b"", set(range(len(done.results))), 0.0

    def save() -> bytes:
        nonlocal due
        content = b"" if file is None else storage.write(file, storage.scan_entries(done, new), image)
        due = time.monotonic() + CHECKPOINT_SECONDS
        return content

    interrupted = done._under_way
    for index, each in enumerate(models):
        before, after = done.results[:index], done.results[index + 1 :]
        earlier = (dict(enumerate(done.results)) | interrupted).get(index)
        if earlier and earlier.finished and not (resume and storage.asks_more(controls, earlier)):
            continue
        is_saved = True
        try:
            with one_blas_thread():
                for result in iterations(each, controls, earlier, before[-1] if before else start):
                    if not result.finished:
                        done, is_saved = replace(done, _under_way={index: result}), time.monotonic() >= due
                        if is_saved:
                            save()
        except BaseException:
            if not is_saved:
                save()
            raise
        done = replace(done, results=[*before, result, *after], _under_way={})
        new.add(index)
        image, new = save(), set()
        write_csv(done, out)
        if progress is not None:
            progress(replace(done, results=[*before, result]))
    if failed := [f"{value:g} ({direction})" for direction, value, x in done.points if not x.converged]:
        message = f"The DMFT loop has not converged at {parameter} = {', '.join(failed)}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return done


def _earlier_scan(
    plan: Scan, model: Model, controls: Controls, out: Path, overwrite: bool, resume: bool
) -> Scan:
    if out.suffix.lower() == ".csv":
        raise InputError(f"out names the HDF5 file, such as {out.stem}.h5; the CSV file goes beside it.")
    earlier, table = storage.claim(out, Scan, model, controls, overwrite, resume), out.with_suffix(".csv")
    check_writable(table)
    if earlier is None:
        if table.exists() and not overwrite:
            raise refusal(table, "would be replaced by this scan's table")
        return plan
    if (earlier.parameter, earlier.path) == (plan.parameter, plan.path):
        return earlier
    is_longer = (plan.parameter, plan.values[: len(earlier.values)]) == (earlier.parameter, earlier.values)
    if not is_longer or earlier.both_ways > plan.both_ways:
        raise refusal(out, "holds another scan, of which this one is no extension")
    if not resume:
        raise refusal(out, "holds a shorter scan", resumable=True)
    # The way back depends on where it turns, so only the way there is kept.
    return replace(plan, results=earlier.results[: len(earlier.values)])


def write_csv(done: Scan, out: FilePath | None) -> None:
    """The scan's table, beside `out`. A quantity with one value per orbital gets a column for each."""
    if out is None or not done.results:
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
    write_atomically(Path(out).with_suffix(".csv"), text.getvalue().encode())

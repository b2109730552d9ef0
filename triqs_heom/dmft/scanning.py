"""Runs along one parameter, each started from its neighbour."""

import csv
import io
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..blas import one_blas_thread
from ..exceptions import ConvergenceWarning, InputError
from . import files, storage
from .loop import asks_more, iterations
from .model import Controls, Model, differences
from .result import RUNNING, Result, Scan
from .self_consistency import SelfConsistency

PARAMETERS = ("U", "T", "beta", "filling", "mu")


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
    out: files.FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start: Result | files.FilePath | None = None,
    progress: Callable[[Scan], None] | None = None,
) -> Scan:
    """Run `model` with `parameter` ("U", "T", "beta", "filling" or "mu") at each of `values`, and back.

    `out` is replaced atomically after every iteration. After every point a CSV file beside it is too, and
    `progress` is called. Points that do not converge are kept and marked. `resume` returns to them, and
    takes further `values` after the stored ones. The other arguments are those of `run`.
    """
    controls = controls or Controls()
    done = Scan(parameter, [float(value) for value in values], bool(both_ways), [])
    if not done.values:
        raise InputError("values is empty: a scan needs at least one point.")
    models = [model_at(model, parameter, value) for _, value in done.path]
    for each in models[: len(done.values)]:
        SelfConsistency(each)  # refuse a bad point before hours are spent on the others
    if out is not None:
        if Path(out).suffix.lower() == ".csv":
            raise InputError(
                f"out names the HDF5 file, such as {Path(out).stem}.h5; the CSV file goes beside it."
            )
        done = _earlier_scan(done, models, controls, Path(out), overwrite, resume)
    image = None  # of the file, without the point under way

    def save(changed: list[int]) -> None:
        nonlocal image
        if out is None:
            return
        if image is None or changed:
            finished = replace(done, _under_way=None)
            entries = storage.scan_entries(finished, changed if image else range(len(done.results)))
            image = files.archive_image(entries, image)
        files.write_atomically(
            out, files.archive_image(storage.scan_entries(done, []), image) if done._under_way else image
        )
        if done.results:
            write_csv(done, Path(out).with_suffix(".csv"))

    interrupted = dict([done._under_way] if done._under_way else [])
    for index, each in enumerate(models):
        stored = done.results[index] if index < len(done.results) else None
        earlier = interrupted.get(index, stored)
        if stored is not None and earlier is stored:
            if not resume or (stored.converged and not asks_more(controls, stored.controls)):
                continue
        with one_blas_thread():
            for result in iterations(
                SelfConsistency(each), controls, earlier, done.results[index - 1] if index else start
            ):
                if result.status == RUNNING:
                    done = replace(done, _under_way=(index, result))
                    save([])
        done = replace(
            done, results=[*done.results[:index], result, *done.results[index + 1 :]], _under_way=None
        )
        save([index])
        if progress is not None:
            progress(replace(done, results=done.results[: index + 1]))
    failed = [
        f"{x:g} ({way})" for (way, x), r in zip(done.path, done.results, strict=True) if not r.converged
    ]
    if failed:
        message = f"The DMFT loop has not converged at {parameter} = {', '.join(failed)}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return done


def _earlier_scan(
    plan: Scan, models: list[Model], controls: Controls, out: Path, overwrite: bool, resume: bool
) -> Scan:
    storage.check_storable(models[0])
    earlier, table = storage.claim(out, overwrite, resume), out.with_suffix(".csv")
    files.check_writable(table)
    if earlier is None:
        if table.exists() and not overwrite:
            raise files.refusal(table, "would be replaced by this scan's table")
        return plan
    if not isinstance(earlier, Scan):
        raise files.refusal(out, "holds a single run")
    stored_values = plan.values[: len(earlier.values)]
    if earlier.parameter != plan.parameter or differences(
        earlier.first.model.description(), models[0].description()
    ):
        raise files.refusal(out, "holds another scan")
    if earlier.path != plan.path:
        if stored_values != earlier.values or earlier.both_ways > plan.both_ways:
            raise files.refusal(out, "holds another scan, of which this one is no extension")
        if not resume:
            raise files.refusal(out, "holds a shorter scan", resumable=True)
        # The way back depends on where it turns, so only the way there is kept.
        return replace(plan, results=earlier.results[: len(earlier.values)])
    if not resume and earlier.finished:
        raise files.refusal(out, "holds this scan, finished", resumable=not earlier.converged)
    if not resume and earlier.latest.controls != controls:
        raise files.refusal(out, "holds this scan, interrupted, with other settings", resumable=True)
    if earlier.results:
        write_csv(earlier, table)
    return earlier


def write_csv(done: Scan, path: Path) -> None:
    """The scan's table; a quantity with one value per orbital gets a column for each."""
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
    files.write_atomically(path, text.getvalue().encode())

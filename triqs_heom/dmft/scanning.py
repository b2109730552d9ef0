"""Runs along one parameter, each started from its neighbour."""

import csv
import io
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..exceptions import ConvergenceWarning
from . import files, storage
from .loop import run
from .model import Controls, Model, differences
from .result import Result, Scan
from .self_consistency import SelfConsistency

PARAMETERS = ("U", "T", "beta", "filling", "mu")


def model_at(model: Model, parameter: str, value: float) -> Model:
    if parameter not in PARAMETERS:
        raise ValueError(f"Cannot scan {parameter!r}; choose from {', '.join(PARAMETERS)}.")
    if parameter == "T" and not value > 0:
        raise ValueError(f"The temperature must be positive, not {value}.")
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

    `out` and a CSV file beside it are replaced atomically after every point, and `progress` is called.
    The point under way has a hidden checkpoint of its own.
    The other arguments are those of `run`. Points that do not converge are kept and marked.
    """
    controls = controls or Controls()
    done = Scan(parameter, [float(value) for value in values], bool(both_ways), [])
    if not done.values:
        raise ValueError("values is empty: a scan needs at least one point.")
    models = [model_at(model, parameter, value) for _, value in done.path]
    for each in models[: len(done.values)]:
        SelfConsistency(each)  # refuse a bad point before hours are spent on the others
    image, checkpoint = None, None
    if out is not None:
        if Path(out).suffix.lower() == ".csv":
            raise ValueError(
                f"out names the HDF5 file, such as {Path(out).stem}.h5; the CSV file goes beside it."
            )
        done = _earlier_scan(done, models, controls, Path(out), overwrite, resume)
        checkpoint = Path(out).with_name(f".{Path(out).name}.point")
        if overwrite or (not done.results and start is not None):
            checkpoint.unlink(missing_ok=True)

    for each in models[len(done.results) :]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = _run_point(each, controls, done.results[-1] if done.results else start, checkpoint)
        done = replace(done, results=[*done.results, result])
        if out is not None and checkpoint is not None:
            image = files.archive_image(
                storage.scan_entries(done, len(done.results) - 1 if image else 0), image
            )
            files.write_atomically(out, image)
            write_csv(done, Path(out).with_suffix(".csv"))
            checkpoint.unlink()
        if progress is not None:
            progress(done)
    failed = [
        f"{x:g} ({way})" for (way, x), r in zip(done.path, done.results, strict=True) if not r.converged
    ]
    if failed:
        message = f"The DMFT loop has not converged at {parameter} = {', '.join(failed)}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return done


def _run_point(
    model: Model, controls: Controls, start: Result | files.FilePath | None, checkpoint: Path | None
) -> Result:
    try:
        return run(model, controls, start=start, out=checkpoint, resume=True)
    except FileExistsError:  # left behind by another point
        return run(model, controls, start=start, out=checkpoint, overwrite=True)


def _earlier_scan(
    plan: Scan, models: list[Model], controls: Controls, out: Path, overwrite: bool, resume: bool
) -> Scan:
    earlier, table = storage.claim(out, overwrite, resume), out.with_suffix(".csv")
    files.check_writable(table)
    if earlier is None:
        if table.exists() and not overwrite:
            raise files.refusal(table, "would be replaced by this scan's table")
        return plan
    if not isinstance(earlier, Scan):
        raise files.refusal(out, "holds a single run")
    same_path = (earlier.parameter, earlier.path) == (plan.parameter, plan.path)
    if not same_path or differences(earlier.results[0].model.description(), models[0].description()):
        raise files.refusal(out, "holds another scan")
    if not resume and earlier.finished:
        raise files.refusal(out, "holds this scan, finished")
    if not resume and earlier.results[-1].controls != controls:
        raise files.refusal(out, "holds this scan, interrupted, with other settings", resumable=True)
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

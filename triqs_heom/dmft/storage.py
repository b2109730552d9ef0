"""The layout of results files."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..h5 import HDFArchive
from ..version import version
from .files import FilePath, archive_image, check_writable, refusal, write_atomically
from .lattices import lattice_from
from .mixing import Anderson
from .model import Controls, Model, given_fields
from .result import OBSERVABLES, Iteration, NextInput, Result, Scan

FORMAT_VERSION = 1
RUN, SCAN = "triqs_heom DMFT run", "triqs_heom DMFT scan"
_STORED_AS_THEY_ARE = ("status", "G_w", "Sigma_w", "G_iw", "Sigma_iw", "Delta_w", *OBSERVABLES)


def header(content: str) -> dict[str, Any]:
    return {"content": content, "format_version": FORMAT_VERSION, "version": version}


def _plain(value: Any) -> Any:
    """TRIQS's archive takes Python's numbers, but not all of NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def run_entries(result: Result) -> dict[str, Any]:
    state = result._next
    columns = [item.name for item in fields(Iteration)]
    return _plain(
        header(RUN)
        | {name: getattr(result, name) for name in _STORED_AS_THEY_ARE}
        | {
            "converged": result.converged,
            "iterations": result.iterations,
            "error_estimate": result.error_estimate,
            "parameters": result.model.description(),
            "controls": given_fields(result.controls),
            "history": {name: np.array([getattr(x, name) for x in result.history]) * 1 for name in columns},
            "checkpoint": given_fields(state) | {"mixer": given_fields(state.mixer)},
        }
    )


def save(result: Result, path: FilePath) -> None:
    write_atomically(path, archive_image(run_entries(result)))


def scan_entries(scan: Scan, first_new: int = 0) -> dict[str, Any]:
    """The summary, and the points from `first_new` on, each in the layout of a single run."""
    points = {f"point_{i}": run_entries(result) for i, result in enumerate(scan.results) if i >= first_new}
    return (
        header(SCAN)
        | {"parameter": scan.parameter, "values": np.array(scan.values), "both_ways": scan.both_ways}
        | {"converged": scan.converged, "n_points": len(scan.results)}
        | {"table": {name: column * 1 for name, column in scan.table().items()}}
        | points
    )


def _run_from(stored: Any) -> Result:
    parameters, history, state = stored["parameters"], stored["history"], stored["checkpoint"]
    history["solver_converged"] = history["solver_converged"].astype(bool)
    lines = zip(*(history[item.name].tolist() for item in fields(Iteration)), strict=True)
    return Result(
        model=Model(**(parameters | {"lattice": lattice_from(parameters["lattice"])})),
        controls=Controls(**stored["controls"]),
        history=[Iteration(*line) for line in lines],
        _next=NextInput(**(state | {"mixer": Anderson(**state["mixer"])})),
        **{name: stored[name] for name in _STORED_AS_THEY_ARE},
    )


def load(path: FilePath) -> Result | Scan:
    """Read back what `run` or `scan` wrote, finished or not."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    not_ours = f"{path} is not a results file of a DMFT run or scan"
    if not h5py.is_hdf5(path):
        raise ValueError(f"{not_ours}: it is not in HDF5 format.")
    try:
        with HDFArchive(str(path), "r") as stored:
            content = stored["content"] if "content" in stored else None
            if not isinstance(content, str) or content not in (RUN, SCAN):
                raise ValueError(f"{not_ours}.")
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError(f"{path} was written by triqs_heom {stored['version']}; upgrade to read it.")
            if content == RUN:
                return _run_from(stored)
            results = [_run_from(stored[f"point_{i}"]) for i in range(stored["n_points"])]
            return Scan(stored["parameter"], stored["values"].tolist(), bool(stored["both_ways"]), results)
    except (KeyError, OSError, RuntimeError, TypeError) as error:
        raise ValueError(f"{path} is damaged or cannot be read: {error}") from error


def claim(path: Path, overwrite: bool, resume: bool) -> Result | Scan | None:
    """Check that `path` can be written, and return what it holds unless that is to be replaced."""
    if overwrite and resume:
        raise ValueError("overwrite starts afresh and resume continues: choose one.")
    check_writable(path)
    if overwrite or not path.exists():
        return None
    try:
        return load(path)
    except ValueError as error:
        raise refusal(path, f"cannot be continued ({str(error).rstrip('.')})") from None

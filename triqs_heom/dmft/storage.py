"""The layout of results files."""

from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..exceptions import InputError
from ..h5 import HDFArchive
from ..version import version
from .files import FilePath, archive_image, check_writable, refusal, write_atomically
from .lattices import lattice_from
from .mixing import Anderson
from .model import Controls, Model, given_fields
from .result import OBSERVABLES, Iteration, NextInput, Result, Scan
from .slow_mode import SlowMode

FORMAT_VERSION = 2
RUN, SCAN = "triqs_heom DMFT run", "triqs_heom DMFT scan"
_STORED_AS_THEY_ARE = ("status", "G_w", "Sigma_w", "G_iw", "Sigma_iw", "Delta_w", *OBSERVABLES)


def header(content: str, format_version: int = FORMAT_VERSION) -> dict[str, Any]:
    return {"content": content, "format_version": format_version, "version": version}


def _plain(value: Any) -> Any:
    """TRIQS's archive takes Python's numbers, but not all of NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def check_storable(model: Model) -> None:
    """Refuse a model that would come back as another."""
    lattice = model.lattice
    if type(model) is not Model:
        raise InputError(
            f"A results file cannot hold {type(model).__name__}, only Model itself; leave out `out`."
        )
    try:
        whole = type(lattice_from(lattice.description(), lattice.fingerprint)) is type(lattice)
    except (InputError, TypeError):
        whole = False
    if not whole:
        raise InputError(
            f"The lattice {type(lattice).__name__} would not come back whole from a results file. Give its "
            "class a `name` of its own and a `description` with the arguments of its constructor, or leave "
            "out `out`."
        )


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
            "lattice_fingerprint": result.model.lattice.fingerprint,
            "errors": result.errors,
            "controls": given_fields(result.controls),
            "history": {name: np.array([getattr(x, name) for x in result.history]) * 1 for name in columns},
            "checkpoint": given_fields(state)
            | {"mixer": given_fields(state.mixer), "slow_mode": given_fields(state.slow_mode)},
        }
    )


def save(result: Result, path: FilePath) -> None:
    write_atomically(path, archive_image(run_entries(result)))


def scan_entries(scan: Scan, changed: Iterable[int]) -> dict[str, Any]:
    """The summary, the `changed` points and the one under way, each in the layout of a single run."""
    points = {f"point_{i}": run_entries(scan.results[i]) for i in changed}
    if scan._under_way is not None:
        points["under_way"] = run_entries(scan._under_way[1]) | {"index": scan._under_way[0]}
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
    lines = zip(*(column.tolist() for column in history.values()), strict=True)
    lattice = lattice_from(
        parameters["lattice"], stored["lattice_fingerprint"] if "lattice_fingerprint" in stored else None
    )
    state |= {"mixer": Anderson(**state["mixer"]), "slow_mode": SlowMode(**state.get("slow_mode", {}))}
    return Result(
        model=Model(**(parameters | {"lattice": lattice})),
        errors=stored["errors"] if "errors" in stored else dict.fromkeys(OBSERVABLES, np.nan),
        controls=Controls(**stored["controls"]),
        history=[Iteration(**dict(zip(history, line, strict=True))) for line in lines],
        _next=NextInput(**state),
        **{name: stored[name] for name in _STORED_AS_THEY_ARE},
    )


def load(path: FilePath) -> Result | Scan:
    """Read back what `run` or `scan` wrote, finished or not."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    not_ours = f"{path} is not a results file of a DMFT run or scan"
    if not h5py.is_hdf5(path):
        raise InputError(f"{not_ours}: it is not in HDF5 format.")
    try:
        with HDFArchive(str(path), "r") as stored:
            content = stored["content"] if "content" in stored else None
            if not isinstance(content, str) or content not in (RUN, SCAN):
                raise InputError(f"{not_ours}.")
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by triqs_heom {stored['version']}; upgrade to read it.")
            if content == RUN:
                return _run_from(stored)
            results = [_run_from(stored[f"point_{i}"]) for i in range(stored["n_points"])]
            point = stored["under_way"] if "under_way" in stored else None
            under_way = point and (point["index"], _run_from(point))
            return Scan(
                stored["parameter"], stored["values"].tolist(), bool(stored["both_ways"]), results, under_way
            )
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or cannot be read: {error}") from error


def claim(path: Path, overwrite: bool, resume: bool) -> Result | Scan | None:
    """Check that `path` can be written, and return what it holds unless that is to be replaced."""
    if overwrite and resume:
        raise InputError("overwrite starts afresh and resume continues: choose one.")
    check_writable(path)
    if overwrite or not path.exists():
        return None
    try:
        return load(path)
    except InputError as error:
        raise refusal(path, f"cannot be continued ({str(error).rstrip('.')})") from None

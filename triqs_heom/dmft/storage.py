"""Results files: their layout, and when one may be replaced or continued.

Keys may be added, but never renamed: see `records`. Format 2 added the errors, the slow mode, the lattice's
fingerprint and a scan's point under way. Format 3 added several sites, order, fields, phonons and
thermodynamics. The mixer's history in a checkpoint of format 1 is not read.
"""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from ..exceptions import InputError
from ..h5 import HDFArchive
from ..interop.backend import backend
from ..interop.retarded import Phonon
from ..io.files import FilePath, OwnFile, check_writable, refusal
from ..io.records import array, list_of, members, read, register
from ..lattice.lattices import lattice_from
from ..operators import Operator
from ..version import version
from .model import Controls, Model
from .result import OPTIONAL, Checkpoint, Iteration, Result, Site
from .scan_result import Scan
from .slow_mode import SlowMode

FORMAT_VERSION = 3
RUN, SCAN = "triqs_heom DMFT run", "triqs_heom DMFT scan"

Outcome = TypeVar("Outcome", Result, Scan)


def _history(columns: dict[str, Any]) -> list[Iteration]:
    rows = zip(*columns.values(), strict=True)
    return [read(dict(zip(columns, row, strict=True)), "Iteration") for row in rows]


def _keys(names: str, reader: Any = lambda value: value) -> dict[str, Any]:
    return dict.fromkeys(names.split(), reader)


register(
    Model,
    "Model",
    {"lattice": lattice_from, "afm": bool, "density_density": bool, "slater": bool}
    | {"orbital_order": lambda x: [*map(int, x)]}
    | {"superconducting": bool, "phonons": list_of(lambda x: Phonon(*map(float, x)))}
    | _keys("beta U J h_int mu filling double_counting field magnetic"),
)
register(
    Controls,
    "Controls",
    _keys("accuracy tolerance max_iterations tier n_poles max_time max_memory engine spectral_accuracy")
    | {"thermodynamics": bool},
)
register(
    Iteration,
    "Iteration",
    _keys("residual distance amplification mismatch spectral_residual spectral_mismatch accuracy", float)
    | _keys("mu density double_occupancy magnetization error_estimate spectral_error_estimate", float)
    | _keys("edge_distance bath_mismatch core_seconds", float)
    | {"tier": int, "n_poles": int, "solver_converged": bool},
)
register(
    SlowMode,
    "SlowMode",
    _keys("amplification direction measured_at slopes"),
    left_out=("previous", "least_distance"),
)
register(
    Checkpoint,
    "Checkpoint",
    {"bath": array, "mu": float, "slow_mode": lambda x: read(x, "SlowMode"), "other_baths": list_of(array)},
)
register(
    Site,
    "Site",
    _keys("G_w Sigma_w G_iw Sigma_iw Delta_w G_w_error Sigma_w_error errors double_counting potential_energy")
    | _keys("density orbital_filling double_occupancy magnetization")
    | _keys("quasiparticle_weight real_axis_Z mass_enhancement scattering_rate"),
)
register(
    Result,
    RUN,
    _keys("status G_w Sigma_w G_iw Sigma_iw Delta_w errors mu density double_occupancy magnetization")
    | _keys("quasiparticle_weight scattering_rate kinetic_energy potential_energy")
    | _keys("orbital_filling real_axis_Z mass_enhancement G_w_error Sigma_w_error")
    | _keys(" ".join(OPTIONAL) + " anomalous local_susceptibility_w")
    | {"parameters": lambda x: read(x, "Model"), "controls": lambda x: read(x, "Controls")}
    | {"history": _history, "checkpoint": lambda x: read(x, "Checkpoint")}
    | {"sites": list_of(lambda x: read(x, "Site"))},
    attributes={"parameters": "model", "checkpoint": "_next", "sites": "_sites"},
)


def header(content: str, format_version: int = FORMAT_VERSION) -> dict[str, Any]:
    return {"content": content, "format_version": format_version, "version": version}


def _check_storable(model: Model) -> None:
    """Refuse a model that would come back as another."""
    if type(model) is not Model:
        raise InputError(f"A results file holds a Model, not a {type(model).__name__}; leave out `out`.")
    try:
        lattice = lattice_from(model.lattice.description())
    except (InputError, TypeError):
        lattice = None
    if type(lattice) is not type(model.lattice) or not lattice.matches(model.lattice.fingerprint):
        raise InputError(
            f"The lattice {type(model.lattice).__name__} would not come back whole from a results file. "
            "Give its class a `name` of its own and a `description` with the arguments of its constructor, "
            "or leave out `out`."
        )


def run_entries(result: Result) -> dict[str, Any]:
    lines, state = [members(line) for line in result.history], result._next
    transport = result.transport.entries() if result.finished and result.transport else {}
    sites = {"sites": [*map(members, result._sites)]} if result._sites else {}
    return (header(RUN) | members(result) | transport | sites) | {
        "converged": result.converged,
        "iterations": result.iterations,
        "error_estimate": result.error_estimate,
        "parameters": result.model.description(),
        "lattice_fingerprint": result.model.lattice.fingerprint,
        "controls": members(result.controls),
        "history": {key: np.array([line[key] for line in lines]) * 1 for key in lines[0]},
        "checkpoint": members(state) | {"slow_mode": members(state.slow_mode)},
    }


def scan_entries(scan: Scan, changed: Iterable[int]) -> dict[str, Any]:
    """The summary, the `changed` points and the one under way, each in the layout of a single run."""
    return (
        header(SCAN)
        | {"parameter": scan.parameter, "values": np.array(scan.values), "both_ways": scan.both_ways}
        | {"converged": scan.converged, "n_points": len(scan.results)}
        | {"table": {name: column * 1 for name, column in scan.table().items()}}
        | {f"point_{i}": run_entries(scan.results[i]) for i in changed}
        | dict(("under_way", run_entries(x) | {"index": i}) for i, x in scan._under_way.items())
    )


def write(file: OwnFile, entries: dict[str, Any], base: bytes = b"") -> bytes:
    """Replaces `file` by an HDF5 file with `entries`, added to those in `base`, and returns its content.

    It is built in memory, because the HDF5 library does not recover from a failed write.
    """
    buffer, is_triqs = io.BytesIO(base), backend.name == "triqs"
    with HDFArchive(*((base or None, "a") if is_triqs else (buffer, "a" if base else "w"))) as archive:
        for key, value in _plain(entries).items():
            archive[key] = value
        content = bytes(archive.as_bytes()) if is_triqs else b""
    content = content or buffer.getvalue()
    file.write(content)
    return content


def _plain(value: Any) -> Any:
    """TRIQS's archive takes Python's numbers, but not all of NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return value.item() if isinstance(value, np.generic) else value


def _run_from(stored: Any) -> Result:
    result = read(stored, RUN)
    if "lattice_fingerprint" in stored and not result.model.lattice.matches(stored["lattice_fingerprint"]):
        raise InputError(f"The lattice {result.model.lattice.name!r} has been redefined since it was stored.")
    return result


def load(path: FilePath) -> Result | Scan:
    """Read back what `run` or `scan` wrote, finished or not.

    :param path: The HDF5 file.
    :returns: A `Result` or a `Scan`.
    """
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
            points = [stored["under_way"]] if "under_way" in stored else []
            plan = stored["parameter"], stored["values"].tolist(), bool(stored["both_ways"])
            return Scan(*plan, results, {point["index"]: _run_from(point) for point in points})
    except InputError:
        raise
    except (AttributeError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or cannot be read: {error}") from error


def claim(
    path: Path, kind: type[Outcome], model: Model, controls: Controls, overwrite: bool, resume: bool
) -> Outcome | None:
    """The content of `path` if it is to be continued, and None to start afresh.

    Raises if writing there would lose results. For a scan, `model` is that of the first point.
    """
    if overwrite and resume:
        raise InputError("overwrite starts afresh and resume continues: choose one.")
    _check_storable(model)
    check_writable(path)
    if overwrite or not path.exists():
        return None
    try:
        earlier = load(path)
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
    return not earlier.converged or truncation or finer or sharper or new.thermodynamics > old.thermodynamics


def _differences(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not _differences(a, b)
        if isinstance(a, Operator) and isinstance(b, Operator):
            return bool((a - b).is_zero())
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and all(map(same, a, b))
        return a is not None and b is not None and np.array_equal(a, b)

    return [key for key in one | other if not same(one.get(key), other.get(key))]

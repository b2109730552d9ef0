"""The names of the files that a command writes, and which existing ones it may replace."""

import gc
import io
import struct
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import dmft
from ..dmft import files
from ..exceptions import InputError
from ..io.k_path import KPath

RESULTS_SUFFIXES = (".h5", ".hdf5", ".hdf")
_SIGNATURE = "Figure drawn by triqs_heom"  # in the metadata, to tell it from a picture that must be kept
_UNSIGNED_SIZES = ((960, 660), (1100, 640))  # in pixels, of the figures that came with format 1


def default_name(stem: str, model: dmft.Model, leave_out: str = "") -> str:
    values = {name: getattr(model, name) for name in ("U", "J", "beta", "mu", "filling") if name != leave_out}
    parts = [f"{name}{value:g}" for name, value in values.items() if value is not None]
    return "_".join([stem, *parts] + ["density"] * model.density_density + ["afm"] * model.afm)


def name_of_values(values: list[float]) -> str:
    """Short, and different for different values."""
    if len(values) <= 4:
        return "_".join(f"{value:.12g}" for value in values)
    ends = f"{values[0]:.12g}to{values[-1]:.12g}"
    if np.allclose(np.diff(values), values[1] - values[0], rtol=1e-9, atol=0):
        return f"{ends}in{len(values)}"
    return f"{ends}_{zlib.crc32(repr(values).encode()):08x}"


def results_path(out: Path) -> Path:
    """NAME.h5 for what the user has typed."""
    if out.suffix.lower() in (".png", ".csv"):
        raise InputError(
            f"That option names the HDF5 file, such as {out.with_suffix('.h5')}; the others go beside it."
        )
    return out if out.suffix.lower() in RESULTS_SUFFIXES else Path(f"{out}.h5")


def claim(out: Path, overwrite: bool) -> None:
    """Check, before the calculation, that the results file and the figure beside it can be written."""
    figure = out.with_suffix(".png")
    for path in (out, figure):
        files.check_writable(path)
    if figure.exists() and not overwrite and not (out.exists() and is_our_figure(figure)):
        raise files.refusal(figure, "would be replaced by the figure")


def is_our_figure(path: Path) -> bool:
    content = path.read_bytes()
    is_unsigned = (
        b"Matplotlib" in content[:200] and struct.unpack(">II", content[16:24].ljust(8)) in _UNSIGNED_SIZES
    )
    return is_unsigned or _SIGNATURE.encode() in content


def draw(outcome: Any, path: Path, k_path: KPath | None = None) -> Path:
    was_enabled = gc.isenabled()
    gc.disable()  # matplotlib makes many objects and frees few; searching them takes a quarter of its time
    try:
        from .. import plot  # matplotlib is slow to import, and --help does without

        figures: dict[type, Any] = {
            dmft.Result: partial(plot.run_figure, path=k_path),
            dmft.Scan: plot.scan_figure,
        }
        figure, content = figures.get(type(outcome), plot.comparison_figure)(outcome), io.BytesIO()
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=100, metadata={"Creator": _SIGNATURE})
        files.write_atomically(path, content.getvalue())
    finally:
        if was_enabled:
            gc.enable()
    return path

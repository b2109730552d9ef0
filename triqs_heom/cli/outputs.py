"""The names of the files that a command writes, and which existing ones it may replace."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import dmft
from ..exceptions import InputError
from ..io import files
from ..io.k_path import KPath
from ..lattice.lattices import ROUND_OFF

RESULTS_SUFFIXES = (".h5", ".hdf5", ".hdf")
_SIGNATURE = "Figure drawn by triqs_heom"  # in the metadata, to tell it from a picture that must be kept
# The figures that came with format 1 have no signature. These are their sizes, as a PNG header holds them.
_UNSIGNED_SIZES = (struct.pack(">II", 960, 660), struct.pack(">II", 1100, 640))


def default_name(stem: str, model: dmft.Model, leave_out: str = "") -> str:
    values = {name: getattr(model, name) for name in ("U", "J", "beta", "mu", "filling") if name != leave_out}
    parts = [f"{name}{value:g}" for name, value in values.items() if value is not None]
    return "_".join([stem, *parts] + ["density"] * model.density_density + ["afm"] * model.afm)


def name_of_values(values: list[float]) -> str:
    """A short part of a file name, which differs for different values."""
    if len(values) <= 4:
        return "_".join(f"{value:.12g}" for value in values)
    ends = f"{values[0]:.12g}to{values[-1]:.12g}"
    if np.allclose(np.diff(values), values[1] - values[0], rtol=ROUND_OFF, atol=0):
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
    is_unsigned = b"Matplotlib" in content[:200] and content[16:24] in _UNSIGNED_SIZES
    return is_unsigned or _SIGNATURE.encode() in content


def draw(outcome: Any, path: Path, k_path: KPath | None = None) -> Path:
    """Writes the figure of a run, a scan or a comparison to `path`, and returns that."""
    from .. import plot  # matplotlib is slow to import, and --help does without

    if isinstance(outcome, dmft.Result):
        figure = plot.run_figure(outcome, k_path)
    else:
        figure = (plot.scan_figure if isinstance(outcome, dmft.Scan) else plot.comparison_figure)(outcome)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), metadata={"Creator": _SIGNATURE})
    files.write_atomically(path, content.getvalue())
    return path

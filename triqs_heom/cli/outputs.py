"""What a command leaves behind: its files, its messages and its exit status."""

import io
import shlex
import struct
import sys
import time
import traceback
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich.console import Console

from .. import dmft
from ..exceptions import ConvergenceWarning, InputError
from ..io import files
from ..io.k_path import KPath
from ..lattice.lattices import ROUND_OFF
from ..runtime.interrupt import interruptible
from ..runtime.ranks import Ranks
from .first_run import first_run

BAD_INPUT, NOT_CONVERGED = 2, 3
RESULTS_SUFFIXES = (".h5", ".hdf5", ".hdf")
_SIGNATURE = "Figure drawn by triqs_heom"  # in the metadata, to tell it from a picture that must be kept
# The figures that came with format 1 have no signature. These are their sizes, as a PNG header holds them.
_UNSIGNED_SIZES = (struct.pack(">II", 960, 660), struct.pack(">II", 1100, 640))


def default_name(stem: str, model: dmft.Model, leave_out: str = "") -> str:
    names = ("U", "J", "beta", "mu", "filling", "field")
    values = {name: getattr(model, name) for name in names if name != leave_out}
    order = (
        (model.magnetic or "").translate(str.maketrans("+-", "ud")),
        "".join(str(a + 1) for a in model.orbital_order or ()),
    )
    counting = "" if model.double_counting is None else f"dc{model.double_counting}"
    parts = [f"{name}{value:g}" for name, value in values.items() if value is not None]
    parts += ["slater"] * model.slater + ["density"] * model.density_density + ["afm"] * model.afm
    parts += ["sc"] * model.superconducting + [f"g{x.g:g}_omega{x.omega:g}" for x in model.phonons]
    return "_".join([stem, *parts, *filter(None, [counting, *order])])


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
        raise InputError(f"That option names the HDF5 file, such as {out.stem}.h5; the others go beside it.")
    return out if out.suffix.lower() in RESULTS_SUFFIXES else Path(f"{out}.h5")


def claim(options: dict[str, Any], default: str) -> Path:
    """The results file. Checks, before the calculation, that it and the figure beside it can be written."""
    out = results_path(options["out"] or Path(f"{default}.h5"))
    figure = out.with_suffix(".png")
    for path in (out, figure):
        files.check_writable(path)
    if figure.exists() and not options["overwrite"] and not (out.exists() and is_our_figure(figure)):
        raise files.refusal(figure, "would be replaced by the figure")
    return out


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


class Stopwatch:
    """The text beside a spinner, with the seconds that have passed."""

    def __init__(self, text: str) -> None:
        self.text, self.began = text, time.monotonic()

    def __rich__(self) -> str:
        return f"{self.text} ({time.monotonic() - self.began:.0f} s)"


def estimate(value: float, style: str) -> str:
    """The solver estimates no error when both its tier and its poles are fixed."""
    return format(value, style) if np.isfinite(value) else "unknown"


@contextmanager
def reporting(quiet: bool = False) -> Iterator[Console]:
    """Yields a console. Meanwhile warnings become notices and errors a message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has Greek letters
    context = click.get_current_context(silent=True)

    def how_to_go_on() -> str:
        if out := context and context.meta.get("saved", bool)():
            return f"To go on: triqs-heom --resume {shlex.quote(str(out))}"
        return "Nothing has been saved yet. To go on, give the same command again."

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Notice: {message}", err=True)
        warnings.simplefilter("ignore", ConvergenceWarning)  # `finish` reports it instead
        try:
            if Ranks.world().size > 1:
                raise InputError("This command runs as one process, on all cores. Start it without mpirun.")
            say = partial(click.echo, err=True)
            with interruptible(how_to_go_on), first_run(lambda line: None if quiet else say(line)):
                yield Console(quiet=quiet, highlight=False, markup=False, emoji=False, soft_wrap=True)
        except (InputError, FileExistsError) as error:
            failure = click.ClickException(str(error))
            failure.exit_code = BAD_INPUT  # type: ignore[misc]
            raise failure from error
        except BrokenPipeError:
            raise
        except (OSError, MemoryError, RuntimeError, ImportError) as error:
            raise click.ClickException(getattr(error, "strerror", None) or str(error)) from error
        except ValueError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{type(error).__name__} in {Path(place.filename).name}, line {place.lineno}"
            raise click.ClickException(f"The calculation failed ({where}): {error}") from error


def finish(console: Console, written: list[Path], complaints: list[str]) -> None:
    console.print("Wrote " + ", ".join(map(str, written)))
    for complaint in complaints:
        click.echo(f"NOT CONVERGED: {complaint}", err=True)
    if complaints:
        sys.exit(NOT_CONVERGED)

"""Options, messages and exit statuses that the commands share."""

import shlex
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource
from rich.console import Console

from ..dmft import Controls, Model
from ..exceptions import ConvergenceWarning, InputError
from ..lattice.lattices import Lattice
from ..runtime.interrupt import interruptible
from ..runtime.ranks import Ranks
from . import outputs
from .first_run import first_run

BAD_INPUT, NOT_CONVERGED = 2, 3
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)

Options = dict[str, Any]

PARAMETERS = {
    "U": "On-site interaction.",
    "J": "Hund's coupling between orbitals, with U' = U - 2J.  [default: 0]",
    "beta": "Inverse temperature.",
    "T": "Temperature, in place of --beta.",
    "mu": "Chemical potential.  [default: half filling]",
    "filling": "Electrons per site, both spins, in place of --mu.",
}
CONTROLS = {
    "accuracy": (
        float,
        "Relative error of G(iwn) asked of the solver; 0.02 for two orbitals, 0.03 for more.",
    ),
    "spectral_accuracy": (
        float,
        "Error of A(w) asked of the solver, relative to its maximum.  [default: the solver's]",
    ),
    "tolerance": (float, "Relative distance of the bath from self-consistency; 0.005 for several orbitals."),
    "max_iterations": (int, "Give up after this many."),
    "tier": (int, "Fix the depth of the hierarchy."),
    "n_poles": (int, "Fix the number of bath poles."),
    "max_time": (float, "Seconds for each impurity problem."),
    "max_memory": (float, "Bytes for each impurity problem, such as 4e9."),
    "engine": (str, "The impurity solver's engine: auto, exact, sparse or train."),
}


def option(name: str, kind: Any, text: str, default: Any = None, **more: Any) -> click.Option:
    short = [f"-{name[0]}"] if name.isupper() or name == "quiet" else []
    spellings = [f"--{name.replace('_', '-')}", name, *short]
    if kind is bool:
        return click.Option(spellings, is_flag=True, help=text)
    return click.Option(spellings, type=kind, default=default, show_default=True, help=text, **more)


def model_options(kind: Any = float, leave_out: tuple[str, ...] = ()) -> list[click.Parameter]:
    return [
        *(option(name, kind, text) for name, text in PARAMETERS.items() if name not in leave_out),
        option("afm", bool, "Allow antiferromagnetic order on two sublattices."),
        option(
            "out",
            NEW_FILE,
            "Results file NAME.h5; the figure is NAME.png.  [default: named after the parameters]",
        ),
        option("overwrite", bool, "Replace existing results and figures."),
        option("quiet", bool, "Print only warnings and errors."),
        *(option(name, *rest, getattr(Controls(), name)) for name, rest in CONTROLS.items()),
    ]


def controls_from(options: Options, defaults: Controls) -> Controls:
    """`defaults`, with the controls that were given on the command line."""
    source = click.get_current_context().get_parameter_source
    given = {name: options[name] for name in CONTROLS if source(name) is not ParameterSource.DEFAULT}
    return replace(defaults, **given)


def model_from(lattice: Lattice, options: Options, stored: Model | None = None) -> Model:
    """What the options leave open is taken from the `stored` model."""
    given = {name: options[name] for name in PARAMETERS if options.get(name) is not None}
    if "T" in given:
        if "beta" in given or not 0 < given["T"] < np.inf:
            raise click.UsageError("Give either --beta or --T, which must be positive and finite.")
        given["beta"] = 1 / given.pop("T")
    known: Options = dict(vars(stored)) if stored else {}
    if given.keys() & {"mu", "filling"}:
        known |= {"mu": None, "filling": None}
    for name, spelled in (("U", "'--U'"), ("beta", "'--beta' or '--T'")):
        if name not in given | known:
            raise click.UsageError(f"Missing option {spelled}.")
    flags = {flag: True for flag in ("afm", "density_density") if options.get(flag)}
    known |= given | flags | {"lattice": lattice}
    return Model(**known)


def output_path(options: Options, default: str) -> Path:
    """The results file, checked for writing. Once it is written, Ctrl-C tells the user to resume it."""
    out = outputs.results_path(options["out"] or Path(f"{default}.h5"))
    outputs.claim(out, options["overwrite"])
    if options.get("resume") == "" and not out.exists():
        warnings.warn(f"There is no {out} to resume, so this starts afresh.", stacklevel=1)
    if "resume" in options:
        replaced = out.stat().st_mtime_ns if out.exists() and options["overwrite"] else None
        click.get_current_context().meta["saved"] = lambda: (
            out.exists() and out.stat().st_mtime_ns != replaced and out
        )
    return out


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
            with (
                interruptible(how_to_go_on),
                first_run(lambda line: None if quiet else click.echo(line, err=True)),
            ):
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

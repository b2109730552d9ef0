"""Options, messages and exit statuses that the commands share."""

import shlex
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich.console import Console

from ..dmft import Bethe, Controls, Cubic, DensityOfStates, Model, Square
from ..dmft.dos_file import read_dos_file
from ..dmft.lattices import Lattice
from ..exceptions import ConvergenceWarning, InputError
from ..interrupt import interruptible
from ..numerics.ranks import Ranks
from . import outputs, resume

BAD_INPUT, NOT_CONVERGED = 2, 3
LATTICES = {lattice.name: lattice for lattice in (Bethe, Square, Cubic)}
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _control(name: str, kind: type, text: str) -> Decorator:
    default = getattr(Controls(), name.replace("-", "_"))
    return click.option(f"--{name}", type=kind, default=default, show_default=default is not None, help=text)


model_options = together(
    click.option("--U", "-U", "U", type=float, help="On-site interaction."),
    click.option("--beta", type=float, help="Inverse temperature."),
    click.option("--T", "-T", "T", type=float, help="Temperature, in place of --beta."),
    click.option("--mu", type=float, help="Chemical potential.  [default: half filling]"),
)
filling_option = click.option(
    "--filling", type=float, help="Electrons per site, between 0 and 2, in place of --mu."
)
afm_option = click.option("--afm", is_flag=True, help="Allow antiferromagnetic order on two sublattices.")
column_option = click.option(
    "--column", type=int, help="Column of the density, from 1, where the titles leave a choice."
)
control_options = together(
    _control("accuracy", float, "Relative error of G(iwn) asked of the impurity solver."),
    _control("tolerance", float, "Relative distance of the bath from self-consistency."),
    _control("max-iterations", int, "Give up after this many."),
    _control("tier", int, "Fix the depth of the hierarchy."),
    _control("n-poles", int, "Fix the number of bath poles."),
    _control("max-time", float, "Seconds for each impurity problem."),
    _control("max-memory", float, "Bytes for each impurity problem, such as 4e9."),
)
output_options = together(
    click.option(
        "--out",
        type=click.Path(dir_okay=False, path_type=Path),
        help="Results file NAME.h5; the figure is NAME.png.  [default: named after the parameters]",
    ),
    click.option("--overwrite", is_flag=True, help="Replace existing results and figures."),
    click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors."),
)
restart_options = together(
    resume.option,
    click.option("--start-from", type=EXISTING_FILE, help="Take the first bath from another run's file."),
)


def dos_from(console: Console, file: Path, options: dict[str, Any]) -> DensityOfStates:
    """Reads the file and prints what was taken from it."""
    taken = read_dos_file(file, options["column"])
    console.print(taken.summary)
    filling_is_chosen = options["mu"] is not None or options["filling"] is not None
    for notice in filter(None, [*taken.notices, "" if filling_is_chosen else taken.fermi_notice]):
        warnings.warn(notice, stacklevel=2)
    return taken.dos


def controls_from(options: dict[str, Any]) -> Controls:
    return Controls(**{item.name: options[item.name] for item in fields(Controls)})


def model_from(lattice: Lattice, options: dict[str, Any]) -> Model:
    given = {name: options.get(name) for name in ("U", "h_int", "beta", "mu", "filling", "afm")}
    if given["U"] is None and given["h_int"] is None:
        raise click.UsageError("Missing option '--U'.")
    if (options["T"] is None) == (options["beta"] is None):
        raise click.UsageError("Give either --beta or --T.")
    if options["T"] is not None:
        if not 0 < options["T"] < np.inf:
            raise click.UsageError("--T must be positive and finite.")
        given["beta"] = 1 / options["T"]
    return Model(lattice=lattice, **given)  # type: ignore[arg-type]


def output_path(options: dict[str, Any], default: str) -> Path:
    """NAME.h5, which from now on is also what Ctrl-C speaks of."""
    out = options["out"] = outputs.results_path(options["out"] or Path(f"{default}.h5"))
    outputs.claim(out, options["overwrite"])
    if options.get("resume") == "" and not out.exists():
        warnings.warn(f"There is no {out} to resume, so this starts afresh.", stacklevel=1)
    options["before"] = out.stat().st_mtime_ns if out.exists() and options["overwrite"] else None
    return out


def estimate(value: float, style: str) -> str:
    """The solver estimates no error when both its tier and its poles are fixed."""
    return format(value, style) if np.isfinite(value) else "unknown"


def _how_to_go_on(options: dict[str, Any]) -> str:
    out = options["out"]
    if (
        "resume" in options
        and "before" in options
        and out.exists()
        and out.stat().st_mtime_ns != options["before"]
    ):
        return f"To go on: triqs-heom --resume {shlex.quote(str(out))}"
    return "Nothing has been saved yet. To go on, give the same command again."


@contextmanager
def reporting(options: dict[str, Any]) -> Iterator[Console]:
    """A console; meanwhile warnings become notices, and errors one message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has Greek letters

    def notice(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Notice: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = notice
        warnings.simplefilter("ignore", ConvergenceWarning)  # `finish` says it
        try:
            if Ranks.world().size > 1:
                raise InputError("This command runs as one process, on all cores. Start it without mpirun.")
            with interruptible(lambda: _how_to_go_on(options)):
                yield Console(
                    quiet=options.get("quiet", False),
                    highlight=False,
                    markup=False,
                    emoji=False,
                    soft_wrap=True,
                )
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

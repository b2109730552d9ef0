"""Options, messages and exit statuses that the commands share."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from ..dmft import Bethe, Controls, Cubic, DensityOfStates, Model, Square
from ..dmft.dos_file import read_dos_file
from ..dmft.files import check_writable
from ..exceptions import ConvergenceWarning
from ..impurity.team import Team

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
    click.option("--U", "-U", "U", type=float, required=True, help="On-site interaction."),
    click.option("--beta", type=float, required=True, help="Inverse temperature."),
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
    click.option("--overwrite", is_flag=True, help="Replace an existing results file."),
    click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors."),
)
restart_options = together(
    click.option("--resume", is_flag=True, help="Continue the results file, even with other settings."),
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


def output_path(out: Path | None, stem: str, model: Model, leave_out: str = "") -> Path:
    """NAME.h5, after checking that it and NAME.png can be written."""
    if out is None:
        values = {name: getattr(model, name) for name in ("U", "beta", "mu", "filling") if name != leave_out}
        parts = [f"{name}{value:g}" for name, value in values.items() if value is not None]
        out = Path("_".join([stem, *parts] + ["afm"] * model.afm) + ".h5")
    elif out.suffix.lower() in (".png", ".csv"):
        raise ValueError(
            f"--out names the HDF5 file, such as {out.with_suffix('.h5')}; the others go beside it."
        )
    elif out.suffix.lower() not in (".h5", ".hdf5", ".hdf"):
        out = out.with_name(out.name + ".h5")
    for path in (out, out.with_suffix(".png")):
        check_writable(path)
    return out


@contextmanager
def reporting(quiet: bool = False) -> Iterator[Console]:
    """A console; meanwhile warnings become notices, and foreseeable errors one message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has Greek letters

    def notice(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Notice: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = notice
        warnings.simplefilter("ignore", ConvergenceWarning)  # `finish` says it
        try:
            if Team.world().size > 1:
                raise ValueError("This command runs as one process, on all cores. Start it without mpirun.")
            yield Console(quiet=quiet, highlight=False, markup=False, emoji=False, soft_wrap=True)
        except (ValueError, FileExistsError, ImportError) as error:
            failure = click.ClickException(str(error))
            failure.exit_code = BAD_INPUT  # type: ignore[misc]
            raise failure from error
        except BrokenPipeError:
            raise
        except (OSError, MemoryError, RuntimeError) as error:
            raise click.ClickException(getattr(error, "strerror", None) or str(error)) from error


def finish(console: Console, written: list[Path], complaints: list[str]) -> None:
    console.print("Wrote " + ", ".join(map(str, written)))
    for complaint in complaints:
        click.echo(f"NOT CONVERGED: {complaint}", err=True)
    if complaints:
        sys.exit(NOT_CONVERGED)

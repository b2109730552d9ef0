"""What `run` and `scan` share: the choice of the lattice, and `--resume FILE`."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from rich.console import Console

from .. import dmft
from ..dmft.lattices import READERS, Lattice, lattice_commands
from ..exceptions import InputError
from .common import CONTROLS, EXISTING_FILE, Options, controls_from, model_options, option
from .outputs import RESULTS_SUFFIXES, results_path


class LoopCommand(click.Command):
    """In `scan --resume dos band.dat`, the words after --resume are arguments and not its FILE."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        has_arguments = any(isinstance(parameter, click.Argument) for parameter in self.params)
        for index, word in enumerate(args[1:]):
            is_input = Path(word).is_file() and Path(word).suffix.lower() not in RESULTS_SUFFIXES
            if args[index] == "--resume" and has_arguments and (word in Lattice.kinds or is_input):
                args[index] = "--resume="
        return super().parse_args(ctx, args)


def loop_options(lattices: list[str], kind: Any = float) -> list[click.Parameter]:
    """For a command that takes any of these lattices, with parameters of the type `kind`."""
    readers = [READERS[name] for name in lattices if name in READERS]
    resume = "Continue FILE, with its own options unless others are given; without FILE, the results file."
    return [
        *[click.Argument(["file"], type=EXISTING_FILE, required=False)] * bool(readers),
        *(option(name, *rest) for reader in readers for name, rest in reader.options.items()),
        *model_options(kind),
        option("resume", str, resume, metavar="[FILE]", is_flag=False, flag_value=""),
        option("start_from", EXISTING_FILE, "Take the first bath from another run's file."),
    ]


def loop_arguments(options: Options, out: Path) -> Options:
    """Those of `dmft.run` and `dmft.scan`."""
    arguments = {"controls": controls_from(options), "out": out, "overwrite": options["overwrite"]}
    return arguments | {"resume": options["resume"] is not None, "start": options["start_from"]}


def chosen_lattice(
    console: Console, name: str | None, options: Options, stored: dmft.Model | None
) -> tuple[Lattice, str]:
    """The lattice, and its part of a default name."""
    file = options.get("file")
    if stored and not file and name in (None, stored.lattice.name):
        return stored.lattice, ""
    name = name or "bethe"
    if name not in lattice_commands():
        raise click.UsageError(f"The lattice {name} is built in Python; the command can only resume it.")
    if (name in READERS) != (file is not None):
        raise click.UsageError(f"A FILE goes with {' and '.join(READERS)}, and with no other lattice.")
    if file is None:
        return Lattice.kinds[name](), name
    lattice, summary = READERS[name].read(file, options)
    console.print(summary)
    return lattice, file.stem


def stored_in(name: str) -> dmft.Result | dmft.Scan:
    if not (path := results_path(Path(name))).is_file():
        raise InputError(f"There is no file {path} to resume.")
    return dmft.load(path)


def resumed(options: Options, kind: type) -> Any:
    """What the file after --resume holds, if one is named. Its controls become the defaults in `options`."""
    if not options["resume"]:
        return None
    earlier, path = stored_in(options["resume"]), results_path(Path(options["resume"]))
    if not isinstance(earlier, kind):
        held = "a scan" if isinstance(earlier, dmft.Scan) else "a single run"
        raise InputError(f"{path} holds {held}; continue it with: triqs-heom --resume {path}")
    if options["out"] is not None and results_path(options["out"]).resolve() != path.resolve():
        raise InputError(f"--resume continues {path} in place. Leave out --out, or copy the file first.")
    source = click.get_current_context().get_parameter_source
    # A small limit that has stopped the run is no setting to keep.
    found = vars(earlier.controls) | {
        "max_iterations": max(earlier.controls.max_iterations, options["max_iterations"])
    }
    options |= {name: found[name] for name in CONTROLS if source(name) is ParameterSource.DEFAULT} | {
        "out": path
    }
    return earlier

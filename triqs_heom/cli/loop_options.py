"""What `run` and `scan` share: the choice of the lattice, and `--resume FILE`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from .. import dmft
from ..exceptions import InputError
from ..lattice.lattices import READERS, Lattice, lattice_commands
from .common import EXISTING_FILE, Options, controls_from, model_options, option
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
    """The options of a command that takes any of these lattices. U, T and the like have the type `kind`."""
    readers = [READERS[name] for name in lattices if name in READERS]
    resume = "Continue FILE, with its own options unless others are given; without FILE, the results file."
    return [
        *[click.Argument(["file"], type=EXISTING_FILE, required=False)] * bool(readers),
        *(option(name, *rest) for reader in readers for name, rest in reader.options.items()),
        *[option("orbitals", int, "This many equal bands.  [default: 1]")] * (lattices != ["wannier"]),
        option("density_density", bool, "Leave out the spin flips and the pair hopping of J."),
        *model_options(kind),
        option("resume", str, resume, metavar="[FILE]", is_flag=False, flag_value=""),
        option("start_from", EXISTING_FILE, "Take the first bath from another run's file."),
    ]


def loop_arguments(
    options: Options, out: Path, model: dmft.Model, earlier: dmft.Result | dmft.Scan | None
) -> Options:
    """The arguments of `dmft.run` and `dmft.scan`. Controls that are not given come from `earlier`."""
    defaults = dmft.Controls.default_for(model.lattice)
    if earlier:  # a low limit on the iterations has stopped it once, and is not inherited
        limit = max(earlier.controls.max_iterations, defaults.max_iterations)
        defaults = replace(earlier.controls, max_iterations=limit)
    arguments = {"controls": controls_from(options, defaults), "out": out, "overwrite": options["overwrite"]}
    return arguments | {"resume": options["resume"] is not None, "start": options["start_from"]}


def chosen_lattice(
    console: Console, name: str | None, options: Options, stored: dmft.Model | None
) -> tuple[Lattice, str]:
    """The lattice, and its part of a default name."""
    file, count = options.get("file"), options.get("orbitals")
    band = stored.lattice if stored else None
    band = band.band if isinstance(band, dmft.Degenerate) else band
    if stored and band and not file and name in (None, band.name, stored.lattice.name):
        if count is None:
            return stored.lattice, ""
        stem = ""
    elif (name := name or "bethe") not in lattice_commands():
        raise click.UsageError(f"The lattice {name} is built in Python; the command can only resume it.")
    elif (name in READERS) != (file is not None):
        raise click.UsageError(f"A FILE goes with {' and '.join(READERS)}, and with no other lattice.")
    elif file is None:
        band, stem = Lattice.kinds[name](), name
    else:
        band, summary = READERS[name].read(file, options)
        stem = file.stem
        console.print(summary)
    if count in (None, band.n_orbitals):
        return band, stem
    return dmft.Degenerate(band, count), f"{stem}_{count}orbitals"  # type: ignore[arg-type]


def stored_in(name: str) -> dmft.Result | dmft.Scan:
    if not (path := results_path(Path(name))).is_file():
        raise InputError(f"There is no file {path} to resume.")
    return dmft.load(path)


def resumed(options: Options, kind: type) -> Any:
    """What the file after --resume holds, if one is named. It becomes the output."""
    if not options["resume"]:
        return None
    earlier, path = stored_in(options["resume"]), results_path(Path(options["resume"]))
    if not isinstance(earlier, kind):
        held = "a scan" if isinstance(earlier, dmft.Scan) else "a single run"
        raise InputError(f"{path} holds {held}; continue it with: triqs-heom --resume {path}")
    if options["out"] is not None and results_path(options["out"]).resolve() != path.resolve():
        raise InputError(f"--resume continues {path} in place. Leave out --out, or copy the file first.")
    options["out"] = path
    return earlier

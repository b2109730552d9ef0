"""`--resume FILE`, which takes from that file every option that is not given."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .. import dmft
from ..dmft.lattices import Lattice
from ..dmft.model import given_fields
from ..exceptions import InputError
from .outputs import RESULTS_SUFFIXES, results_path

option = click.option(
    "--resume",
    metavar="[FILE]",
    is_flag=False,
    flag_value="",
    help="Continue FILE, with its own options unless others are given; without FILE, the results file.",
)


class Resumable(click.Command):
    """In `scan --resume dos band.dat`, the words after --resume are arguments and not its FILE."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for index, word in enumerate(args[1:]):
            is_input = Path(word).is_file() and Path(word).suffix.lower() not in RESULTS_SUFFIXES
            if args[index] == "--resume" and (word in Lattice.kinds or is_input):
                if any(isinstance(parameter, click.Argument) for parameter in self.params):
                    args[index] = "--resume="
        return super().parse_args(ctx, args)


def stored(name: str) -> dmft.Result | dmft.Scan:
    path = results_path(Path(name))
    if not path.is_file():
        raise InputError(f"There is no file {path} to resume.")
    return dmft.load(path)


def fill_in(options: dict[str, Any], is_scan: bool) -> Lattice | None:
    """Complete `options` from the file after --resume, if there is one, and return its lattice."""
    if not options["resume"]:
        return None
    earlier, path = stored(options["resume"]), results_path(Path(options["resume"]))
    if isinstance(earlier, dmft.Scan) != is_scan:
        held = "a single run" if is_scan else "a scan"
        raise InputError(f"{path} holds {held}; continue it with: triqs-heom --resume {path}")
    if options["out"] is not None and results_path(options["out"]).resolve() != path.resolve():
        raise InputError(f"--resume continues {path} in place. Leave out --out, or copy the file first.")
    first = last = earlier if isinstance(earlier, dmft.Result) else earlier.first
    found = {name: getattr(first.model, name) for name in ("U", "beta", "mu", "filling")}
    if isinstance(earlier, dmft.Scan):
        last = earlier.latest
        found = {name: None if value is None else [value] for name, value in found.items()}
        if earlier.parameter == "T":
            del found["beta"]
        found |= {
            earlier.parameter: _extended(earlier.values, options[earlier.parameter]),
            "one_way": not earlier.both_ways,
        }
        options[earlier.parameter] = found[earlier.parameter]
    for one, other in (("beta", "T"), ("T", "beta"), ("mu", "filling"), ("filling", "mu")):
        if options[one] is not None:
            found.pop(other, None)
    found |= given_fields(last.controls) | {"afm": first.model.afm}
    # A small limit that has stopped the run is no setting to keep.
    found["max_iterations"] = max(found["max_iterations"], dmft.Controls().max_iterations)
    source = click.get_current_context().get_parameter_source
    options |= {name: value for name, value in found.items() if source(name) is ParameterSource.DEFAULT}
    options |= {"out": path, "h_int": first.model.h_int}
    return first.model.lattice


def _extended(values: list[float], given: list[float] | None) -> list[float]:
    """The user may repeat the values that were done, or give the further ones alone."""
    new = [value for value in given or [] if value not in values]
    if given and (given[: len(values)] == values or any(min(values) < value < max(values) for value in new)):
        return given
    return values + new

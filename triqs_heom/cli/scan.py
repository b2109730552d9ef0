"""The command that scans one parameter."""

from typing import Any

import click
import numpy as np

from .. import dmft
from ..lattice.lattices import lattice_commands
from . import common, outputs
from .loop_options import LoopCommand, chosen_lattice, loop_arguments, loop_options, resumed

MAX_POINTS = 1000


class Values(click.ParamType):
    """A number, a list 1,2,4 or a range FIRST:LAST:STEP that includes both ends."""

    name = "values"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[float]:
        try:
            if ":" not in value:
                return [float(number) for number in value.split(",")]
            first, last, step = (float(number) for number in value.split(":"))
        except ValueError:
            self.fail(
                f"{value!r} is not a number, a list such as 1,2,4 or a range such as 2:3:0.1.", param, ctx
            )
        steps = abs((last - first) / step) if step else np.inf
        if not steps < MAX_POINTS or abs(steps - round(steps)) > 1e-6:
            self.fail(
                f"in FIRST:LAST:STEP, fewer than {MAX_POINTS} steps of {step:g} must lead exactly from "
                f"{first:g} to {last:g}.",
                param,
                ctx,
            )
        return [float(f"{number:.12g}") for number in np.linspace(first, last, round(steps) + 1)]


def scan_command() -> click.Command:
    lattice = click.Argument(["lattice"], type=click.Choice(lattice_commands()), required=False)
    options = [
        *loop_options(lattice_commands(), Values()),
        common.option("one_way", bool, "Do not sweep back."),
    ]
    return LoopCommand("scan", params=[lattice, *options], callback=_scan, help=_scan.__doc__)


def _scan(lattice: str | None, **options: Any) -> None:
    """Sweep U, J, the temperature, mu or the filling, there and back.

    Give one of them as a list (1,2,4) or as a range with both ends (FIRST:LAST:STEP). Every point starts
    from the one before, and the lattice is bethe unless another is named. The
    results go to NAME.h5, NAME.csv and NAME.png.

    \b
      triqs-heom scan bethe --U 2.2:2.6:0.1 --beta 50
      triqs-heom scan dos band.dat --U 4 --T 0.1 --filling 0.7,0.8,0.9
      triqs-heom scan --resume NAME.h5 --U 2.7,2.8
    """
    with common.reporting(options["quiet"]) as console:
        earlier = resumed(options, dmft.Scan)
        given = {name: options[name] for name in common.PARAMETERS if options[name] is not None}
        if earlier:
            given[earlier.parameter] = _extended(earlier.values, given.get(earlier.parameter, []))
            options["one_way"] |= not earlier.both_ways
        swept = [name for name, values in given.items() if len(values) > 1]
        if earlier and earlier.parameter not in swept:
            swept.append(earlier.parameter)
        if len(swept) != 1:
            raise click.UsageError("Give several values for exactly one parameter, such as --U 2:3:0.1.")
        parameter, stored = swept[0], earlier and earlier.model
        band, stem = chosen_lattice(console, lattice, options, stored)
        model = common.model_from(band, options | {name: values[0] for name, values in given.items()}, stored)
        stem += f"_column{options['column']}" * bool(options["column"])
        stem = f"scan_{stem}_{parameter}{outputs.name_of_values(given[parameter])}"
        name = outputs.default_name(stem, model, "beta" if parameter == "T" else parameter)
        out = common.output_path(options, name + "_one_way" * options["one_way"])

        def show(done: dmft.Scan) -> None:
            (direction, value), result = done.path[len(done.results) - 1], done.results[-1]
            Z = np.mean(result.quasiparticle_weight)
            order = f"m = {result.magnetization:.4f}" if model.afm else f"Z = {Z:.4f}"
            console.print(
                f"{len(done.results):3d}/{len(done.path)} {direction:<8} {parameter} = {value:<7g} "
                f"n = {result.density:.4f}  d = {result.double_occupancy:.4f}  {order}  "
                f"{result.iterations:2d} iterations" + ", NOT CONVERGED" * (not result.converged),
                style=None if result.converged else "red",
            )

        arguments = loop_arguments(options, out, model, earlier)
        arguments["both_ways"] = not options["one_way"]
        with console.status(common.Stopwatch("Scanning")):
            done = dmft.scan(model, parameter, given[parameter], progress=show, **arguments)
        complaints = [
            f"{parameter} = {value:g}, {direction}: {result.status}"
            for (direction, value), result in zip(done.path, done.results, strict=True)
            if not result.converged
        ]
        figure = outputs.draw(done, out.with_suffix(".png"))
        common.finish(console, [out, out.with_suffix(".csv"), figure], complaints)


def _extended(values: list[float], given: list[float]) -> list[float]:
    """The user may repeat the values that were done, or give the further ones alone."""
    new = [value for value in given if value not in values]
    is_whole = given[: len(values)] == values or any(min(values) < value < max(values) for value in new)
    return given if is_whole else values + new

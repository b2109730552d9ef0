"""The command that scans one parameter."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import dmft
from ..dmft.scanning import PARAMETERS
from . import common
from .run import draw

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


@click.command()
@click.argument("lattice", type=click.Choice([*common.LATTICES, "dos"]), default="bethe")
@click.argument("file", type=common.EXISTING_FILE, required=False)
@click.option("--U", "-U", "U", type=Values(), required=True, help="On-site interaction.")
@click.option("--beta", type=Values(), help="Inverse temperature.")
@click.option("--T", "-T", "T", type=Values(), help="Temperature, in place of --beta.")
@click.option("--mu", type=Values(), help="Chemical potential.  [default: half filling]")
@click.option("--filling", type=Values(), help="Electrons per site, in place of --mu.")
@click.option("--one-way", is_flag=True, help="Do not sweep back.")
@common.together(common.afm_option, common.column_option, common.output_options)
@common.together(common.restart_options, common.control_options)
def scan(lattice: str, file: Path | None, **options: Any) -> None:
    """Sweep U, the temperature, mu or the filling, there and back.

    Give one of them as a list (1,2,4) or as a range with both ends (FIRST:LAST:STEP). Every point starts
    from the one before. The results go to NAME.h5, NAME.csv and NAME.png.

    \b
      triqs-heom scan bethe --U 2.2:2.6:0.1 --beta 50
      triqs-heom scan dos band.dat --U 4 --T 0.1 --filling 0.7,0.8,0.9
    """
    given = {name: options[name] for name in PARAMETERS if options[name] is not None}
    swept = [name for name, values in given.items() if len(values) > 1]
    if len(swept) != 1:
        raise click.UsageError("Give several values for exactly one parameter, such as --U 2:3:0.1.")
    if ("T" in given) == ("beta" in given):
        raise click.UsageError("Give either --beta or --T.")
    if (lattice == "dos") != (file is not None):
        raise click.UsageError("A file goes with dos, and only with dos: triqs-heom scan dos FILE ...")
    parameter, first = swept[0], {name: values[0] for name, values in given.items()}
    if "T" in first and not first["T"] > 0:
        raise click.UsageError("--T must be positive.")
    if "T" in first:
        first["beta"] = 1 / first.pop("T")

    with common.reporting(options["quiet"]) as console:
        band = common.dos_from(console, file, options) if file else common.LATTICES[lattice]()
        model = dmft.Model(lattice=band, afm=options["afm"], **first)
        stem = f"scan_{parameter}_{file.stem if file else lattice}"
        out = common.output_path(options["out"], stem, model, "beta" if parameter == "T" else parameter)

        def show(done: dmft.Scan) -> None:
            (direction, value), result = done.path[len(done.results) - 1], done.results[-1]
            order = (
                f"m = {result.magnetization:.4f}" if model.afm else f"Z = {result.quasiparticle_weight:.4f}"
            )
            console.print(
                f"{len(done.results):3d}/{len(done.path)} {direction:<8} {parameter} = {value:<7g} "
                f"n = {result.density:.4f}  d = {result.double_occupancy:.4f}  {order}  "
                f"{result.iterations:2d} iterations" + ", NOT CONVERGED" * (not result.converged),
                style=None if result.converged else "red",
            )

        with console.status("Scanning"):
            done = dmft.scan(
                model,
                parameter,
                given[parameter],
                common.controls_from(options),
                both_ways=not options["one_way"],
                out=out,
                overwrite=options["overwrite"],
                resume=options["resume"],
                start=options["start_from"],
                progress=show,
            )
        complaints = [
            f"{parameter} = {value:g}, {direction}: {result.status}"
            for (direction, value), result in zip(done.path, done.results, strict=True)
            if not result.converged
        ]
        common.finish(
            console, [out, out.with_suffix(".csv"), draw(done, out.with_suffix(".png"))], complaints
        )

"""The command that scans one parameter."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import dmft
from ..dmft.scanning import PARAMETERS
from . import common, outputs, resume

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


@click.command(cls=resume.Resumable)
@click.argument("lattice", type=click.Choice([*common.LATTICES, "dos"]), required=False)
@click.argument("file", type=common.EXISTING_FILE, required=False)
@click.option("--U", "-U", "U", type=Values(), help="On-site interaction.")
@click.option("--beta", type=Values(), help="Inverse temperature.")
@click.option("--T", "-T", "T", type=Values(), help="Temperature, in place of --beta.")
@click.option("--mu", type=Values(), help="Chemical potential.  [default: half filling]")
@click.option("--filling", type=Values(), help="Electrons per site, in place of --mu.")
@click.option("--one-way", is_flag=True, help="Do not sweep back.")
@common.together(common.afm_option, common.column_option, common.output_options)
@common.together(common.restart_options, common.control_options)
def scan(lattice: str | None, file: Path | None, **options: Any) -> None:
    """Sweep U, the temperature, mu or the filling, there and back.

    Give one of them as a list (1,2,4) or as a range with both ends (FIRST:LAST:STEP). Every point starts
    from the one before, and the lattice is bethe unless another is named. The
    results go to NAME.h5, NAME.csv and NAME.png.

    \b
      triqs-heom scan bethe --U 2.2:2.6:0.1 --beta 50
      triqs-heom scan dos band.dat --U 4 --T 0.1 --filling 0.7,0.8,0.9
      triqs-heom scan --resume NAME.h5 --U 2.7,2.8
    """
    with common.reporting(options) as console:
        band = resume.fill_in(options, is_scan=True)
        given = {name: options[name] for name in PARAMETERS if options[name] is not None}
        swept = [name for name, values in given.items() if len(values) > 1]
        if len(swept) != 1:
            raise click.UsageError("Give several values for exactly one parameter, such as --U 2:3:0.1.")
        if (lattice == "dos") != (file is not None) and (file or not band):
            raise click.UsageError("A file goes with dos, and only with dos: triqs-heom scan dos FILE ...")
        if file:
            band = common.dos_from(console, file, options)
        elif band is None or lattice in common.LATTICES:
            band = common.LATTICES[lattice or "bethe"]()
        parameter = swept[0]
        model = common.model_from(band, options | {name: values[0] for name, values in given.items()})
        stem = f"scan_{file.stem if file else band.name}" + f"_column{options['column']}" * bool(
            options["column"]
        )
        stem += f"_{parameter}{outputs.name_of_values(given[parameter])}"
        name = outputs.default_name(stem, model, "beta" if parameter == "T" else parameter)
        out = common.output_path(options, name + "_one_way" * options["one_way"])

        def show(done: dmft.Scan) -> None:
            (direction, value), result = done.path[len(done.results) - 1], done.results[-1]
            order = (
                f"m = {result.magnetization:.4f}"
                if model.afm
                else f"Z = {np.mean(result.quasiparticle_weight):.4f}"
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
                resume=options["resume"] is not None,
                start=options["start_from"],
                progress=show,
            )
        complaints = [
            f"{parameter} = {value:g}, {direction}: {result.status}"
            for (direction, value), result in zip(done.path, done.results, strict=True)
            if not result.converged
        ]
        common.finish(
            console, [out, out.with_suffix(".csv"), outputs.draw(done, out.with_suffix(".png"))], complaints
        )

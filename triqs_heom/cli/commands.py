"""The commands: one run, a scan, redrawing a figure, and the comparison with CT-HYB."""

from functools import partial
from pathlib import Path

import click
import numpy as np
from rich.console import Console

from .. import dmft
from ..dmft import storage
from ..dmft.band_transport import BandTransport
from ..dmft.iteration import CRITICAL
from ..dmft.result import cell, observable_rows
from ..exceptions import InputError
from ..io import files
from ..io.display import Table
from ..io.k_path import parse_path
from ..lattice.lattices import READERS, Lattice, lattice_commands
from ..peers import comparison
from . import inputs, outputs
from .inputs import Options, option
from .outputs import estimate


class Command(click.Command):
    """Calls its function with a console and the options, and reports what goes wrong in it."""

    def invoke(self, ctx: click.Context) -> None:
        with outputs.reporting(ctx.params.get("quiet", False)) as console:
            ctx.params = {"console": console, "options": ctx.params}
            super().invoke(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """In `scan --resume dos band.dat`, the words after --resume are arguments and not its FILE."""
        has_arguments = any(isinstance(parameter, click.Argument) for parameter in self.params)
        for index, word in enumerate(args[1:]):
            is_input = Path(word).is_file() and Path(word).suffix.lower() not in outputs.RESULTS_SUFFIXES
            if args[index] == "--resume" and has_arguments and (word in Lattice.kinds or is_input):
                args[index] = "--resume="
        return super().parse_args(ctx, args)


def run_command(name: str) -> Command:
    text = (READERS[name].read if name in READERS else Lattice.kinds[name]).__doc__ or ""
    text = text.partition(":param")[0]  # the parameters are those of the Python class
    summary = " ".join(text.partition("\n\n")[0].split())
    options, run = inputs.loop_options([name]), partial(_run, name)
    return Command(name, params=options, callback=run, help=text, short_help=summary)


def _run(name: str, console: Console, options: Options) -> None:
    earlier = inputs.resumed(options, dmft.Result)
    stored, k_path = earlier and earlier.model, options.get("path") and parse_path(options["path"])
    lattice, stem = inputs.chosen_lattice(name, options, stored)
    model = inputs.model_from(lattice, options, stored)
    out = outputs.claim(options, outputs.default_name(stem, model))
    columns = {"mu": "mu", "density": "density", "double_occupancy": "double"}
    columns |= {"magnetization": "magnet."} if model.is_magnetic else {}
    columns |= {"pairing": "pairing"} if model.superconducting else {}
    titles = ["".join(f"{title:>10}" for title in columns.values())]

    def show(result: dmft.Result) -> None:
        if titles:  # they are printed once, above the first line
            if result.iterations > 1:
                console.print(f"Resuming {out} after iteration {result.iterations - 1}")
            console.print(f"iter   change{titles.pop()}  tier poles    error  core-s", style="bold")
        line = result.history[-1]
        values = "".join(f"{getattr(result, name):10.5f}" for name in columns)
        console.print(
            f"{result.iterations:4d} {line.residual:8.1e}{values} {line.tier:5d} {line.n_poles:5d} "
            f"{estimate(line.error_estimate, '.1e'):>8} {line.core_seconds:7.1f}",
            style=None if line.solver_converged else "yellow",
        )

    with console.status(outputs.Stopwatch("Solving")):
        result = dmft.run(model, **inputs.loop_arguments(options, out, model, earlier), progress=show)
    _summarize(console, result)
    figure = outputs.draw(result, out.with_suffix(".png"), k_path)
    outputs.finish(console, [out, figure], [] if result.converged else [result.status])


def _summarize(console: Console, result: dmft.Result) -> None:
    verdict = "Converged in" if result.converged else "Not converged after"
    console.print(f"{verdict} {result.iterations} iterations", style="green" if result.converged else "red")
    rows = [[name.replace("_", " "), *cells] for name, *cells in observable_rows(result, ".6g")]
    if transport := result.transport:
        where = f" along {transport.axis}" if isinstance(transport, BandTransport) else ""
        for name, *cells in transport._table().rows:
            rows.append([str(name).replace("hall_", "Hall ") + where, *map(str, cells)])
    console.print(Table("", rows).text())
    last = result.history[-1]
    if (factor := last.amplification) > CRITICAL:
        console.print(f"A transition is near. The errors include its amplification by {factor:.0f}.")
    console.print(
        f"Solver's error estimate: {estimate(last.error_estimate, '.1e')} in G(iωₙ), "
        f"{estimate(last.spectral_error_estimate, '.1%')} in A(ω).\n"
        f"The spectra of the impurity and the lattice differ by {last.spectral_mismatch:.1%} of their weight."
    )


def scan_command() -> Command:
    lattice = click.Argument(["lattice"], type=click.Choice(lattice_commands()), required=False)
    options = inputs.loop_options(lattice_commands(), inputs.Values())
    one_way = option("one_way", bool, "Do not sweep back.")
    return Command(
        "scan",
        params=[lattice, *options, one_way],
        callback=_scan,
        help=_scan.__doc__,
        short_help=(_scan.__doc__ or "").partition("\n")[0],
    )


def _scan(console: Console, options: Options) -> None:
    """Sweep U, J, the temperature, mu, the filling or the field, there and back.

    Give one of them as a list (1,2,4) or as a range with both ends (FIRST:LAST:STEP). Every point starts
    from the one before, and the lattice is bethe unless another is named. The results go to NAME.h5,
    NAME.csv and NAME.png.

    \b
      triqs-heom scan bethe --U 2.2:2.6:0.1 --beta 50
      triqs-heom scan dos band.dat --U 4 --T 0.1 --filling 0.7,0.8,0.9
      triqs-heom scan --resume NAME.h5 --U 2.7,2.8
    """
    earlier = inputs.resumed(options, dmft.Scan)
    given = {name: options[name] for name in inputs.PARAMETERS if options[name] is not None}
    swept = {name for name, values in given.items() if len(values) > 1}
    if earlier:
        swept.add(earlier.parameter)
        given[earlier.parameter] = _extended(earlier.values, given.get(earlier.parameter, []))
        options["one_way"] |= not earlier.both_ways
    if len(swept) != 1:
        raise click.UsageError("Give several values for exactly one parameter, such as --U 2:3:0.1.")
    parameter, stored = swept.pop(), earlier and earlier.model
    band, stem = inputs.chosen_lattice(options["lattice"], options, stored)
    model = inputs.model_from(band, options | {name: values[0] for name, values in given.items()}, stored)
    stem += f"_column{options['column']}" * bool(options["column"])
    stem = f"scan_{stem}_{parameter}{outputs.name_of_values(given[parameter])}"
    name = outputs.default_name(stem, model, "beta" if parameter == "T" else parameter)
    out = outputs.claim(options, name + "_one_way" * options["one_way"])

    def show(done: dmft.Scan) -> None:
        direction, value, result = done.points[-1]
        Z = np.mean(result.quasiparticle_weight)
        order = f"m = {result.magnetization:.4f}" if model.is_magnetic else f"Z = {Z:.4f}"
        order = f"pairing = {result.pairing:.4f}" if model.superconducting else order
        console.print(
            f"{len(done.results):3d}/{len(done.path)} {direction:<8} {parameter} = {value:<7g} "
            f"n = {result.density:.4f}  d = {result.double_occupancy:.4f}  {order}  "
            f"{result.iterations:2d} iterations" + ", NOT CONVERGED" * (not result.converged),
            style=None if result.converged else "red",
        )

    arguments = inputs.loop_arguments(options, out, model, earlier)
    arguments["both_ways"] = not options["one_way"]
    with console.status(outputs.Stopwatch("Scanning")):
        done = dmft.scan(model, parameter, given[parameter], progress=show, **arguments)
    failed = [f"{parameter} = {x:g}, {way}: {run.status}" for way, x, run in done.points if not run.converged]
    if done.controls.thermodynamics:
        console.print(str(done))
    if transport := done.results[0].transport:
        table = done._with_errors(["resistivity", "thermopower", "hall_coefficient"], done.table())
        title = (
            f"The resistivity is in {transport.unit}, and the thermopower in {transport.thermopower_unit}."
        )
        console.print(table._replace(title=title).text())
    if transition := done.transition:
        console.print(f"The free energies cross at {parameter} = {cell('', *transition, '.4g')}.")
    figure = outputs.draw(done, out.with_suffix(".png"))
    outputs.finish(console, [out, out.with_suffix(".csv"), figure], failed)


def _extended(values: list[float], given: list[float]) -> list[float]:
    """The user may repeat the values that were done, or give the further ones alone."""
    new = [value for value in given if value not in values]
    is_whole = given[: len(values)] == values or any(min(values) < value < max(values) for value in new)
    return given if is_whole else values + new


@click.command(
    cls=Command,
    params=[
        click.Argument(["file"], type=inputs.EXISTING_FILE),
        option("out", inputs.NEW_FILE, "A .png, .pdf or .svg file.  [default: FILE ending in .png]"),
        option("overwrite", bool, "Replace a picture that this program has not drawn."),
        option("path", *READERS["wannier"].options["path"]),
    ],
)
def plot(console: Console, options: Options) -> None:
    """Redraw the figure of the run or scan in FILE."""
    file, path = options["file"], options["path"]
    out = options["out"] or file.with_suffix(".png")
    if out.suffix.lower() not in (".png", ".pdf", ".svg") or out.resolve() == file.resolve():
        raise InputError(f"The figure needs a name of its own that ends in .png, .pdf or .svg, not {out}.")
    outcome = dmft.load(file)
    files.check_writable(out)
    if out.exists() and not options["overwrite"] and not outputs.is_our_figure(out):
        raise files.refusal(out, "was not drawn by this program")
    outputs.finish(console, [outputs.draw(outcome, out, parse_path(path) if path else None)], [])


@click.command(
    cls=Command,
    short_help="Solve one problem with HEOM and with CT-HYB.",
    params=[
        option("loop", bool, "Compare the converged Bethe lattice, not one impurity problem."),
        option("peer", click.Choice(["pyalps", "triqs_cthyb"]), "[default: the first one installed]"),
        option("seconds", float, "Monte Carlo core-seconds in all.  [default: 20, with --loop 60]"),
        option("mc_iterations", click.IntRange(min=4), "Iterations of its loop.", 24),
        option("seed", click.IntRange(0, 1_000_000), "Seed of its random numbers.", 0),
        *inputs.model_options(leave_out=("J", "filling", "field")),
    ],
)
def compare(console: Console, options: Options) -> None:
    """Solve one problem with HEOM and with CT-HYB.

    The problem is one orbital in the bath 0.25 * SemiCircular(1), or with --loop the Hubbard model on the
    Bethe lattice, which each solver then converges on its own.
    """
    model, loop = inputs.model_from(dmft.Bethe(), options), options["loop"]
    out = outputs.claim(options, outputs.default_name("compare_bethe" if loop else "compare_impurity", model))
    if out.exists() and not options["overwrite"]:
        raise files.refusal(out, "would be replaced")
    file = files.OwnFile(out)
    with console.status("Starting") as status:
        both = comparison.compare(
            model,
            inputs.controls_from(options, dmft.Controls()),
            loop=loop,
            peer=options["peer"],
            seconds=(60.0 if loop else 20.0) if options["seconds"] is None else options["seconds"],
            iterations=options["mc_iterations"],
            seed=options["seed"],
            progress=status.update if console.is_terminal else console.print,
        )
    error = estimate(both.error_estimate, ".1e")
    console.print(f"{both}\nHEOM's estimate of its relative error in the impurity's G(iωₙ): {error}")
    storage.write(file, both.entries())
    outputs.finish(console, [out, outputs.draw(both, out.with_suffix(".png"))], both.complaints)

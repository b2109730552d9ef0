"""Commands for one self-consistent run, and for redrawing a file's figure."""

from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich.console import Console

from .. import dmft
from ..dmft.iteration import CRITICAL
from ..dmft.result import absence
from ..exceptions import InputError
from ..io import files
from ..io.k_path import parse_path
from ..lattice.lattices import READERS, Lattice
from . import common, outputs
from .loop_options import LoopCommand, chosen_lattice, loop_arguments, loop_options, resumed


def run_command(name: str) -> click.Command:
    text = (READERS[name].read if name in READERS else Lattice.kinds[name]).__doc__
    return LoopCommand(name, params=loop_options([name]), callback=partial(_run, name), help=text)


def _run(name: str, **options: Any) -> None:
    with common.reporting(options["quiet"]) as console:
        earlier, k_path = resumed(options, dmft.Result), options.get("path") and parse_path(options["path"])
        stored = earlier and earlier.model
        lattice, stem = chosen_lattice(console, name, options, stored)
        model = common.model_from(lattice, options, stored)
        out = common.output_path(options, outputs.default_name(stem, model))
        columns = {"mu": "mu", "density": "density", "double_occupancy": "double"}
        columns |= {"magnetization": "magnet."} if model.afm else {}
        titles = ["".join(f"{title:>10}" for title in columns.values())]

        def show(result: dmft.Result) -> None:
            if titles:  # they are printed once, above the first line
                if result.iterations > 1:
                    console.print(f"Resuming {out} after iteration {result.iterations - 1}")
                console.print(f"iter   change{titles.pop()}  tier poles    error  core-s", style="bold")
            line = result.history[-1]
            values = "".join(f"{getattr(line, name):10.5f}" for name in columns)
            console.print(
                f"{result.iterations:4d} {line.residual:8.1e}{values} {line.tier:5d} {line.n_poles:5d} "
                f"{common.estimate(line.error_estimate, '.1e'):>8} {line.core_seconds:7.1f}",
                style=None if line.solver_converged else "yellow",
            )

        with console.status(common.Stopwatch("Solving")):
            result = dmft.run(model, **loop_arguments(options, out, model, earlier), progress=show)
        _summarize(console, result)
        figure = outputs.draw(result, out.with_suffix(".png"), k_path)
        common.finish(console, [out, figure], [] if result.converged else [result.status])


def _cell(name: str, value: float, error: float) -> str:
    word = absence(name, value)
    error_bar = f" ± {error:.2g}" if error > 0 and not word else ""
    return f"{word or format(value, '.6g'):>12}{error_bar:<11}"


def _summarize(console: Console, result: dmft.Result) -> None:
    verdict = "Converged in" if result.converged else "Not converged after"
    console.print(f"{verdict} {result.iterations} iterations", style="green" if result.converged else "red")
    for name in result.observables:
        cells = [_cell(name, *pair) for pair in np.broadcast(*result.with_error(name))]
        console.print(f"  {name.replace('_', ' '):<22}{''.join(cells)}".rstrip())
    if transport := result.transport:
        cell = _cell("resistivity", transport.resistivity, transport.resistivity_error)
        console.print(f"  {'resistivity':<22}{cell} {transport.unit}")
    last = result.history[-1]
    if last.amplification > CRITICAL:
        console.print(
            f"A transition is near. The errors include its amplification by {last.amplification:.0f}."
        )
    console.print(
        f"Solver's error estimate: {common.estimate(last.error_estimate, '.1e')} in G(iωₙ), "
        f"{common.estimate(last.spectral_error_estimate, '.1%')} in A(ω).\n"
        f"The fitted bath displaces {last.spectral_mismatch:.1%} of the spectral weight."
    )


@click.command(
    params=[
        click.Argument(["file"], type=common.EXISTING_FILE),
        common.option("out", common.NEW_FILE, "A .png, .pdf or .svg file.  [default: FILE ending in .png]"),
        common.option("overwrite", bool, "Replace a picture that this program has not drawn."),
        common.option("path", *READERS["wannier"].options["path"]),
    ]
)
def plot(file: Path, out: Path | None, overwrite: bool, path: str | None) -> None:
    """Redraw the figure of the run or scan in FILE."""
    with common.reporting() as console:
        out = out or file.with_suffix(".png")
        if out.suffix.lower() not in (".png", ".pdf", ".svg") or out.resolve() == file.resolve():
            raise InputError(
                f"The figure needs a name of its own that ends in .png, .pdf or .svg, not {out}."
            )
        outcome = dmft.load(file)
        files.check_writable(out)
        if out.exists() and not overwrite and not outputs.is_our_figure(out):
            raise files.refusal(out, "was not drawn by this program")
        common.finish(console, [outputs.draw(outcome, out, parse_path(path) if path else None)], [])

"""Commands for one self-consistent run, and for redrawing a file's figure."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from rich.console import Console

from .. import dmft
from ..dmft import files
from ..dmft.lattices import Lattice
from ..dmft.loop import CRITICAL
from ..dmft.result import OBSERVABLES
from ..exceptions import InputError
from . import common, outputs, resume

RIPPLES = 0.03  # the spectral mismatch from which they show in a figure

_run_options = common.together(
    common.model_options,
    common.filling_option,
    common.afm_option,
    common.output_options,
    common.restart_options,
    common.control_options,
)


def _solve(console: Console, lattice: Lattice, stem: str, options: dict[str, Any]) -> None:
    model = common.model_from(lattice, options)
    out = common.output_path(options, outputs.default_name(stem, model))
    columns = {"mu": "mu", "density": "density", "double_occupancy": "double"}
    columns |= {"magnetization": "magnet."} if model.afm else {}
    first = True

    def show(result: dmft.Result) -> None:
        nonlocal first
        if first:
            if result.iterations > 1:
                console.print(f"Resuming {out} after iteration {result.iterations - 1}")
            titles = "".join(f"{title:>10}" for title in columns.values())
            console.print(f"iter   change{titles}  tier poles    error  core-s", style="bold")
            first = False
        line = result.history[-1]
        values = "".join(f"{getattr(line, name):10.5f}" for name in columns)
        console.print(
            f"{result.iterations:4d} {line.residual:8.1e}{values} {line.tier:5d} {line.n_poles:5d} "
            f"{common.estimate(line.error_estimate, '.1e'):>8} {line.core_seconds:7.1f}",
            style=None if line.solver_converged else "yellow",
        )

    with console.status("Solving; the first run also compiles the solver"):
        result = dmft.run(
            model,
            common.controls_from(options),
            out=out,
            overwrite=options["overwrite"],
            resume=options["resume"] is not None,
            start=options["start_from"],
            progress=show,
        )
    verdict = "Converged in" if result.converged else "Not converged after"
    console.print(f"{verdict} {result.iterations} iterations", style="green" if result.converged else "red")
    for name in OBSERVABLES:
        if name != "magnetization" or model.afm:
            pairs = np.broadcast(getattr(result, name), result.errors[name])
            values = "".join(
                f"{value:12.6g}" + f" ± {error:<8.2g}" * bool(error > 0) for value, error in pairs
            )
            console.print(f"  {name.replace('_', ' '):<22}{values}".rstrip())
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
    if result.converged and last.spectral_mismatch > RIPPLES:
        console.print(
            "Ripples in A(ω) may come from that fit. To check them, run again with "
            f"--start-from {out} --n-poles {2 * last.n_poles} and another --out."
        )
    common.finish(
        console,
        [out, outputs.draw(result, out.with_suffix(".png"))],
        [] if result.converged else [result.status],
    )


def _lattice_command(name: str, description: str) -> click.Command:
    @click.command(
        name, resume.Resumable, help=f"The Hubbard model on the {description} lattice, with half bandwidth 1."
    )
    @_run_options
    def command(**options: Any) -> None:
        with common.reporting(options) as console:
            resume.fill_in(options, is_scan=False)
            _solve(console, common.LATTICES[name](), name, options)

    return command


@click.command(cls=resume.Resumable)
@click.argument("file", type=common.EXISTING_FILE, required=False)
@common.column_option
@_run_options
def dos(file: Path | None, **options: Any) -> None:
    """The Hubbard model with the density of states in FILE.

    FILE is a table of energies and densities, up to 20 MB and 100,000 rows, or the output of VASP, Quantum
    ESPRESSO, Wannier90, WIEN2k or Elk. U, T and mu are in its unit of energy.
    """
    with common.reporting(options) as console:
        stored = resume.fill_in(options, is_scan=False)
        lattice = common.dos_from(console, file, options) if file else stored
        if lattice is None:
            raise click.UsageError("Missing argument 'FILE'.")
        _solve(console, lattice, file.stem if file else "", options)


@click.command()
@click.argument("file", type=common.EXISTING_FILE)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The figure, as .png, .pdf or .svg.  [default: FILE ending in .png]",
)
@click.option("--overwrite", is_flag=True, help="Replace a picture that this program has not drawn.")
def plot(file: Path, out: Path | None, overwrite: bool) -> None:
    """Redraw the figure of the run or scan in FILE."""
    with common.reporting({"out": out}) as console:
        out = out or file.with_suffix(".png")
        if out.suffix.lower() not in (".png", ".pdf", ".svg") or out.resolve() == file.resolve():
            raise InputError(
                f"The figure needs a name of its own that ends in .png, .pdf or .svg, not {out}."
            )
        outcome = dmft.load(file)
        files.check_writable(out)
        if out.exists() and not overwrite and not outputs.is_our_figure(out):
            raise files.refusal(out, "was not drawn by this program")
        common.finish(console, [outputs.draw(outcome, out)], [])


LATTICE_COMMANDS = [
    _lattice_command("bethe", "Bethe"),
    _lattice_command("square", "square"),
    _lattice_command("cubic", "simple cubic"),
    dos,
]

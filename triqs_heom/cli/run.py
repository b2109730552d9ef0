"""Commands for one self-consistent run, and for redrawing a file's figure."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from .. import dmft
from ..dmft.lattices import Lattice
from ..dmft.result import OBSERVABLES
from . import common

RIPPLES = 0.03  # the spectral mismatch from which they show in a figure

_run_options = common.together(
    common.model_options,
    common.filling_option,
    common.afm_option,
    common.output_options,
    common.restart_options,
    common.control_options,
)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """matplotlib makes many objects and frees few; searching them takes a quarter of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def draw(outcome: dmft.Result | dmft.Scan, path: Path) -> Path:
    with _without_garbage_collection():
        from ..plot import run_figure, scan_figure  # matplotlib is slow to import, and --help does without
        from ..plot.common import save_figure

        save_figure(run_figure(outcome) if isinstance(outcome, dmft.Result) else scan_figure(outcome), path)
    return path


def _solve(console: Console, lattice: Lattice, stem: str, options: dict[str, Any]) -> None:
    model = dmft.Model(
        lattice=lattice, **{name: options[name] for name in ("U", "beta", "mu", "filling", "afm")}
    )
    out = common.output_path(options["out"], stem, model)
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
            f"{line.error_estimate:8.1e} {line.core_seconds:7.1f}",
            style=None if line.solver_converged else "yellow",
        )

    with console.status("Solving; the first run also compiles the solver"):
        result = dmft.run(
            model,
            common.controls_from(options),
            out=out,
            overwrite=options["overwrite"],
            resume=options["resume"],
            start=options["start_from"],
            progress=show,
        )
    verdict = "Converged in" if result.converged else "Not converged after"
    console.print(f"{verdict} {result.iterations} iterations", style="green" if result.converged else "red")
    for name in OBSERVABLES:
        if name != "magnetization" or model.afm:
            console.print(f"  {name.replace('_', ' '):<22}{getattr(result, name):12.6g}")
    last = result.history[-1]
    console.print(
        f"Solver's error estimate: {last.error_estimate:.1e} in G(iωₙ), "
        f"{last.spectral_error_estimate:.1%} in A(ω).\n"
        f"The fitted bath displaces {last.spectral_mismatch:.1%} of the spectral weight."
    )
    if result.converged and last.spectral_mismatch > RIPPLES:
        console.print(
            "Ripples in A(ω) may come from that fit. To check them, run again with "
            f"--start-from {out} --n-poles {2 * last.n_poles} and another --out."
        )
    common.finish(
        console, [out, draw(result, out.with_suffix(".png"))], [] if result.converged else [result.status]
    )


def _lattice_command(name: str, description: str) -> click.Command:
    @click.command(name, help=f"The Hubbard model on the {description} lattice, with half bandwidth 1.")
    @_run_options
    def command(**options: Any) -> None:
        with common.reporting(options["quiet"]) as console:
            _solve(console, common.LATTICES[name](), name, options)

    return command


@click.command()
@click.argument("file", type=common.EXISTING_FILE)
@common.column_option
@_run_options
def dos(file: Path, **options: Any) -> None:
    """The Hubbard model with the density of states in FILE.

    FILE is a table of energies and densities, up to 20 MB and 100,000 rows, or the output of VASP, Quantum
    ESPRESSO, Wannier90, WIEN2k or Elk. U, T and mu are in its unit of energy.
    """
    with common.reporting(options["quiet"]) as console:
        _solve(console, common.dos_from(console, file, options), file.stem, options)


@click.command()
@click.argument("file", type=common.EXISTING_FILE)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The figure, as .png, .pdf or .svg.  [default: FILE ending in .png]",
)
def plot(file: Path, out: Path | None) -> None:
    """Redraw the figure of the run or scan in FILE."""
    with common.reporting() as console:
        out = out or file.with_suffix(".png")
        if out.suffix.lower() not in (".png", ".pdf", ".svg") or out.resolve() == file.resolve():
            raise ValueError(
                f"The figure needs a name of its own that ends in .png, .pdf or .svg, not {out}."
            )
        common.finish(console, [draw(dmft.load(file), out)], [])


LATTICE_COMMANDS = [
    _lattice_command("bethe", "Bethe"),
    _lattice_command("square", "square"),
    _lattice_command("cubic", "simple cubic"),
    dos,
]

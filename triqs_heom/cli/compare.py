"""The command that compares with CT-HYB."""

from typing import Any

import click
import numpy as np
from rich import box
from rich.table import Table

from ..dmft import Bethe, Controls, files
from ..io.files import refusal
from ..peers.bethe import LOOP_ITERATIONS, LOOP_SECONDS
from ..peers.comparison import Comparison
from ..peers.comparison import compare as solve_both
from . import common, outputs


@click.command(
    params=[
        common.option("loop", bool, "Compare the converged Bethe lattice, not one impurity problem."),
        common.option("peer", click.Choice(["pyalps", "triqs_cthyb"]), "[default: the first one installed]"),
        common.option("seconds", float, "Monte Carlo core-seconds in all.  [default: 20, with --loop 60]"),
        common.option("mc_iterations", click.IntRange(min=4), "Iterations of its loop.", LOOP_ITERATIONS),
        common.option("seed", click.IntRange(0, 1_000_000), "Seed of its random numbers.", 0),
        *common.model_options(leave_out=("J", "filling")),
    ]
)
def compare(loop: bool, seconds: float | None, **options: Any) -> None:
    """Solve one problem with HEOM and with CT-HYB.

    The problem is one orbital in the bath 0.25 * SemiCircular(1), or with --loop the Hubbard model on the
    Bethe lattice, which each solver then converges on its own.
    """
    with common.reporting(options["quiet"]) as console:
        model = common.model_from(Bethe(), options)
        stem = "compare_bethe" if loop else "compare_impurity"
        out = common.output_path(options, outputs.default_name(stem, model))
        if out.exists() and not options["overwrite"]:
            raise refusal(out, "would be replaced")
        with console.status("Starting") as status:
            comparison = solve_both(
                model,
                common.controls_from(options, Controls()),
                loop=loop,
                peer=options["peer"],
                seconds=(LOOP_SECONDS if loop else 20.0) if seconds is None else seconds,
                iterations=options["mc_iterations"],
                seed=options["seed"],
                progress=status.update if console.is_terminal else console.print,
            )
        console.print(_table(comparison))
        error = common.estimate(comparison.error_estimate, ".1e")
        console.print(f"HEOM's estimate of its relative error in the impurity's G(iωₙ): {error}")
        files.write_archive(out, comparison.entries())
        figure = outputs.draw(comparison, out.with_suffix(".png"))
        common.finish(console, [out, figure], comparison.complaints)


def _table(comparison: Comparison) -> Table:
    middle = len(comparison.tau) // 2
    rows: list[tuple[str, str, Any, Any]] = [
        (f"{prefix} {symbol}(iω{'₀₁₂'[index]})", name, index, part)
        for name, symbol, count in (("G_iw", "G", 3), ("Sigma_iw", "Σ", 2))
        for index in range(count)
        for prefix, part in comparison.parts.items()
    ]
    rows += [("G(τ = β/4)", "G_tau", middle // 2, np.real), ("G(τ = β/2)", "G_tau", middle, np.real)]
    rows += [(name.replace("_", " "), name, (), np.real) for name in comparison.scalars]

    table = Table("", box=box.SIMPLE_HEAD)
    for title in ("HEOM", f"CT-HYB ({comparison.peer})", "difference"):
        table.add_column(title, justify="right")
    for label, name, index, part in rows:
        sampled = comparison.cthyb[name]
        ours, mean, error = (part(x[index]) for x in (comparison.heom[name], sampled.mean, sampled.error))
        table.add_row(label, f"{ours:.5f}", f"{mean:.5f} ± {error:.5f}", f"{ours - mean:+.5f}")
    table.add_row("core-seconds", f"{comparison.heom_seconds:.1f}", f"{comparison.cthyb_seconds:.1f}", "")
    return table

"""The figure of a comparison with CT-HYB."""

import numpy as np

from ..io.figure import GUIDE, Figure, legend_above, panels
from ..numerics.arrays import Array
from ..peers.comparison import Comparison


def comparison_figure(comparison: Comparison) -> Figure:
    """G(iωₙ), Σ(iωₙ) and G(τ) of both solvers, with their differences underneath.

    :param comparison: The results of both solvers.
    :returns: A matplotlib Figure.
    """
    figure, grid = panels(3, sharex="col", height_ratios=(2, 1))
    heom, cthyb = comparison.heom, comparison.cthyb
    columns: list[tuple[str, Array, dict, str, str]] = [
        ("G_iw", comparison.omega_n, comparison.parts, "ωₙ (D)", "G(iωₙ) (1/D)"),
        ("Sigma_iw", comparison.omega_n, comparison.parts, "ωₙ (D)", "Σ(iωₙ) (D)"),
        ("G_tau", comparison.tau, {"": np.real}, "τ (1/D)", "G(τ)"),
    ]
    for (values, difference), (name, x, parts, xlabel, ylabel) in zip(grid.T, columns, strict=True):
        ours, theirs = heom[name], cthyb[name]
        for index, (prefix, part) in enumerate(parts.items()):
            points = {"yerr": part(theirs.error), "fmt": f"C{index}.", "elinewidth": 1}
            values.plot(x, part(ours), f"C{index}-", linewidth=1, label=f"{prefix} HEOM")
            values.errorbar(x, part(theirs.mean), label=f"{prefix} CT-HYB", **points)
            difference.errorbar(x, part(ours - theirs.mean), **points)
        values.set_ylabel(ylabel)
        difference.axhline(0, **GUIDE)
        difference.set(xlabel=xlabel, ylabel="HEOM − CT-HYB")
    legend_above(grid[0, 0])

    title = comparison.model.summary()
    if not comparison.loop:
        title = "Impurity in a semicircular bath," + title.partition(",")[2]
    title += ": NOT CONVERGED" * bool(comparison.complaints)
    scalars = [
        f"{symbol} = {heom[name]:.4f} | {cthyb[name].mean:.4f} ± {cthyb[name].error:.4f}"
        for name, symbol in comparison.scalars.items()
    ]
    scalars.append(f"core-seconds {comparison.heom_seconds:.1f} | {comparison.cthyb_seconds:.1f}")
    figure.suptitle(f"{title}\nHEOM | {comparison.peer}:    " + ",    ".join(scalars), fontsize="medium")
    return figure

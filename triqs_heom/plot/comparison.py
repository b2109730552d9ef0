"""The figure of a comparison with CT-HYB."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ..io.figure import Figure
from ..numerics.arrays import Array

if TYPE_CHECKING:
    from ..peers.comparison import Comparison


def comparison_figure(comparison: "Comparison") -> Figure:
    """G(iωₙ), Σ(iωₙ) and G(τ) of both solvers, with their differences underneath."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex="col", height_ratios=(2, 1))
    model = comparison.model
    symmetric = model.particle_hole_symmetric and not model.afm
    parts: dict[str, Callable[[Array], Array]] = (
        {"Im ": np.imag} if symmetric else {"Im ": np.imag, "Re ": np.real}
    )
    _draw(grid[:, 0], comparison, "G_iw", comparison.omega_n, parts, "G(i$ω_n$)")
    _draw(grid[:, 1], comparison, "Sigma_iw", comparison.omega_n, parts, "Σ(i$ω_n$)")
    _draw(grid[:, 2], comparison, "G_tau", comparison.tau, {"": np.real}, "G(τ)")
    for axes, label in zip(grid[1], ("$ω_n$", "$ω_n$", "τ"), strict=True):
        axes.set_xlabel(label)
    grid[0, 0].legend(frameon=False)

    def scalar(name: str, symbol: str) -> str:
        sampled = comparison.cthyb[name]
        return f"{symbol} = {comparison.heom[name]:.4f} | {sampled.mean:.4f} ± {sampled.error:.4f}"

    scalars = [scalar("density", "n"), scalar("double_occupancy", "d")] + [
        scalar("magnetization", "m")
    ] * model.afm
    scalars.append(f"core-seconds {comparison.heom_seconds:.1f} | {comparison.cthyb_seconds:.1f}")
    title = model.summary()
    if not comparison.loop:
        title = "Impurity in a semicircular bath," + title.partition(",")[2]
    title += ": NOT CONVERGED" * bool(comparison.complaints)
    figure.suptitle(f"{title}\nHEOM | {comparison.peer}:    " + ",    ".join(scalars), fontsize="medium")
    return figure


def _draw(
    column: tuple[Axes, Axes],
    comparison: "Comparison",
    name: str,
    x: Array,
    parts: dict[str, Callable[[Array], Array]],
    label: str,
) -> None:
    values, difference = column
    ours, theirs = comparison.heom[name], comparison.cthyb[name]
    for index, (prefix, part) in enumerate(parts.items()):
        points = {"yerr": part(theirs.error), "fmt": f"C{index}o", "markersize": 3, "elinewidth": 0.8}
        values.plot(x, part(ours), f"C{index}-", linewidth=1, label=f"{prefix}HEOM")
        values.errorbar(x, part(theirs.mean), label=f"{prefix}CT-HYB", **points)  # type: ignore[arg-type]
        difference.errorbar(x, part(ours - theirs.mean), **points)  # type: ignore[arg-type]
    difference.axhline(0, color="0.5", linewidth=0.8)
    values.set_ylabel(label)
    difference.set_ylabel("HEOM − CT-HYB")

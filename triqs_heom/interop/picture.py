"""The picture of a solved impurity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.figure import MARGIN, PANEL, Figure, legend_above, lettered, visible_range
from ..numerics.arrays import Array
from . import meshes


def _diagonal(block_gf: Any) -> Array:
    """The diagonal elements of all blocks, as an array [spin-orbital, frequency]."""
    return np.concatenate([np.einsum("waa->aw", g.data) for _, g in block_gf])


def _distinct(solver: Any, spectra: Array) -> dict[int, str]:
    """One spin-orbital for each distinct spectrum, and a label that names all which share it."""
    names = [
        f"{block} {a}" if size > 1 else block for block, size in solver._structure.blocks for a in range(size)
    ]
    classes: dict[int, list[str]] = {}
    for mode, name in enumerate(names):
        alike = np.abs(spectra - spectra[mode]).max(axis=1) <= 1e-3 * spectra.max()
        classes.setdefault(int(alike.argmax()), []).append(name)
    return {mode: ", ".join(members) for mode, members in classes.items()}


def draw(solver: Any, window: Sequence[float] | None) -> Figure:
    w, spectra = meshes.points(solver.G_w.mesh), -_diagonal(solver.G_w).imag / np.pi
    low, high = visible_range(w, spectra) if window is None else window
    shown = (w >= low) & (w <= high)
    if shown.sum() < 2:
        raise ValueError(f"window must be (lowest, highest) within the mesh from {w[0]:g} to {w[-1]:g}.")
    figure = Figure(figsize=tuple(PANEL * (2, 1)), layout="constrained")
    left, right = lettered(figure.subplots(1, 2, sharex=True))
    rates = -_diagonal(solver.Sigma_w).imag
    errors = np.abs(_diagonal(solver.G_w_error)) / np.pi, np.abs(_diagonal(solver.Sigma_w_error))
    for mode, label in _distinct(solver, spectra).items():
        for axes, values, error in zip((left, right), (spectra, rates), errors, strict=True):
            y, dy = values[mode, shown], error[mode, shown]
            (line,) = axes.plot(w[shown], y, label=label)
            axes.fill_between(w[shown], y - dy, y + dy, color=line.get_color(), alpha=0.25, linewidth=0)
    left.set(xlabel="ω", ylabel="A(ω)", xlim=(low, high), ylim=(0, (1 + MARGIN) * spectra[:, shown].max()))
    # A pole of Σ may leave the frame.
    top = min((1 + MARGIN) * rates[:, shown].max(), 4 * np.quantile(rates[:, shown], 0.8))
    right.set(xlabel="ω", ylabel="−Im Σ(ω)", ylim=(-MARGIN * top, top) if top > 0 else (-1, 1))
    legend_above(left)
    if solver.report.message:
        figure.suptitle("NOT CONVERGED", color="firebrick")
    return figure

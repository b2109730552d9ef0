"""The class of all our figures, and the style that they share."""

import io
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import figure

from ..numerics.arrays import Array

PANEL = np.array([5.0, 3.4])  # width and height, in inches
_GAP = 0.3  # between the axes of two panels, as a share of their size
GUIDE: dict[str, Any] = {"color": "gray", "linewidth": 0.5}  # of reference lines and error bars
TAIL = 0.004  # the share of a spectrum's weight that may lie beyond either side of the frame
MARGIN = 0.12  # the share of a frequency range that is added to either side


def visible_range(w: Array, spectra: Array) -> tuple[float, float]:
    """The frequencies that hold nearly all of the weight of spectra[..., w], and the Fermi level."""
    below = np.cumsum(np.abs(spectra).reshape(-1, len(w)).sum(axis=0))
    low, high = w[np.searchsorted(below, [TAIL * below[-1], (1 - TAIL) * below[-1]])]
    margin = MARGIN * (max(high, 0) - min(low, 0)) + np.diff(w).min()
    return max(min(low, 0) - margin, w[0]), min(max(high, 0) + margin, w[-1])


class Figure(figure.Figure):
    """Needs no display, and shows itself in a notebook that has not set up pyplot."""

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, which shows it in the notebook, or in a window until that is closed."""
        from matplotlib import pyplot  # only now, since it chooses a back end and keeps its figures alive

        manager = self.canvas.manager
        if manager is None or not pyplot.fignum_exists(manager.num):
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def saved(self, file: Any) -> "Figure":
        """The figure itself, after writing it to `file` unless that is None."""
        if file is not None:
            self.savefig(file)
        return self

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def panels(columns: int, rows: int = 2, **options: Any) -> tuple[Figure, Any]:
    """A grid of axes, with the options of `subplots`. Fixed margins save drawing them twice."""
    result, left = Figure(figsize=tuple(PANEL * (columns, rows))), _GAP / (columns + 1)
    result.subplots_adjust(left=left, right=1 - left / 2, wspace=_GAP, hspace=1.3 * _GAP)
    result.subplots_adjust(bottom=0.16 / rows, top=1 - 0.24 / rows)
    return result, lettered(result.subplots(rows, columns, **options))


def lettered(grid: Any) -> Any:
    for letter, axes in zip(ascii_lowercase, grid.flat, strict=False):
        axes.text(-0.12, 1.04, f"({letter})", transform=axes.transAxes, fontweight="bold")
    return grid


def legend_above(axes: Any) -> None:
    """Outside the frame, where it covers no curve."""
    count = len(axes.get_legend_handles_labels()[1])
    style = {"frameon": False, "fontsize": "small", "borderpad": 0, "columnspacing": 1, "handlelength": 1.5}
    legend = axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2 if count == 4 else 3, **style)
    for text in legend.get_texts():
        text.set_parse_math(False)

"""The class of all our figures, and the style that they share."""

import io
from typing import Any

import numpy as np
from matplotlib import figure

from ..numerics.arrays import Array

PANEL = np.array([5.0, 3.4])  # width and height, in inches
_GAP = 0.3  # between the axes of two panels, as a share of their size
GUIDE: dict[str, Any] = {"color": "gray", "linewidth": 0.5}  # of reference lines and error bars
LEGEND: dict[str, Any] = {"edgecolor": "none", "fontsize": "small"}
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


def panels(columns: int, **options: Any) -> tuple[Figure, Any]:
    """Two rows of axes, with the options of `subplots`. Fixed margins save drawing them twice."""
    result, left = Figure(figsize=tuple(PANEL * (columns, 2))), _GAP / (columns + 1)
    result.subplots_adjust(left=left, right=1 - left / 2, wspace=_GAP, hspace=_GAP)
    return result, result.subplots(2, columns, **options)

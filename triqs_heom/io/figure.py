"""The class of all our figures."""

import io
from typing import Any

from matplotlib import figure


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

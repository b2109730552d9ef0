"""The class of all our figures."""

import io

from matplotlib import figure


class Figure(figure.Figure):
    """Needs no display, and shows itself in a notebook that has not set up pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

"""Tables for notebooks and terminals."""

from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[object]]  # each begins with its heading
    warning: str = ""

    def html(self) -> str:
        def cell(tag: str, value: object) -> str:
            return f'<{tag} style="text-align: left; padding-right: 1em">{escape(str(value))}</{tag}>'

        rows = [cell("th", head) + "".join(cell("td", x) for x in rest) for head, *rest in self.rows]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notice = f'<p style="color: #d62728">{escape(self.warning)}</p>' if self.warning else ""
        return f"<p><b>{escape(self.title)}</b></p>{notice}<table>{body}</table>"

    def text(self) -> str:
        widths = [max(len(str(x)) for x in column) for column in zip_longest(*self.rows, fillvalue="")]
        lines = ["".join(f"  {x!s:{widths[i]}}" for i, x in enumerate(row)).rstrip() for row in self.rows]
        return "\n".join(filter(None, [self.title, self.warning, *lines]))


class Tabulated:
    """Shows one table, both in a notebook and under `print`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self._table().html()

    def __str__(self) -> str:
        return self._table().text()


def number_with_error(value: float, error: float, style: str) -> str:
    """An error that is zero, or was not estimated, is left out."""
    return format(value, style) + f" ± {float(f'{error:.2g}'):g}" * bool(error > 0)

"""Tables for notebooks and terminals."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[object]]  # each begins with its heading
    warning: str = ""

    def html(self) -> str:
        def cell(tag: str, value: object) -> str:
            return f'<{tag} style="text-align: left; padding-right: 1em">{escape(str(value))}</{tag}>'

        body = "".join(
            f"<tr>{cell('th', head)}{''.join(cell('td', x) for x in rest)}</tr>" for head, *rest in self.rows
        )
        notice = f'<p style="color: #d62728">{escape(self.warning)}</p>' if self.warning else ""
        return f"<p><b>{escape(self.title)}</b></p>{notice}<table>{body}</table>"

    def text(self) -> str:
        widths: dict[int, int] = {}
        for row in self.rows:
            for column, value in enumerate(row):
                widths[column] = max(widths.get(column, 0), len(str(value)))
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

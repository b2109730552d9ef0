"""Tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(title: str, rows: Iterable[Sequence[object]], warning: str = "") -> str:
    """Each row begins with its heading."""

    def cell(tag: str, value: object) -> str:
        return f'<{tag} style="text-align: left; padding-right: 1em">{escape(str(value))}</{tag}>'

    body = "".join(
        f"<tr>{cell('th', head)}{''.join(cell('td', x) for x in rest)}</tr>" for head, *rest in rows
    )
    notice = f'<p style="color: #d62728">{escape(warning)}</p>' if warning else ""
    return f"<p><b>{escape(title)}</b></p>{notice}<table>{body}</table>"

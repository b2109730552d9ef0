"""Lets docstrings be plain text, in which |G| is an absolute value and η* a complex conjugate."""

import re


def _escaped(paragraph):
    if paragraph.lstrip().startswith(">>>"):
        return paragraph
    return re.sub(
        r"`[^`]*`|[|*]", lambda found: found[0] if found[0][0] == "`" else "\\" + found[0], paragraph
    )


def _escape(app, what, name, obj, options, lines):
    lines[:] = "\n\n".join(map(_escaped, "\n".join(lines).split("\n\n"))).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", _escape)
    return {"parallel_read_safe": True}

"""Lets docstrings be plain text, where |G| is a modulus, η* a conjugate and Σ_k has a subscript."""

import re

_SPECIAL = re.compile(r"`[^`]*`|:param \w+:|[|*]|(?<!\w)(?P<symbol>[^\W\d_]†?)_(?P<index>[A-Za-z]{1,2})\b")


def _marked_up(found):
    if found["symbol"]:
        return rf"{found['symbol']}\ :sub:`{found['index']}`\ "
    return found[0] if len(found[0]) > 1 else "\\" + found[0]


def _paragraph(text):
    """An indented one is a command or a formula, and keeps its lines."""
    if text.lstrip().startswith(">>>"):
        return text
    return f".. code-block:: text\n\n{text}" if text.startswith(" ") else _SPECIAL.sub(_marked_up, text)


def _translate(app, what, name, obj, options, lines):
    paragraphs = "\n".join(lines).strip("\n").split("\n\n")
    if what == "module":  # the page has a heading of its own
        paragraphs = paragraphs[1:]
    lines[:] = [*"\n\n".join(map(_paragraph, paragraphs)).split("\n"), ""]


def _is_filler(app, what, name, obj, skip, options):
    """Python gives each field of a NamedTuple a docstring that says nothing."""
    return str(getattr(obj, "__doc__", "")).startswith("Alias for field number") or None


def setup(app):
    app.connect("autodoc-process-docstring", _translate)
    app.connect("autodoc-skip-member", _is_filler)
    return {"parallel_read_safe": True}

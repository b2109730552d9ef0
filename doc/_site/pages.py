"""Completes two kinds of page, which stay plain Markdown in the repository.

The sidebar is made from the links of index.md. A page in tutorials/ is replaced by its script.
"""

import json
import re
from pathlib import Path

import jupytext

EXAMPLES = Path(__file__).parents[2] / "dmft_examples"
OUTPUTS = Path(__file__).parents[1] / "tutorials"
HOW_TO_RUN = """:::{{note}}
This page is the script [`{path}`](../../{path}). Run it with `python {path}`, which saves its pictures in the
current folder, or [open it as a notebook](../index.md#tutorials).
:::"""


def _with_sidebar(index):
    for part in index.split("\n## ")[1:]:
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((\S+)\.md\)", part, re.MULTILINE))
        index += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n\n{pages}\n```\n"
    return index


def _tutorial(script):
    """Below each cell stands what it printed and drew, as doc/run_tutorials.py has recorded it."""
    pieces, printed = [], iter(json.loads((OUTPUTS / f"{script.stem}.json").read_text()))
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            pieces.append(cell.source.replace("](../doc/", "](../"))
        else:
            pieces.append(f"```python\n{cell.source}\n```")
            pieces += [f"```text\n{text}```" for text in [next(printed)] if text]
            pieces += [f"![{name}](../figures/{name})" for name in re.findall(r'"(\w+\.png)"', cell.source)]
    title, rest = "\n\n".join(pieces).split("\n", 1)
    return f"{title}\n\n{HOW_TO_RUN.format(path=f'dmft_examples/{script.name}')}\n{rest}"


def _complete(app, name, source):
    if name == "index":
        source[0] = _with_sidebar(source[0])
    elif name.startswith("tutorials/"):
        script = EXAMPLES / f"{Path(name).name}.py"
        app.env.note_dependency(str(script))
        source[0] = _tutorial(script)


def setup(app):
    app.connect("source-read", _complete)
    return {"parallel_read_safe": True}

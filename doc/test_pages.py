"""Runs every code block of the README and the manual, the tutorials, and the examples in docstrings.

The blocks of a page share a folder and their variables. A comment above a block changes how it runs:

    <!-- reduced: OLD -> NEW; OLD -> NEW -->    replaces text, to make it quick
    <!-- needs: MODULE -->                      leaves it to environments that have this module
    <!-- not run: REASON -->                    is for installation commands and the like
    <!-- file: NAME -->                         saves it as the input of a later block

Each block that is not run is reported as a skipped test.
"""

import doctest
import importlib
import importlib.util
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from triqs_heom.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("dmft_examples/*.md")), *sorted(ROOT.glob("doc/**/*.md"))]
NOTES = r"(?P<notes>(?:<!--.*-->\n)*)"
FENCE = re.compile(rf"^{NOTES}```(?P<language>.*)\n(?P<code>(?s:.*?))^```$", re.MULTILINE)
SCRIPT = re.compile(rf"^{NOTES}.* the script \[`(?P<path>dmft_examples/\w+\.py)`\]", re.MULTILINE)
PROSE = ("text", "math", "{eval-rst}")


@dataclass
class Block:
    place: str
    language: str
    code: str
    notes: dict[str, str]

    @property
    def obstacle(self):
        missing = "needs" in self.notes and not importlib.util.find_spec(self.notes["needs"])
        return f"needs {self.notes['needs']}" if missing else self.notes.get("not run")

    def reduced(self):
        code = self.code
        for old, new in re.findall(r"\s*(.+?) -> ([^;]*);?", self.notes.get("reduced", "")):
            assert old in code, f"{self.place} has no {old!r} to reduce."
            code = code.replace(old, new)
        return code


def blocks_of(page):
    text = page.read_text()

    def block(found, language, code):
        place = f"{page.relative_to(ROOT)}:{text.count(chr(10), 0, found.end('notes')) + 1}"
        return Block(place, language, code, dict(re.findall(r"<!-- ([a-z ]+): (.*) -->", found["notes"])))

    fenced = [block(x, x["language"], x["code"]) for x in FENCE.finditer(text) if x["language"] not in PROSE]
    return fenced + [block(x, "python", (ROOT / x["path"]).read_text()) for x in SCRIPT.finditer(text)]


BLOCKS = {str(page.relative_to(ROOT)): blocks for page in PAGES if (blocks := blocks_of(page))}


def run_command(line):
    """Our own command runs in this process, which saves its start-up."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["triqs-heom"]:
        with pytest.raises(SystemExit) as ending:
            main(words[1:], prog_name="triqs-heom")
        assert not ending.value.code, line
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the examples, and a square lattice in place of the public Wannier file of La₂CuO₄."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("dmft_examples").symlink_to(ROOT / "dmft_examples")
    hoppings = {"-1 0 0": -0.43, "0 -1 0": -0.43, "0 0 0": 12.9, "0 1 0": -0.43, "1 0 0": -0.43}
    rows = [f"{vector} 1 1 {value} 0" for vector, value in hoppings.items()]
    Path("lco_hr.dat").write_text("\n".join(["A square lattice", "1", "5", "1 1 1 1 1", *rows, ""]))


@pytest.mark.parametrize("page", [page for page in BLOCKS if not all(x.obstacle for x in BLOCKS[page])])
def test_the_blocks_of_a_page_run(page, folder):
    variables = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        if block.obstacle:
            continue
        if block.language == "python":
            exec(compile(block.reduced(), block.place, "exec"), variables)
        elif block.language == "sh":
            for line in block.reduced().splitlines():
                run_command(line)
        else:
            assert "file" in block.notes, f"{block.place}: mark it as python, sh or text, or name its file."
            Path(block.notes["file"]).write_text(block.reduced())


@pytest.mark.parametrize("block", [x for blocks in BLOCKS.values() for x in blocks if x.obstacle])
def test_a_block_that_cannot_run_here_is_well_formed(block):
    if block.language == "python":
        compile(block.reduced(), block.place, "exec")
    elif block.language == "sh":
        subprocess.run(["sh", "-n"], input=block.reduced(), text=True, check=True)
    pytest.skip(f"{block.place}: {block.obstacle}")


@pytest.mark.parametrize(
    "path",
    [str(x.relative_to(ROOT)) for x in sorted(ROOT.glob("triqs_heom/**/*.py")) if ">>> " in x.read_text()],
)
def test_the_examples_in_docstrings_hold(path, folder):
    outcome = doctest.testmod(importlib.import_module(".".join(Path(path).with_suffix("").parts)))
    assert outcome.attempted and not outcome.failed

"""Runs every code block of the README and the manual, the tutorials, and the examples in docstrings.

The blocks of a page share a folder and their variables. A comment above a block changes how it runs:

    <!-- reduced: OLD -> NEW; OLD -> NEW -->    replaces text, to make it quick
    <!-- file: NAME -->                         saves it as the input of a later block
    <!-- needs: MODULE -->                      skips its page, except where this module is installed
    <!-- ci: NAME -->                           leaves it to `block NAME` in .ci/run, as it installs or tests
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
OPEN_MPI_IN_A_CONTAINER = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}


@dataclass
class Block:
    place: str
    language: str
    code: str
    notes: dict[str, str]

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
        first = {"PATH": Path(sys.executable).parent, "PYTHONPATH": ROOT}
        paths = {name: os.pathsep.join(filter(None, [str(x), os.getenv(name)])) for name, x in first.items()}
        paths["TMPDIR"] = os.getcwd()  # two launchers that start at once trip over a shared one
        environment = os.environ | paths | OPEN_MPI_IN_A_CONTAINER
        subprocess.run(line, shell=True, check=True, stdin=subprocess.DEVNULL, env=environment, timeout=600)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the examples, and square lattices in place of the public Wannier files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("dmft_examples").symlink_to(ROOT / "dmft_examples")
    hoppings = {"-1 0 0": -0.43, "0 -1 0": -0.43, "0 0 0": 12.9, "0 1 0": -0.43, "1 0 0": -0.43}
    rows = [f"{vector} 1 1 {value} 0" for vector, value in hoppings.items()]
    Path("lco_hr.dat").write_text("\n".join(["A square lattice", "1", "5", "1 1 1 1 1", *rows, ""]))
    pairs = [(a, b) for a in (1, 2, 3) for b in (1, 2, 3)]
    rows = [f"{vector} {a} {b} {value * (a == b)} 0" for vector, value in hoppings.items() for a, b in pairs]
    Path("t2g_hr.dat").write_text("\n".join(["Three equal bands", "3", "5", "1 1 1 1 1", *rows, ""]))
    axes = ["a_1 3.8 0 0", "a_2 0 3.8 0", "a_3 0 0 6.6"]
    Path("lco.wout").write_text("\n".join(["Lattice Vectors (Ang)", *axes, ""]))


def noted(kind):
    """The page and the block of each note of this kind."""
    return [(page, block) for page in BLOCKS for block in BLOCKS[page] if kind in block.notes]


@pytest.mark.parametrize("page", [page for page in BLOCKS if any("ci" not in x.notes for x in BLOCKS[page])])
def test_page(page, folder):
    for block in BLOCKS[page]:
        if "needs" in block.notes and not importlib.util.find_spec(block.notes["needs"]):
            pytest.skip(f"{block.place} needs {block.notes['needs']}")
    variables = {"__name__": "__main__"}
    for block in BLOCKS[page]:
        if "ci" in block.notes:
            continue
        if "file" in block.notes:
            Path(block.notes["file"]).write_text(block.reduced())
        elif block.language == "python":
            exec(compile(block.reduced(), block.place, "exec"), variables)
        else:
            assert block.language == "sh", f"{block.place}: mark it as python, sh or text, or name its file."
            for line in block.reduced().splitlines():
                run_command(line)


def test_ci_runs_what_is_left_to_it():
    script, texts = (ROOT / ".ci/run").read_text(), {}
    for _, block in noted("ci"):
        name = block.notes["ci"]
        assert re.search(rf"\bblock {name}$", script, re.MULTILINE), f".ci/run does not run {block.place}."
        assert texts.setdefault(name, block.code) == block.code, f"{block.place} differs from its namesake."
    for page, block in noted("needs"):
        guard = rf"^[^#\n]*import [\w, .]*\b{block.notes['needs']}\b"
        assert re.search(guard, script, re.MULTILINE), f".ci/run may skip {page} without notice."


@pytest.mark.parametrize(
    "path",
    [str(x.relative_to(ROOT)) for x in sorted(ROOT.glob("triqs_heom/**/*.py")) if ">>> " in x.read_text()],
)
def test_the_examples_in_docstrings_hold(path, folder):
    outcome = doctest.testmod(importlib.import_module(".".join(Path(path).with_suffix("").parts)))
    assert outcome.attempted and not outcome.failed

"""Runs the tutorials, and keeps what each cell prints and draws for the site.

python doc/run_tutorials.py [NAMES...]
"""

import io
import json
import os
import shutil
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import jupytext

DOC = Path(__file__).absolute().parent


def record(name):
    printed, variables = [], {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for cell in jupytext.read(DOC.parent / "dmft_examples" / f"{name}.py").cells:
            if cell.cell_type == "code":
                with redirect_stdout(text := io.StringIO()), redirect_stderr(text):
                    exec(compile(cell.source, f"{name}.py", "exec"), variables)
                printed.append(text.getvalue())
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOC / "figures")
        os.chdir(DOC)
    (DOC / "tutorials" / f"{name}.json").write_text(json.dumps(printed, ensure_ascii=False, indent=0) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or [page.stem for page in DOC.glob("tutorials/*.md")]:
        record(name)

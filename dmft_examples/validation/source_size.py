"""The lines and the tuned numbers of the package: `python source_size.py [COMMIT ...]`, in a checkout.

Lines are all lines of the Python files under triqs_heom/, blank ones, comments and docstrings included.
A tuned number is any numeric literal in those files but the ones that formulas and indices need: 0, 1, 2,
3, 4 and 1/2, real or imaginary, and anything in a subscript. It is named if it stands in an assignment at
the level of a module or a class. The rule also counts some numbers that nobody tuned, such as the sizes of
figures and the coefficients of a series.
"""

import ast
import subprocess
import sys
from collections import Counter, defaultdict

PLAIN = {0, 0.5, 1, 2, 3, 4}


def git(*arguments):
    return subprocess.run(["git", *arguments], check=True, capture_output=True, encoding="utf-8").stdout


def numbers(node, in_function=False):
    """The word "named" or "unnamed" for each tuned number below this node."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float, complex):
        if abs(node.value) not in PLAIN:
            yield "unnamed" if in_function else "named"
    for child in [node.value] if isinstance(node, ast.Subscript) else ast.iter_child_nodes(node):
        yield from numbers(child, in_function or isinstance(node, ast.FunctionDef | ast.Lambda))


def main(commits):
    for commit in commits:
        counts = defaultdict(Counter)
        for path in git("ls-tree", "-r", "--name-only", "--full-tree", commit, "triqs_heom").splitlines():
            if path.endswith(".py"):
                source, folder = git("show", f"{commit}:{path}"), path.split("/")[1]
                for key in "total", "top level" if folder.endswith(".py") else folder:
                    counts[key].update(numbers(ast.parse(source)), lines=len(source.splitlines()))
        print(f"{commit:12} {'lines':>6} {'named':>6} {'unnamed':>8}")
        for key in sorted(counts, key=lambda key: (key == "total", key)):
            print(f"{key:12} {counts[key]['lines']:6} {counts[key]['named']:6} {counts[key]['unnamed']:8}")


if __name__ == "__main__":
    main(sys.argv[1:] or ["HEAD"])

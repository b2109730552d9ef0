"""Any script for cthyb as it stands, and then with only its import changed. It needs TRIQS and cthyb.

    python changed_import.py SCRIPT

Each runs in an empty folder, and the core-seconds are those of the whole process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path


def core_seconds(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(text)
        used = sum(os.times()[2:4])
        subprocess.run([sys.executable, "script.py"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return sum(os.times()[2:4]) - used


def main(script):
    text = Path(script).read_text()
    if "from triqs_cthyb import" not in text:
        sys.exit(f"{script} has no line 'from triqs_cthyb import ...' to change.")
    ours, theirs = (
        core_seconds(text.replace("from triqs_cthyb import", "from triqs_heom import")),
        core_seconds(text),
    )
    print(f"triqs_heom: {ours:.1f} core-s. cthyb: {theirs:.1f}, which is {theirs / ours:.2f} times more.")


if __name__ == "__main__":
    main(*sys.argv[1:])

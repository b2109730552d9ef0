"""Atomic writes beside other writers, such as the ranks of one MPI job."""

import os
import subprocess
import sys

from triqs_heom.io.files import write_atomically


def test_only_the_drafts_of_dead_writers_are_removed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    live, dead = (tmp_path / f".run.h5.part-{pid}-x" for pid in (os.getpid(), ended.pid))
    live.mkdir()
    dead.mkdir()
    write_atomically(tmp_path / "run.h5", b"new")
    assert {path.name for path in tmp_path.iterdir()} == {"run.h5", live.name}

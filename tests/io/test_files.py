"""A file that is written atomically looks like any other. tests/cli covers kills and full disks."""

import os
import subprocess
import sys

from triqs_heom.io.files import write_atomically


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_atomically(tmp_path / "new", b"content")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_replaced_file_keeps_its_mode_and_the_links_to_it(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch(mode=0o600)
    link.symlink_to(file)
    write_atomically(link, b"content")
    assert link.is_symlink() and file.read_bytes() == b"content" and file.stat().st_mode & 0o777 == 0o600
    assert sorted(tmp_path.iterdir()) == [file, link]


def test_only_the_drafts_of_dead_writers_are_removed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    live, dead = (tmp_path / f".run.h5.part-{pid}-x" for pid in (os.getpid(), ended.pid))
    live.mkdir()
    dead.mkdir()
    write_atomically(tmp_path / "run.h5", b"new")
    assert {path.name for path in tmp_path.iterdir()} == {"run.h5", live.name}

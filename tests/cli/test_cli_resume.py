"""The command line as a new user meets it: resuming, Ctrl-C, default names and other people's files."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from commands import blank_figures, command, in_empty_folder  # noqa: F401

from triqs_heom import dmft, impurity
from triqs_heom.cli.outputs import name_of_values

pytestmark = pytest.mark.usefixtures("blank_figures")

QUICK = "--mu 0.3 --accuracy 0.03 --tolerance 0.003"


def test_a_run_needs_only_its_file_to_go_on():
    Path("band.dat").write_text("-1 0\n0 1\n1 0\n")
    command(f"dos band.dat --U 1 --T 1 {QUICK} --max-iterations 1 --out run", 3)
    assert "another U" in command("dos --resume run.h5 --U 2", 2)
    assert "another lattice" in command("bethe --resume run.h5", 2)
    assert "single run" in command("scan --resume run.h5", 2)
    assert "±" in command("--resume run.h5")
    result = dmft.load("run.h5")
    assert result.converged and (result.model.beta, result.controls.accuracy) == (1, 0.03)
    assert "Converged" in command(f"dos --resume band.dat --U 1 --beta 1 {QUICK} --out run")


@pytest.mark.parametrize("line", ["--resume no.h5", "bethe --U 1 --T 1 --resume no.h5", "scan --resume no"])
def test_a_missing_file_is_not_resumed(line):
    assert "no file no.h5" in command(line, 2)
    assert not list(Path().iterdir())


def test_a_scan_returns_to_its_unconverged_points_and_can_be_extended():
    command(f"scan --U 0.5,1 --T 1 {QUICK} --max-iterations 1", 3)
    name = "scan_bethe_U0.5_1_beta1_mu0.3.h5"
    command(f"--resume {name}")
    before = dmft.load(name)
    assert before.converged and all(result.iterations > 1 for result in before.results)
    assert "no extension" in command(f"scan --resume {name} --U 0.5,0.7,1", 2)
    assert "2/5" not in command(f"scan --resume {name} --U 1.5")
    after = dmft.load(name)
    assert after.converged and list(after.table()["U"]) == [0.5, 1, 1.5, 1, 0.5]
    assert after.results[1].history == before.results[1].history


@pytest.mark.parametrize("call", [2, 3])
def test_a_scan_that_is_interrupted_in_its_first_point_goes_on_from_its_file(monkeypatch, call):
    """The first iteration is written at once, and the second only because of the interruption."""
    solve, calls = impurity.solve, []

    def interrupted_once(*arguments, **options):
        calls.append(1)
        if len(calls) == call:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(impurity, "solve", interrupted_once)
    assert "triqs-heom --resume s.h5" in command(f"scan --U 1 --T 2,1 {QUICK} --one-way --out s", 130)
    assert "nothing to draw" in command("plot s.h5", 2)
    command("--resume s.h5")
    assert sum(result.iterations for result in dmft.load("s.h5").results) == len(calls) - 1


def test_different_values_get_different_names():
    lists = [[1, 2], [2, 1], [1, 2, 3, 4, 5], [1, 2, 3, 4.5, 5], [1, 2, 3.5, 4, 5], [1, 1.5, 2, 3, 4, 5]]
    assert len({name_of_values(values) for values in lists}) == len(lists)


@pytest.mark.parametrize(
    "moment",
    [
        "sys.addaudithook(lambda event, what: event == 'import' and what[0] == 'numpy' and press())",
        "os.fsync = lambda _: type('Callback', (), {'__del__': press})()",  # which swallows exceptions
    ],
)
def test_ctrl_c_shows_no_traceback(moment):
    script = (
        "import os, signal, sys; sys.argv[0] = 'triqs-heom'\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"press = lambda *_: signal.raise_signal({signal.SIGINT:d}); {moment}\n"
        "from triqs_heom.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *"bethe --U 1 --T 1".split()], capture_output=True, text=True
    )
    assert done.returncode == 130 and "To go on" in done.stderr and "Traceback" not in done.stderr


def test_a_picture_that_is_not_ours_is_kept(data_directory):
    Path("run.png").write_text("precious")
    for line in ("bethe --U 1 --T 1", "scan --U 1,2 --T 1", "compare --U 1 --T 1"):
        assert "run.png already exists" in command(f"{line} --out run", 2)
    shutil.copy(data_directory / "dmft_run_v1.h5", "run.h5")
    for line in ("--resume run.h5", "plot run.h5"):
        assert "run.png already exists" in command(line, 2)
    assert Path("run.png").read_text() == "precious"
    command("plot run.h5 --overwrite")
    command("plot run.h5")


def test_a_fault_inside_the_solver_is_not_called_bad_input(monkeypatch):
    monkeypatch.setattr(impurity, "solve", lambda *_, **__: int("one"))
    assert "The calculation failed" in command("bethe --U 1 --T 1", 1)


def test_an_error_that_was_not_estimated_is_not_printed_as_a_number():
    output = command("bethe --U 1 --T 1 --tier 2 --n-poles 3", 3)
    assert "nan" not in output and "unknown" in output

"""The commands, their files, and what survives a kill or a full disk."""

import csv
import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import blank_figures, command, in_empty_folder  # noqa: F401
from wannier_cases import D_P, hr_text, supercell

from triqs_heom import dmft
from triqs_heom.h5 import HDFArchive
from triqs_heom.peers import available_peers, montecarlo
from triqs_heom.plot import scan_figure
from triqs_heom.version import version

HOT = "bethe --U 2 --beta 3 --mu 0.6"
HOT_MODEL = dmft.Model(lattice=dmft.Bethe(), U=2, beta=3, mu=0.6)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.h5"
    command(f"{HOT} --out {path}")
    return path


def assert_same_answer(path, finished):
    ours, theirs = dmft.load(path), dmft.load(finished)
    assert ours.converged
    np.testing.assert_allclose(ours.G_iw["up"].data, theirs.G_iw["up"].data, atol=1e-3)
    assert ours.double_occupancy == pytest.approx(theirs.double_occupancy, abs=2e-4)


def test_the_file_has_the_documented_layout(finished):
    with HDFArchive(str(finished), "r") as archive:
        for name in ("G_w", "Sigma_w", "G_iw", "Sigma_iw", "G_w_error", "Sigma_w_error"):
            assert list(archive[name].indices) == ["up", "down"]
        assert archive["G_iw"].total_density().real == pytest.approx(archive["density"], abs=3e-3)
        assert archive["converged"] and archive["mu"] == 0.6 and archive["version"] == version
        assert archive["parameters"] == {
            "lattice": {"name": "bethe"},
            "U": 2,
            "beta": 3,
            "mu": 0.6,
            "afm": False,
        }
        assert archive["controls"]["accuracy"] == dmft.Controls().accuracy
    assert sorted(path.name for path in finished.parent.iterdir()) == ["run.h5", "run.png"]


def test_results_are_replaced_only_on_request(finished, tmp_path):
    before = shutil.copy(finished, tmp_path / "run.h5").read_bytes()
    assert "--overwrite" in command(f"{HOT} --out run.h5", 2)
    assert "another U" in command(f"{HOT} --U 1 --out run --resume", 2)
    assert "beta must be" in command(f"{HOT} --beta 0 --out run --overwrite", 2)
    assert "single run" in command("scan --U 1,2 --beta 3 --out run", 2)
    assert "Converged" in command(f"{HOT} --out run --resume")
    assert (tmp_path / "run.h5").read_bytes() == before
    command(f"{HOT} --mu 0.65 --out run --overwrite --start-from run.h5")
    assert dmft.load("run.h5").mu == 0.65
    assert dmft.load("run.h5").history[0].residual < dmft.load(finished).history[0].residual / 3


def test_an_unconverged_run_says_so_and_can_be_resumed(finished):
    assert "NOT CONVERGED" in command(f"{HOT} --out run --max-iterations 1", 3)
    with h5py.File("run.h5") as file:
        assert not file["converged"][()]
    assert "Resuming" in command(f"{HOT} --out run --resume")
    assert_same_answer("run.h5", finished)


def test_a_run_killed_in_the_middle_of_a_checkpoint_resumes(finished, tmp_path):
    script = (
        "import os, signal; from triqs_heom.cli import main; calls = []\n"
        "os.fsync = lambda _: calls.append(1) or len(calls) < 3 or os.kill(os.getpid(), signal.SIGKILL)\n"
        "main()"
    )
    killed = subprocess.run([sys.executable, "-c", script, *HOT.split(), "--out", "run"], capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    assert (dmft.load("run.h5").iterations, dmft.load("run.h5").converged) == (2, False)
    assert "after iteration 2" in command(f"{HOT} --out run")
    assert_same_answer("run.h5", finished)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "run.png"]


def test_a_write_that_is_cut_short_leaves_the_last_checkpoint(tmp_path):
    """The limit on file size makes the kernel refuse a write half way, as a full disk does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("run.h5") // 2, limits[1]))

    try:
        with pytest.raises(OSError, match="earlier version is intact") as failure:
            dmft.run(HOT_MODEL, out="run.h5", progress=fill_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert failure.value.errno == errno.EFBIG
    assert dmft.load("run.h5").iterations == 1
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_a_file_of_format_1_can_be_drawn_and_continued(data_directory, finished, tmp_path):
    """The sample is the first iteration of this model, on thinned meshes."""
    shutil.copy(data_directory / "dmft_run_v1.h5", "run.h5")
    command("plot run.h5 --out run.pdf")
    assert (tmp_path / "run.pdf").read_bytes().startswith(b"%PDF")
    command(f"{HOT} --out run --resume")
    assert_same_answer("run.h5", finished)


def test_a_scan_of_format_1_opens_whole(data_directory):
    """The sample is from `scan bethe --U 1,2 --beta 2 --mu 0.4 --one-way`."""
    shutil.copy(data_directory / "dmft_scan_v1.h5", "scan.h5")
    table = dmft.load("scan.h5").table()
    assert list(table["U"]) == [1, 2] and all(table["converged"])
    assert table["density"] == pytest.approx([0.94975, 0.82638], abs=1e-5)
    assert table["Im_G_iw0"] == pytest.approx([-0.54573, -0.46917], abs=1e-5)
    command("plot scan.h5")
    assert os.path.getsize("scan.png") > 0
    command("scan --resume scan.h5 --U 2.2")
    longer = dmft.load("scan.h5").table()
    assert list(longer["U"]) == [1, 2, 2.2] and list(longer["density"][:2]) == list(table["density"])


def test_a_scan_of_format_2_opens_whole(data_directory):
    """The sample is `scan bethe --U 1,2 --beta 2 --mu 0.4 --one-way`, interrupted in its second point."""
    stored = dmft.load(data_directory / "dmft_scan_v2.h5")
    (first,), second = stored.results, stored._under_way[1]
    assert first.converged and not stored.finished and (second.model.U, second.iterations) == (2, 1)
    assert first.density == pytest.approx(0.94975, abs=first.errors["density"])
    assert first.errors["density"] < 5e-3 and first.mass_enhancement * first.real_axis_Z == pytest.approx(1)
    assert first.Sigma_w_error["up"].data.shape == first.Sigma_w["up"].data.shape


def test_a_comparison_of_format_1_opens_whole(data_directory):
    """The sample is from `compare --U 2 --beta 2 --mu 0.4 --seconds 1`."""
    with HDFArchive(str(data_directory / "comparison_v1.h5"), "r") as archive:
        stored = {key: archive[key] for key in archive.keys()}
    assert stored["format_version"] == 1 and stored["parameters"]["U"] == 2
    assert stored["heom"]["G_iw"][0] == pytest.approx(-0.05362 - 0.46699j, abs=1e-5)
    for name, error in stored["cthyb_error"].items():
        assert np.shape(error) == np.shape(stored["cthyb"][name]) == np.shape(stored["heom"][name])


def test_a_semicircle_from_a_file_gives_the_bethe_result(finished, tmp_path):
    rows = [f"{x:.4f};{3 * np.sqrt(1 - x * x):.6f}" for x in np.linspace(1, -1, 401)]
    (tmp_path / "band.csv").write_text("\r\n".join(["E;DOS", *rows]).replace(".", ","), encoding="utf-16")
    assert "normalised" in command(HOT.replace("bethe", "dos band.csv"))
    assert_same_answer("band_U2_beta3_mu0.6.h5", finished)


def test_an_interrupted_scan_goes_on_and_writes_table_and_figure(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dmft.scan(
            dmft.Model(lattice=dmft.Cubic(), U=2, beta=1), "T", [1, 0.5], out="sweep.h5", progress=interrupt
        )
    output = command("scan cubic --U 2 --T 1:0.5:0.5 --out sweep")
    assert "1/3" not in output and "2/3" in output
    with open("sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["T"], row["direction"]) for row in rows] == [
        ("1.0", "forward"),
        ("0.5", "forward"),
        ("1.0", "backward"),
    ]
    stored = dmft.load("sweep.h5")
    assert [result.model.beta for result in stored.results] == [1, 2, 1]
    assert [float(row["double_occupancy"]) for row in rows] == [
        result.double_occupancy for result in stored.results
    ]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["sweep.csv", "sweep.h5", "sweep.png"]
    assert "finished" in command("scan cubic --U 2 --T 1,0.5 --out sweep", 2)


@pytest.mark.skipif(not available_peers(), reason="needs pyalps or triqs_cthyb")
def test_compare_reports_both_solvers_with_error_bars():
    output = command("compare --U 2 --beta 4 --mu 0.6 --seconds 1 --out both")
    assert "±" in output and "core-seconds" in output
    with HDFArchive("both.h5", "r") as archive:
        for name in ("G_iw", "G_tau", "density", "double_occupancy"):
            difference = np.abs(archive["heom"][name] - archive["cthyb"][name])
            assert np.all(difference < 6 * np.abs(archive["cthyb_error"][name]) + 5e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{HOT} --filling 0.8", "not both"),
        (f"{HOT} --out missing/run.h5", "does not exist"),
        (f"{HOT} --out run.png", "names the HDF5 file"),
        (f"{HOT} --accuracy 0", "accuracy must be"),
        (f"{HOT} --start-from notes.h5", "not in HDF5 format"),
        (f"{HOT} --out notes.h5 --resume", "cannot be continued"),
        ("dos notes.h5 --U 1 --beta 1", "fewer than two rows"),
        ("plot notes.h5", "not a results file"),
        ("scan --U 1 --beta 1", "exactly one parameter"),
        ("scan --U 1:2:0.3 --beta 1", "lead exactly"),
        ("scan --U 1 --beta 1 --filling 0.5,2.5", "filling must be"),
        ("compare --U 1 --beta 1", "pip install 'pyalps"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(line, message, tmp_path, monkeypatch):
    monkeypatch.setattr(montecarlo, "available_peers", list)
    (tmp_path / "notes.h5").write_text("precious")
    assert message in command(line, 2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.slow
def test_a_cell_with_ligands_and_order_is_run_drawn_and_resumed():
    Path("dp_hr.dat").write_text(hr_text(supercell(D_P, (2, 1, 1))))
    assert "--shell 1 --shell 2" in command("wannier dp_hr.dat --U 1 --beta 1", status=2)
    line = "wannier dp_hr.dat --shell 1 --shell 4 --U 1 --beta 1 --filling 10 --magnetic -+ --field 0.1"
    command(f"{line} --double-counting HELD --max-iterations 1", status=3)
    (file,) = Path().glob("*_field0.1_dcheld_du.h5")
    output = command(f"--resume {file}")
    assert "site 2: magnetization" in output and "thermopower along" in output
    first, second = dmft.load(file).sites
    assert first.magnetization == pytest.approx(second.magnetization, abs=2e-3)
    assert first.magnetization > 0.01 and first.double_counting > 0.5


@pytest.mark.usefixtures("blank_figures")
def test_a_field_is_scanned():
    command("scan bethe --U 1 --beta 2 --field 0,0.1 --one-way --out s")
    without, within = dmft.load("s.h5").table()["magnetization"]
    assert without == 0 and 0.09 < within < np.tanh(0.2)  # above Pauli's 0.082, and below a free spin


def test_a_scan_prints_and_draws_its_transport():
    printed = command("scan square --U 1 --T 0.5,0.4 --filling 0.6 --one-way --out s")
    sweep = dmft.load("s.h5")
    table, labels = sweep.table(), [axes.get_ylabel() for axes in scan_figure(sweep).axes]
    assert (table["hall_coefficient"] < 0).all()  # for electrons
    assert table["hall_coefficient"] * table["hall_number"] == pytest.approx(1)
    assert all(f"{x:.4g} ± " in printed for name in ("resistivity", "hall_coefficient") for x in table[name])
    assert {"σ (e²/ħ)", "thermopower (k_B/|e|)", "Hall coefficient (site volume/|e|)"} <= set(labels)

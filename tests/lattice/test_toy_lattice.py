"""A lattice from outside the package has its command, its scans and its storage."""

import numpy as np
import pytest
from commands import blank_figures, command, in_empty_folder  # noqa: F401

from triqs_heom import dmft
from triqs_heom.lattice.lattices import SingleBand, reads

pytestmark = pytest.mark.usefixtures("blank_figures")


class Box(SingleBand):
    """A flat density of states."""

    name, title = "box", "Flat band"

    def __init__(self, half_width=1.0):
        self.half_width, self.variance = half_width, half_width**2 / 3
        self.band_edges = (-half_width, half_width)

    def hilbert(self, z):
        return np.arctanh(self.half_width / z) / self.half_width

    def description(self):
        return {"name": self.name, "half_width": self.half_width}


class BoxInFile(Box):
    name = "box-file"


@reads("box-file", unit=(float, "Of the number in FILE."))
def read_box(path, options):
    """A flat band whose half width is in FILE."""
    return BoxInFile(float(path.read_text()) * options["unit"]), "Took one number."


def test_the_command_of_a_new_lattice_gives_the_density_of_its_band():
    assert "A flat density of states" in command("--help")
    command("box --U 0 --beta 2 --mu 0.3")
    result = dmft.load("box_U0_beta2_mu0.3.h5")
    assert type(result.model.lattice) is Box
    assert result.density == pytest.approx(np.log((1 + np.exp(2.6)) / (1 + np.exp(-1.4))) / 2, abs=2e-3)


def test_a_new_lattice_with_a_file_is_scanned_and_comes_back_whole(tmp_path, monkeypatch):
    (tmp_path / "width.txt").write_text("4")
    assert "one number" in command("scan box-file width.txt --unit 0.5 --U 0 --T 2,1 --one-way --out s")
    assert dmft.load("s.h5").results[1].model.lattice.band_edges == (-2, 2)
    monkeypatch.setattr(BoxInFile, "hilbert", dmft.Bethe.hilbert)
    with pytest.raises(ValueError, match="redefined"):
        dmft.load("s.h5")

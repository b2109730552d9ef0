"""Running the command line in a test."""

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from triqs_heom.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line, status=0):
    outcome = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests in which rendering would take most of the time."""
    monkeypatch.setattr(Figure, "draw", lambda *_: None)

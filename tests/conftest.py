"""Every test runs on whichever back end imports; the few that need TRIQS itself are marked."""

from pathlib import Path

import pytest

from triqs_heom.interop.backend import backend


def pytest_configure(config):
    config.addinivalue_line("markers", "needs_triqs: uses a part of TRIQS that the embedded back end lacks")


def pytest_report_header():
    return f"triqs_heom back end: {backend.name}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_triqs") and backend.name != "triqs":
        pytest.skip("needs TRIQS itself, and this run is on the embedded back end")


@pytest.fixture(scope="session")
def data_directory():
    return Path(__file__).parent / "data"

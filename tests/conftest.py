"""Every test runs on whichever back end imports; the few that need TRIQS itself are marked."""

import os
from pathlib import Path

import numba
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from triqs_heom.interop.backend import backend

# The first example of a test may wait for the compiler, so none has a deadline.
settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs_triqs: uses a part of TRIQS that the embedded back end lacks")
    config.addinivalue_line(
        "markers", "slow: takes ten seconds or more, and is left out unless -m asks for it"
    )
    if hasattr(config, "workerinput"):
        # Parallel workers fill the cores already, and BLAS threads would spin against each other.
        threadpool_limits(1)
        numba.set_num_threads(1)
        os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_report_header():
    return f"triqs_heom back end: {backend.name}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_triqs") and backend.name != "triqs":
        pytest.skip("needs TRIQS itself, and this run is on the embedded back end")


@pytest.fixture(scope="session")
def data_directory():
    return Path(__file__).parent / "data"

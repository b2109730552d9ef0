"""Limits of memory and time, and Ctrl-C."""

import os
import pkgutil
import signal
import subprocess
import sys
import tracemalloc
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import pytest
from clocks import ticking
from hard_cases import band, exact, green, relative_error, solve, with_bath

import triqs_heom
from triqs_heom import ConvergenceWarning
from triqs_heom.runtime.compiled import Kernel

STRONG = {"up": partial(band, t2=0.25), "beta": 20.0}
TICK = 1e-4
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "NUMBA")}

FIVE_ORBITALS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n

spins = ["up", "down"]
S = Solver(10.0, [(spin, 5) for spin in spins])
S.Delta_iw << 0.25 * SemiCircular(1.0)
h_int = h_int_kanamori(spins, 5, *U_matrix_kanamori(5, 4.0, 0.5), 0.5, off_diag=True)
try:
    S.solve(h_int, -13 * sum(n(spin, i) for spin in spins for i in range(5)), tier=6)
except MemoryError as error:
    print(error)
"""

INTERRUPTED = """
import signal
from hard_cases import band, green, solve, with_bath, write

signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background ignores it
S = solve(with_bath("Delta_iw", band), tier=2, n_poles=2)
before, report = green(S), S.report
write(S.Delta_iw["up"], lambda z: band(z, 3.0))
try:
    S.solve(S.last_solve_parameters["h_int"], S.last_solve_parameters["h_loc0"], accuracy=1e-5, verbosity=2)
except KeyboardInterrupt:
    again = S.evaluate(S.G_iw.mesh)["up"].data
    print("whole:", (green(S) == before).all(), (again == S.G_iw["up"].data).all(), S.report is report)
    solve(S, tier=2, n_poles=2)
    print("new bath:", abs(green(S) - before).max() > 0.05)
"""


def child(script):
    return subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        env=os.environ | ONE_THREAD,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.fixture(scope="module")
def reference():
    return exact(**STRONG, sites=5).G_iw


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on the address space")
def test_five_orbitals_are_refused_under_a_cap_of_2_GB():
    with child(FIVE_ORBITALS) as process:
        output = process.stdout.read()
    assert process.returncode == 0
    assert "Tier 6 would need about" in output and "TB of memory" in output


def test_too_little_memory_for_anything():
    with pytest.raises(MemoryError, match="would need about .* max_memory allows"):
        solve(with_bath("Delta_iw", band), max_memory=1e3)


@pytest.mark.parametrize("spectra", [True, False])
def test_max_memory_is_kept_and_leaves_the_best_result(reference, spectra):
    limit = 16e6 if spectra else 13.5e6
    S = solve(with_bath("Delta_iw", band), accuracy=0.1, spectra=spectra)  # loads the compiled code
    S = with_bath("Delta_iw", **STRONG)
    tracemalloc.start()
    try:
        with pytest.warns(ConvergenceWarning, match="max_memory"):
            solve(S, accuracy=2e-4, max_memory=limit, spectra=spectra)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert limit / 10 < peak < limit
    assert not S.report.converged and 2e-4 < S.report.error_estimate < 0.1
    if spectra:
        assert relative_error(green(S), reference) < 2 * S.report.error_estimate


@pytest.mark.parametrize("max_time", [1, 30, 300])
def test_max_time_leaves_the_best_result(reference, max_time):
    S = with_bath("Delta_iw", **STRONG)
    with pytest.warns(ConvergenceWarning, match="max_time"), ticking(TICK):
        solve(S, accuracy=1e-3, max_time=max_time * TICK)
    assert not S.report.converged
    assert relative_error(green(S), reference) < min(2 * S.report.error_estimate, 0.3)


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process on Windows")
def test_ctrl_c_leaves_the_last_results_whole():
    with child(INTERRUPTED) as process:
        try:
            next(line for line in process.stdout if "unknowns" in line)
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=120)
        finally:
            process.kill()
    assert "whole: True True True" in output and "new bath: True" in output


def test_no_kernel_returns_a_tuple_of_arrays():
    """After Ctrl-C, numba turns such a result into a SystemError, or into a tuple with a hole in it."""
    modules = [
        import_module(found.name)
        for found in pkgutil.walk_packages(triqs_heom.__path__, "triqs_heom.")
        if not found.name.endswith("__main__")
    ]
    kernels = {x.__wrapped__ for module in modules for x in vars(module).values() if isinstance(x, Kernel)}
    assert len(kernels) > 15
    for kernel in kernels:
        returned = get_type_hints(kernel)["return"]
        assert get_origin(returned) is not tuple or set(get_args(returned)) <= {int, float, complex}, kernel

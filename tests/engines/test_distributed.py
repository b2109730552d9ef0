"""One hierarchy spread over MPI ranks with PETSc, against a serial run of the same script."""

import importlib.util

import numpy as np
import pytest
from hard_cases import band, exact, green, relative_error, solve, with_bath
from mpi_runs import needs_mpi, run

needs_petsc = pytest.mark.skipif(not importlib.util.find_spec("petsc4py"), reason="needs petsc4py")

PRELUDE = """
import contextlib, io, pickle, sys, warnings
import numpy as np
from clocks import ticking
from hard_cases import band, green, with_bath
from solver_cases import DOUBLE, NUMBER, SPINS
from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.engines.sparse import equations
from triqs_heom.runtime.ranks import Ranks
from triqs_heom.operators import U_matrix_kanamori, c, c_dag, h_int_kanamori, n

found = {}

def solved(name, S, h_int, h_loc0, **options):
    with contextlib.redirect_stdout(io.StringIO()) as log:
        S.solve(h_int, h_loc0, distribute=True, verbosity=2, **options)
    state = np.concatenate([np.linalg.eigvalsh(block) for block in S.density_matrix])
    found[name] = dict(state=state, log=log.getvalue(), report=S.report, G_iw=green(S))
    found[name]["converged"] = S.report.converged  # before anything has asked for the spectrum
    found[name].update(G_w=S.G_w["up"].data.copy(), Sigma_w=S.Sigma_w["down"].data.copy())
    return S
"""
STORE = """
with open(f"{sys.argv[1]}{Ranks.world().rank}", "wb") as file:
    pickle.dump(found, file)
"""
FIXED = """
solved("doped", with_bath("Delta_iw", band), 2 * DOUBLE, -0.6 * NUMBER, tier=4, n_poles=4)
solved("field", with_bath("Delta_iw", band), 2 * DOUBLE, -0.6 * NUMBER + 0.1 * n("up", 0), tier=4, n_poles=4)

leads = {"L": Lead(Lorentzian(0.3, 6.0), mu=0.9), "R": Lead(Lorentzian(0.5, 6.0), mu=-0.6)}
S = solved("bias", Solver(1.25, SPINS), 3 * DOUBLE, -NUMBER, leads=leads, tier=3, n_pade=2)
found["bias"]["current"] = S.current("L")

h_int = h_int_kanamori(["up", "down"], 2, *U_matrix_kanamori(2, 2.0, 0.4), 0.4, off_diag=True)
levels, leads = np.array([[-1.5, 0.2j], [-0.2j, -1.0]]), {"L": Lead(Lorentzian(0.4, 2.0))}
S = Solver(1.0, [("up", 2), ("down", 2)])
solved("orbitals", S, h_int, [levels, levels], leads=leads, tier=3, n_pade=2)
"""
AUTOMATIC = """
S = solved("metal", with_bath("Delta_iw", band), 2 * DOUBLE, -0.6 * NUMBER, accuracy=5e-4)
found["metal"]["chi"] = S.susceptibility(NUMBER).data

equations._LEAST_LABELS = 1  # so that some ranks hold next to nothing
def gapped(z):
    return band(z, 0.04, -1.2, 0.4) + band(z, 0.03, 1.0, 0.4)
# At the default accuracy an estimate lies within 1% of it, so the linear solver would decide where to stop.
levels = -0.8 * NUMBER + 0.02 * n("up", 0)
solved("gap", with_bath("Delta_iw", gapped, beta=20), 2 * DOUBLE, levels, accuracy=4e-3)
with warnings.catch_warnings(record=True), ticking(1e-4):
    solved("hurried", with_bath("Delta_iw", band), 2 * DOUBLE, -0.6 * NUMBER, accuracy=1e-6, max_time=0.1)
"""
TINY = """
equations._LEAST_LABELS = 0
leads = {"L": Lead(Lorentzian(0.3, 6.0))}
solved("tiny", Solver(1.0, SPINS), 2 * DOUBLE, -0.6 * NUMBER, leads=leads, tier=1, n_pade=1)
"""
REFUSALS = """
S = with_bath("Delta_iw", band)
for name, options in ("memory", dict(tier=6, n_poles=8, max_memory=5e7)), ("petsc", dict(distribute=True)):
    if Ranks.world().rank == 1:
        sys.modules["petsc4py"] = None
    try:
        S.solve(2 * DOUBLE, -0.6 * NUMBER, **options)
    except (MemoryError, ValueError) as error:
        found[name] = str(error)
try:
    S.solve(2 * DOUBLE, -0.6 * NUMBER, distribute=Ranks.world().rank == 0)
except ValueError as error:
    found["disagreement"] = str(error)
from click.testing import CliRunner
from triqs_heom.cli import main
found["command"] = CliRunner().invoke(main, ["bethe", "--U", "1", "--beta", "2", "--out", sys.argv[1]]).output
"""


def both(script, folder, ranks):
    """What a serial run finds, and what each rank finds."""
    _, (serial,) = run(PRELUDE + script + STORE, folder / "serial", 1)
    _, parallel = run(PRELUDE + script + STORE, folder / "parallel", ranks)
    assert all(f"unknowns on {ranks} ranks" in parallel[0][name]["log"] for name in set(serial) - {"hurried"})
    return serial, parallel


def test_distribute_changes_nothing_in_a_serial_run():
    plain, spread = (solve(with_bath("Delta_iw", band), accuracy=0.05, distribute=x) for x in (False, True))
    assert np.array_equal(green(plain), green(spread))


@needs_mpi
@needs_petsc
@pytest.mark.parametrize(("script", "ranks"), [(FIXED, 2), (TINY, 5)], ids=["two ranks", "idle ranks"])
def test_a_fixed_hierarchy_gives_the_serial_result(tmp_path, script, ranks):
    serial, parallel = both(script, tmp_path, ranks)
    for name, alone in serial.items():
        for key in set(alone) - {"log", "report", "converged"}:
            assert all(np.array_equal(found[name][key], parallel[0][name][key]) for found in parallel)
            tolerance = 1e-6 if key == "Sigma_w" else 1e-8  # Σ = F/G, and G is small in the tails
            np.testing.assert_allclose(parallel[0][name][key], alone[key], 0, tolerance, err_msg=name + key)


@needs_mpi
@needs_petsc
def test_automatic_settings_slow_populations_and_later_questions(tmp_path):
    def gapped(z):
        return band(z, 0.04, -1.2, 0.4) + band(z, 0.03, 1.0, 0.4)

    serial, parallel = both(AUTOMATIC, tmp_path, 2)
    references = {"metal": exact(band), "gap": exact(gapped, beta=20, level=-0.79, field=-0.01)}
    for found in parallel:
        for name, reference in references.items():
            assert found[name]["converged"]
            assert found[name]["report"].unknowns == serial[name]["report"].unknowns
            assert relative_error(found[name]["G_iw"], serial[name]["G_iw"]) < 1e-4
            assert relative_error(found[name]["G_iw"], reference.G_iw) < 5e-3
        assert relative_error(found["metal"]["chi"], serial["metal"]["chi"]) < 1e-3
        assert "max_time" in found["hurried"]["report"].message
        assert np.array_equal(found["hurried"]["G_iw"], parallel[0]["hurried"]["G_iw"])


@needs_mpi
def test_refusals_reach_every_rank(tmp_path):
    for found in run(PRELUDE + REFUSALS + STORE, tmp_path / "parallel", 2)[1]:
        assert "With distribute=True" in found["memory"]
        assert "needs petsc4py" in found["petsc"]
        assert "different values of distribute" in found["disagreement"]
        assert "without mpirun" in found["command"]

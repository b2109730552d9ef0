"""Two MPI ranks against a serial run."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from mpi_runs import needs_mpi, run

from triqs_heom.runtime.ranks import Ranks

SCRIPT = """
import os, pickle, sys, warnings
import threadpoolctl
from clocks import ticking
from triqs_heom import Solver
from triqs_heom.gf import SemiCircular, inverse, iOmega_n
from triqs_heom.runtime.threads import n_threads
from triqs_heom.runtime.ranks import Ranks
from triqs_heom.operators import n

team = Ranks.world()
found = {"workers": team.map(lambda item: (item, team.rank), "abc"), "errors": []}
with team.threads():
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    found["threads"] = max(n_threads(), *blas)

S = Solver(4.0, [("up", 1), ("down", 1)], n_iw=100, n_w=101)
h_int = 2 * n("up", 0) * n("down", 0) + 0.1 * n("up", 0)
S.G_iw << SemiCircular(1.0)
for iteration in range(2):
    for name, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + 0.6 - 0.1 * S.G_iw[name])
    S.solve(h_int=h_int, n_cycles=10)
found["results"] = [g.data.copy() for name in ("G_iw", "G_w", "Sigma_iw") for _, g in getattr(S, name)]

with ticking(1e-5 * (1 + 2 * team.rank)):  # the ranks must stop together, though their clocks differ
    S.solve(h_int=h_int, accuracy=1e-4, max_time=3e-4, verbosity=0)
for wrong in (h_int * (1 + team.rank), h_int + team.rank * n("sideways", 0)) if team.size > 1 else ():
    try:
        S.solve(h_int=wrong)
    except ValueError as error:
        found["errors"].append(str(error))
S.G0_iw << inverse(iOmega_n + 0.6 - 0.1 * SemiCircular(1.0))
S.solve(h_int=h_int, engine="train", accuracy=0.05, verbosity=0)  # the ranks take one spin each
found["results"] += [g.data.copy() for _, g in S.G_iw]
with open(f"{sys.argv[1]}{team.rank}", "wb") as file:
    pickle.dump(found, file)
"""


def test_a_serial_team():
    team = Ranks()
    with team.threads():
        assert (team.rank, team.size, team.agree(3), team.map(abs, [-1, 2])) == (0, 1, 3, [1, 2])


def test_a_launcher_without_mpi4py_gives_a_serial_team_and_a_warning(monkeypatch):
    monkeypatch.setenv("PMI_RANK", "1")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.warns(UserWarning, match="Install mpi4py"):
        assert Ranks.world.__wrapped__().size == 1


@pytest.mark.parametrize(
    "launcher", [{"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"}, {"PMI_RANK": "3"}]
)
def test_a_launcher_of_another_mpi_gives_a_warning(monkeypatch, launcher):
    """A library that does not know the launcher starts each process in a world of its own."""
    world = SimpleNamespace(Get_rank=lambda: 0, Get_size=lambda: 1)
    library = SimpleNamespace(COMM_WORLD=world, Get_library_version=lambda: "MPICH Version: 4.2\nmore")
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=library))
    for name, value in launcher.items():
        monkeypatch.setenv(name, value)
    with pytest.warns(UserWarning, match=r"MPICH Version: 4.2\) does not match the launcher"):
        assert Ranks.world.__wrapped__().size == 1


@needs_mpi
def test_two_ranks_give_the_serial_result_with_one_log(tmp_path):
    _, (serial,) = run(SCRIPT, tmp_path / "serial", 1)
    done, ranks = run(SCRIPT, tmp_path / "parallel", 2)
    assert (done.stdout.count("no effect"), done.stdout.count("triqs_heom: solved")) == (1, 2)
    assert done.stderr.count("ConvergenceWarning") == 2  # for the spectrum that is read, and for max_time
    for found in ranks:
        assert found["workers"] == [("a", 0), ("b", 1), ("c", 0)]
        assert found["threads"] <= max(1, os.cpu_count() // 2)
        assert "different problems" in found["errors"][0] and "sideways" in found["errors"][1]
        for ours, first, alone in zip(found["results"], ranks[0]["results"], serial["results"], strict=True):
            assert np.array_equal(ours, first)
            np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-8)


QUESTIONS = """
import pickle, sys
import numpy as np
from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.runtime.ranks import Ranks
from triqs_heom.operators import c, n

up, down, rank = n("up", 0), n("down", 0), Ranks.world().rank
S = Solver(1.25, [("up", 1), ("down", 1)], n_iw=20, n_tau=11, n_w=11)
leads = {"L": Lead(Lorentzian(0.1, 6)), "R": Lead(Lorentzian(0.2, 6))}
S.solve(2 * up * down, -0.7 * (up + down), leads=leads, measure_O_tau=(up, down), accuracy=0.05)
found = [S.O_tau.data, S.susceptibility(up - down).data]
leads["R"] = Lead(Lorentzian(0.2, 6), mu=0.5)
S.solve(2 * up * down, -0.7 * (up + down), leads=leads, accuracy=0.05)
questions = [
    lambda: S.current("L"),
    lambda: S.correlation(up, times=[0, 1]),
    lambda: S.retarded(c("up", 0)).data,
    lambda: S.lesser()["up"].data,
    lambda: S.conductance("L"),
    lambda: S.evolve([0, 0.5], voltages={"L": 0.3}).current("R"),
]
# The ranks ask in different orders, and the first once more, which would hang a collective call.
answers = {i: questions[i]() for i in np.roll(range(len(questions)), 2 * rank)}
if rank == 0:
    S.susceptibility(up)
with open(f"{sys.argv[1]}{rank}", "wb") as file:
    pickle.dump(found + [answers[i] for i in sorted(answers)], file)
"""


@needs_mpi
def test_each_rank_answers_its_own_questions_as_a_serial_run_does(tmp_path):
    _, (serial,) = run(QUESTIONS, tmp_path / "serial", 1)
    for found in run(QUESTIONS, tmp_path / "parallel", 2)[1]:
        for ours, alone in zip(found, serial, strict=True):
            np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-7)

"""Two MPI ranks with distribute=True against a serial run: results, memory and time.

    python dmft_examples/benchmarks/distributed.py

It needs mpirun, mpi4py and petsc4py. Every process has one thread. The hierarchy's memory is the rise of
the resident size from just after a small solve to the peak, so PETSc's own vectors and buffers count.
"""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import n

UP, DOWN, SPINS = n("up", 0), n("down", 0), [("up", 1), ("down", 1)]
OPTIONS = {"distribute": True, "verbosity": 0}


def table_s2(tier):
    S, leads = Solver(1 / 0.075, SPINS), {"L": Lead(Lorentzian(1, 10))}
    S.solve(15 * UP * DOWN, -5 * (UP + DOWN), leads=leads, n_pade=12, tier=tier, spectra=False, **OPTIONS)
    return {"ρ": np.concatenate([block.ravel() for block in S.density_matrix])}, S.report


def doped_spectrum(tier):
    S = Solver(20, SPINS)
    S.Delta_w << 0.25 * SemiCircular(1.0)
    S.solve(2 * UP * DOWN, -0.7 * (UP + DOWN), n_poles=8, tier=tier, **OPTIONS)
    rho = np.concatenate([block.ravel() for block in S.density_matrix])
    return {"ρ": rho, "G(ω)": S.G_w["up"].data}, S.report


CASES = {"Table S2, tier 5": (table_s2, 5), "G(ω) of a doped impurity, tier 6": (doped_spectrum, 6)}


def work(title, folder):
    case, tier = CASES[title]
    case(3)  # imports and compiles
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    results, report = case(tier)
    seconds = time.perf_counter() - began
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    Path(folder, str(os.getpid())).write_bytes(pickle.dumps((results, report.unknowns, memory, seconds)))


def on_ranks(title, ranks):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*launcher, sys.executable, __file__, title, folder], env=environment, check=True)
        return [pickle.loads(path.read_bytes()) for path in Path(folder).iterdir()]


def main():
    for ranks in 1, 2:  # compilation leaves memory behind, so it gets processes of its own
        on_ranks("warm-up", ranks)
    for title in CASES:
        ((serial, unknowns, memory, seconds),) = on_ranks(title, 1)
        print(f"{title}: {unknowns} unknowns; serial {memory / 1e6:.0f} MB, {seconds:.1f} s")
        for results, _, own_memory, own_seconds in on_ranks(title, 2):
            differences = (f"{name} by {abs(results[name] - serial[name]).max():.0e}" for name in serial)
            print(
                f"  one of two ranks: {own_memory / 1e6:.0f} MB ({own_memory / memory:.0%}), "
                f"{own_seconds:.1f} s; differs in {' and '.join(differences)}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["warm-up"]:
        table_s2(3), doped_spectrum(3)
    else:
        work(*sys.argv[1:]) if sys.argv[1:] else main()

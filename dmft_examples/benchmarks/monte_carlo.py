"""Core-seconds to an error of 1e-3 in G(iω₀), against ALPS CT-HYB, and the cost of the whole Bethe loop.

    python dmft_examples/benchmarks/monte_carlo.py [SECONDS]

The bath is semicircular with t² = 0.25, and U = 2. CT-HYB samples for SECONDS (100) at each temperature in
200 independent chains, with its improved estimator and a tuned measurement interval. Its time is then scaled
by the square of its standard error over 1e-3, which leaves it uncertain by 10%.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import n
from triqs_heom.peers import DensityImpurity, solve_cthyb

U, ERROR = 2.0, 1e-3
INTERVALS = {20: 100, 50: 300}  # for each β, in the flat optimum of a scan over a factor of 15


def with_triqs_heom(beta, accuracy):
    start = time.process_time()
    S = Solver(beta, [("up", 1), ("down", 1)])
    S.Delta_w << 0.25 * SemiCircular(1.0)
    up, down = n("up", 0), n("down", 0)
    S.solve(U * up * down, -U / 2 * (up + down), accuracy=accuracy, verbosity=0)
    return S.G_iw["up"].data[S.n_iw, 0, 0].imag, S.report.error_estimate, time.process_time() - start


def loop_core_seconds():
    """Of the command as a user runs it, with its imports and its figure."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "triqs_heom", "bethe", "--U", "2", "--beta", "20"]
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(seconds=100.0):
    needed = {}
    for beta, interval in INTERVALS.items():
        size = abs(with_triqs_heom(beta, 5e-2)[0])  # this also compiles
        value, estimate, ours = with_triqs_heom(beta, ERROR / size)
        omega = np.pi * (2 * np.arange(1024) + 1) / beta
        problem = DensityImpurity.hubbard(beta, U, U / 2, 0.5j * (omega - np.hypot(omega, 1)))
        result = solve_cthyb(problem, seconds=float(seconds), chains=200, interval=interval, peer="pyalps")
        chains = result.G_iw.samples[:, :, 0].imag.mean(1)  # the peer may average over spin
        error = chains.std(ddof=1) / np.sqrt(len(chains))
        needed[beta] = result.core_seconds * (error / ERROR) ** 2
        print(f"β = {beta}: triqs_heom {value:.4f} ± {estimate * size:.4f} in {ours:.2f} core-s")
        print(f"        CT-HYB     {chains.mean():.4f} ± {error:.4f} in {result.core_seconds:.0f} core-s")
        print(
            f"        CT-HYB needs {needed[beta]:.0f} core-s: {needed[beta] / ours:.0f} times more",
            flush=True,
        )
    loop_core_seconds()  # compiles, and lets Python cache its byte code
    loop = loop_core_seconds()
    print(f"The Bethe loop at β = 20 takes {loop:.1f} core-s, {loop / needed[20]:.2f} of one CT-HYB solve")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Core-seconds to a given error in G(iω₀), against ALPS CT-HYB, and the cost of the whole Bethe loop.

    python dmft_examples/benchmarks/monte_carlo.py [SECONDS] [LEVEL]

The bath is semicircular with t² = 0.25, U = 2, and the LEVEL is −1 at half filling. We are given Δ(iωₙ) and
that error as our accuracy, and the best of three times counts. At each temperature CT-HYB samples for SECONDS
(100) in 100 chains, with its improved estimator and a tuned interval, with and without spin flips. The better
time is scaled by the square of its standard error over the wanted one, which leaves it uncertain by 15%.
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

U, ERRORS = 2.0, (1e-3, 1e-2)
INTERVALS = {20: 100, 50: 300, 100: 600}  # for each β; the optimum is flat, and in proportion to β


def with_triqs_heom(beta, level, accuracy):
    """The core-seconds until G(iωₙ), the further ones until G(ω), G(iω₀), and its estimated error."""
    start = time.process_time()
    S = Solver(beta, [("up", 1), ("down", 1)])
    S.Delta_iw << 0.25 * SemiCircular(1.0)
    up, down = n("up", 0), n("down", 0)
    S.solve(U * up * down, level * (up + down), accuracy=accuracy, verbosity=0)
    value, middle = S.G_iw["up"].data[S.n_iw, 0, 0], time.process_time()
    S.G_w, S.G_w_error  # noqa: B018
    return middle - start, time.process_time() - middle, value, S.report.error_estimate * abs(value)


def with_cthyb(beta, level, seconds, spin_flip):
    """The core-seconds times the variance of G(iω₀), whose real part vanishes at half filling."""
    omega = np.pi * (2 * np.arange(1024) + 1) / beta
    problem = DensityImpurity.hubbard(beta, U, -level, 0.5j * (omega - np.hypot(omega, 1)))
    result = solve_cthyb(
        problem, seconds=seconds, chains=100, interval=INTERVALS[beta], peer="pyalps", spin_flip=spin_flip
    )
    chains = result.G_iw.samples[:, :, 0].mean(1)  # the peer may average over spin
    chains = 1j * chains.imag if level == -U / 2 else chains
    error, spent = chains.std(ddof=1) / np.sqrt(len(chains)), result.core_seconds
    print(f"  CT-HYB, {spin_flip=}: {chains.mean():.4f} ± {error:.4f} in {spent:.0f} core-s", flush=True)
    return spent * error**2


def loop_core_seconds():
    """Of the command as a user runs it, with its imports and its figure."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "triqs_heom", "bethe", "--U", "2", "--beta", "20"]
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(seconds=100.0, level=-U / 2):
    costs = {}
    for beta in INTERVALS:
        print(f"β = {beta}")
        costs[beta] = min(with_cthyb(beta, level, seconds, spin_flip) for spin_flip in (True, False))
        size = abs(with_triqs_heom(beta, level, 5e-2)[2])  # this also compiles
        for error in ERRORS:
            ours, real_axis, value, estimate = min(
                (with_triqs_heom(beta, level, error / size) for _ in range(3)), key=lambda run: run[0]
            )
            theirs = costs[beta] / error**2
            print(
                f"  for {error:g}: {value:.4f} ± {estimate:.4f} in {ours:.2f} core-s, and {real_axis:.2f} "
                f"more for G(ω). CT-HYB needs {theirs:.3g} core-s, {theirs / ours:.3g} times more",
                flush=True,
            )
    loop_core_seconds()  # compiles, and lets Python cache its byte code
    loop = loop_core_seconds()
    share = loop * ERRORS[0] ** 2 / costs[20]
    print(f"The Bethe loop at β = 20 takes {loop:.1f} core-s, {share:.2f} of one CT-HYB solve to 1e-3")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

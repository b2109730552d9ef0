"""The antiferromagnet and the scan through the Mott transition, against an earlier commit.

    python loops.py [COMMIT]

It needs a git checkout. The core-seconds are those of the whole command, once its kernels are compiled.
The errors are the solver's largest final estimates, and the largest distances from a finer run of this
version. Only the latter include what the loop amplifies. Round-off changes the path of a loop, and so
the scan, whose time depends most on that, is repeated with a β that differs in the sixth digit.
"""

import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from first_run import CHECKOUT, unpack

from triqs_heom.dmft import load

JOBS = [  # the command, its values of β, and the options of the finer run
    ("bethe --U 2 --afm", [20], "--accuracy 1e-3"),
    ("scan bethe --U 2.2,2.38,2.7", [50, 50.0001, 50.0002, 50.0003], "--accuracy 5e-4 --tolerance 2e-4"),
]
MATSUBARA = 100  # frequencies that are compared


def measured(source, job):
    """The core-seconds, and the result at each point."""
    with tempfile.TemporaryDirectory() as folder:
        used, out = sum(os.times()[2:4]), Path(folder, "out.h5")
        command = [sys.executable, "-m", "triqs_heom", *job.split(), "--out", out]
        variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        seconds, found = sum(os.times()[2:4]) - used, load(out)
    return seconds, getattr(found, "results", [found])


def errors(result, finer):
    """The estimates for G(iωₙ) and A(ω), and then the distances; all relative to the largest value."""
    last, found = result.history[-1], []
    for x in result, finer:
        matsubara, real = x.G_iw["up"].data[:, 0, 0], x.G_w["up"].data[:, 0, 0]
        found.append(
            (matsubara[len(matsubara) // 2 :][:MATSUBARA], np.interp(finer.omega, x.omega, real.imag))
        )
    distances = (abs(own - other).max() / abs(other).max() for own, other in zip(*found, strict=True))
    return last.error_estimate, last.spectral_error_estimate, *distances


def main(commit="3408302"):
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        for source in earlier, CHECKOUT:
            measured(source, "scan bethe --mu 0.5,0.3 --U 1 --beta 2 --one-way")  # compiles
        for job, betas, options in JOBS:
            _, finer = measured(CHECKOUT, f"{job} --beta {betas[0]} {options}")
            totals = np.zeros(2)
            for beta, (version, source) in product(betas, enumerate([earlier, CHECKOUT])):
                seconds, results = measured(source, f"{job} --beta {beta}")
                totals[version] += seconds
                worst = np.max([errors(*pair) for pair in zip(results, finer, strict=True)], axis=0)
                print(
                    f"  β = {beta}, {(commit, 'now')[version]}: {seconds:.1f} core-s, "
                    + f"{sum(x.iterations for x in results)} iterations, "
                    + "estimates {:.1e} and {:.1%}, distances {:.1e} and {:.1%}".format(*worst),
                    flush=True,
                )
            print(f"{job}: {totals[0] / totals[1]:.2f} times faster", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

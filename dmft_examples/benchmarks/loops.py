"""The antiferromagnet and the scan through the Mott transition, against an earlier commit.

    python loops.py [COMMIT]

It needs a git checkout. The core-seconds are those of the whole command, once its kernels are compiled.
The errors are the solver's largest final estimates, and the largest distances from a finer run of this
version. Only the latter include what the loop amplifies. Round-off changes the path of a loop, and so
the scan, whose time depends most on that, is repeated with a β that differs in the sixth digit.
The earlier version can stray into far larger hierarchies; it is then stopped, and the median ratio counts.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from first_run import CHECKOUT, unpack

from triqs_heom.dmft import load
from triqs_heom.dmft.result import positive_frequencies

JOBS = [  # the command, its values of β, and the options of the finer run
    ("bethe --U 2 --afm", [20], "--accuracy 1e-3"),
    ("scan bethe --U 2.2,2.38,2.7", [50, 50.0001, 50.0002, 50.0003], "--accuracy 1e-3 --tolerance 4e-4"),
]
PATIENCE = 10  # times our own run, for the earlier version
MATSUBARA = 100  # frequencies that are compared


def measured(source, job, limit=None):
    """The core-seconds, and the result at each point."""
    with tempfile.TemporaryDirectory() as folder:
        used, out = sum(os.times()[2:4]), Path(folder, "out.h5")
        command = [sys.executable, "-m", "triqs_heom", *job.split(), "--out", out]
        variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True, timeout=limit)
        seconds, found = sum(os.times()[2:4]) - used, load(out)
    return seconds, getattr(found, "results", [found])


def errors(result, finer):
    """The estimates for G(iωₙ) and A(ω), and then the distances; all relative to the largest value."""
    last, found = result.history[-1], []
    for x in result, finer:
        spectrum = np.interp(finer.omega, x.omega, x.G_w["up"].data[:, 0, 0].imag)
        found.append((positive_frequencies(x.G_iw)[0, :MATSUBARA], spectrum))
    distances = (abs(own - other).max() / abs(other).max() for own, other in zip(*found, strict=True))
    return last.error_estimate, last.spectral_error_estimate, *distances


def reported(title, run, finer):
    seconds, results = run
    worst = np.max([errors(*pair) for pair in zip(results, finer, strict=True)], axis=0)
    print(
        f"  {title}: {seconds:.1f} core-s, {sum(x.iterations for x in results)} iterations, "
        + "estimates {:.1e} and {:.1%}, distances {:.1e} and {:.1%}".format(*worst),
        flush=True,
    )
    return seconds


def main(commit="3408302"):
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        for source in earlier, CHECKOUT:
            measured(source, "scan bethe --mu 0.5,0.3 --U 1 --beta 2 --one-way")  # compiles
        for job, betas, options in JOBS:
            (_, finer), ratios = measured(CHECKOUT, f"{job} --beta {betas[0]} {options}"), []
            for beta in betas:
                now = reported(f"β = {beta}, now", measured(CHECKOUT, f"{job} --beta {beta}"), finer)
                try:
                    then = measured(earlier, f"{job} --beta {beta}", PATIENCE * now)
                    ratios.append(reported(f"β = {beta}, {commit}", then, finer) / now)
                except subprocess.TimeoutExpired:
                    print(f"  β = {beta}, {commit}: stopped after {PATIENCE * now:.0f} s", flush=True)
                    ratios.append(PATIENCE)
            print(f"{job}: {np.median(ratios):.2f} times faster, and at least {min(ratios):.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

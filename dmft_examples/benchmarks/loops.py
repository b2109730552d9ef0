"""The antiferromagnet and the scan through the Mott transition, against an earlier commit.

    python loops.py [COMMIT]

It needs a git checkout. The core-seconds are those of the whole command, once its kernels are compiled.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from first_run import CHECKOUT, unpack

from triqs_heom.dmft import load

JOBS = "bethe --U 2 --beta 20 --afm", "scan bethe --U 2.2,2.38,2.7 --beta 50"


def measured(source, job):
    """The core-seconds, the iterations, and the largest final estimates for G(iωₙ) and for A(ω)."""
    with tempfile.TemporaryDirectory() as folder:
        used, out = sum(os.times()[2:4]), Path(folder, "out.h5")
        command = [sys.executable, "-m", "triqs_heom", *job.split(), "--out", out]
        variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_NUM_THREADS": "1"}
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        seconds, found = sum(os.times()[2:4]) - used, load(out)
    histories = [result.history for result in getattr(found, "results", [found])]
    estimates = [(history[-1].error_estimate, history[-1].spectral_error_estimate) for history in histories]
    return seconds, sum(map(len, histories)), *map(max, zip(*estimates, strict=True))


def main(commit="3408302"):
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        for source in earlier, CHECKOUT:
            measured(source, "bethe --U 1 --beta 2")  # compiles
        for job in JOBS:
            then, now = measured(earlier, job), measured(CHECKOUT, job)
            for title, row in (commit, then), ("now", now):
                print("{}, {}: {:.0f} core-s, {} iterations, errors {:.1e}, {:.1%}".format(job, title, *row))
            print(f"  {then[0] / now[0]:.2f} times faster", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

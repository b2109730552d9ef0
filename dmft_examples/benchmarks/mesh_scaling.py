"""Time and memory of one solve, all outputs included, as its meshes grow tenfold.

Each case runs in a process of its own. Time is processor time. Memory is the peak of what Python and NumPy
allocate, taken in a second run. The exit status is 1 if either grows faster than the meshes.
"""

import multiprocessing
import time
import tracemalloc

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import n


def solve(source, factor):
    sizes = {"n_iw": 1025 * factor, "n_tau": 10000 * factor + 1, "n_w": 2000 * factor + 1}
    S = Solver(10.0, [("up", 1), ("down", 1)], **sizes)
    getattr(S, source) << 0.25 * SemiCircular(1.0)
    S.solve(2 * n("up", 0) * n("down", 0), -0.6 * (n("up", 0) + n("down", 0)), verbosity=0)
    return S.G_w, S.Sigma_w, S.G_iw, S.Sigma_iw, S.G_tau, S.G_l


def measure(source, factor):
    solve(source, 1)  # loads the compiled code
    start = time.process_time()
    solve(source, factor)
    seconds = time.process_time() - start
    tracemalloc.start()
    solve(source, factor)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def main():
    worst = 0.0
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for source in ("Delta_w", "Delta_iw"):
            last = None
            for factor in (1, 10):
                cost = pool.apply(measure, (source, factor))
                growth = [new / old for new, old in zip(cost, last or cost, strict=True)]
                print(
                    f"{source:8} meshes x{factor:<3}  {cost[0]:5.1f} core-s (x{growth[0]:.1f})  "
                    f"{cost[1]:6.0f} MB (x{growth[1]:.1f})",
                    flush=True,
                )
                worst, last = max(worst, *growth), cost
    raise SystemExit(worst > 10)


if __name__ == "__main__":
    main()

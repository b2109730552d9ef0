"""Where the solver reaches its default accuracy within a time limit, and at what cost.

    python dmft_examples/validation/convergence_map.py [ORBITALS ...] [--seconds 30]

The impurity is half filled, with a Kanamori interaction of J = U/5, in the bath Δ(iωₙ) = t² SemiCircular(1).
Each row goes down in temperature until the solver warns. The output is a Markdown table.
"""

import argparse
import time
import warnings

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n

SPINS = ["up", "down"]
GRIDS = {  # for each number of orbitals, the values of β and of (t², U)
    1: ([5, 20, 100, 400], [(0.05, 2), (0.25, 1), (0.25, 2), (0.25, 4), (1, 4)]),
    2: ([2, 10, 40], [(0.01, 2), (0.05, 2), (0.25, 2), (0.25, 6)]),
    3: ([2, 10], [(0.01, 2), (0.05, 2)]),
}


def solve(orbitals, t2, U, beta, **options):
    S = Solver(beta, [(spin, orbitals) for spin in SPINS])
    S.Delta_iw << t2 * SemiCircular(1.0)
    J = U / 5
    h_int = h_int_kanamori(SPINS, orbitals, *U_matrix_kanamori(orbitals, U, J), J, off_diag=True)
    mu = U / 2 + (orbitals - 1) * (U - 2.5 * J)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        S.solve(h_int, -mu * sum(n(s, i) for s in SPINS for i in range(orbitals)), verbosity=0, **options)
    return S.report


def row(orbitals, t2, U, betas, seconds):
    cells = []
    for beta in betas:
        start = time.process_time()
        report = solve(orbitals, t2, U, beta, max_time=seconds)
        cost = f"{time.process_time() - start:.1f} s, {report.unknowns / 1e3:,.0f}k"
        cells.append(cost if report.converged else f"warns at {report.error_estimate:.1%} ({cost})")
        if not report.converged:
            break
    return f"| {t2} | {U} | {' | '.join(cells + ['–'] * (len(betas) - len(cells)))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("orbitals", type=int, nargs="*", default=list(GRIDS))
    parser.add_argument("--seconds", type=float, default=30, help="max_time of each solve")
    given = parser.parse_args()
    if not set(given.orbitals) <= set(GRIDS):
        parser.error(f"the numbers of orbitals are {list(GRIDS)}")
    solve(1, 0.05, 1, 1)  # so that compiling counts against no cell
    for orbitals in given.orbitals:
        betas, rows = GRIDS[orbitals]
        print(f"\n{orbitals} orbital(s): core-seconds and unknowns\n")
        print(f"| t² | U | {' | '.join(f'β = {beta}' for beta in betas)} |\n{'|---' * (2 + len(betas))}|")
        for t2, U in rows:
            print(row(orbitals, t2, U, betas, given.seconds), flush=True)


if __name__ == "__main__":
    main()

"""The cost of the half-filled Hubbard model over U and T, in units of `triqs-heom bethe --U 2 --beta 20`.

    python hubbard_map.py

All are core-seconds of whole commands, once the kernels are compiled. The first is the antiferromagnet of
DCore's tutorial. The script fails if a run does not converge.
"""

from itertools import product

import numpy as np
from first_run import CHECKOUT
from loops import measured

REPULSIONS, BETAS = (0.5, 1, 2, 3, 5), (5, 10, 20, 50, 100)


def main():
    unit = np.median([measured(CHECKOUT, "bethe --U 2 --beta 20")[0] for _ in range(5)])
    seconds, (result,) = measured(CHECKOUT, job := "square --U 1 --beta 40 --afm")
    print(f"The unit is {unit:.1f} core-s.")
    print(f"{job}: {seconds / unit:.1f}, with m = {result.magnetization:.4f}", flush=True)
    for order, lattice in product(("", "--afm"), ("bethe", "square")):
        print(f"{lattice} {order}".ljust(14), *(f"β = {beta}".rjust(8) for beta in BETAS))
        for U in REPULSIONS:
            costs = [measured(CHECKOUT, f"{lattice} --U {U} --beta {beta} {order}")[0] for beta in BETAS]
            print(f"  U = {U}".ljust(14), *(f"{cost / unit:8.1f}" for cost in costs), flush=True)


if __name__ == "__main__":
    main()

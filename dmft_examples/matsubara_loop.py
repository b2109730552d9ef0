"""The Hubbard model on the Bethe lattice, iterated on the Matsubara axis as with CT-HYB.

Runs as it is or under mpirun, and writes matsubara_loop.h5.
"""

import numpy as np

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular, inverse, iOmega_n
from triqs_heom.h5 import HDFArchive
from triqs_heom.mpi import is_master_node
from triqs_heom.operators import n

U, t, beta = 2.0, 0.5, 10.0
mu = U / 2
double_occupancy = n("up", 0) * n("down", 0)

S = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)])
S.G_iw << SemiCircular(2 * t)

for iteration in range(1, 31):
    g = 0.5 * (S.G_iw["up"] + S.G_iw["down"])
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + mu - t**2 * g)

    S.solve(h_int=U * double_occupancy, verbosity=0)

    change = np.abs(S.G_iw["up"].data - g.data).max()
    if is_master_node():
        print(f"iteration {iteration}: G changed by {change:.1e}")
    if change < 1e-3:
        break
else:
    raise SystemExit("The loop has not converged.")

if is_master_node():
    print(f"Im G(iw_0) = {S.G_iw['up'](0)[0, 0].imag:.4f}")
    print(f"double occupancy = {S.expectation(double_occupancy):.4f}")
    with HDFArchive("matsubara_loop.h5", "w") as archive:
        archive["G_iw"] = S.G_iw
        archive["Sigma_iw"] = S.Sigma_iw
        archive["G_w"] = S.G_w  # on the real axis, from the same solution
        archive["S"] = S

"""Two orbitals with a Kanamori interaction, a crystal field and a bath that mixes them.

Runs as it is or under mpirun, and writes kanamori_impurity.h5.
"""

import numpy as np

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular, inverse, iOmega_n
from triqs_heom.h5 import HDFArchive
from triqs_heom.mpi import is_master_node
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n

U, J, mu, beta = 2.0, 0.4, 2.0, 4.0
crystal_field = np.array([[0.0, 0.1], [0.1, 0.3]])
t_squared = np.array([[0.05, 0.02], [0.02, 0.04]])
spins = ["up", "down"]

S = Solver(beta=beta, gf_struct=[(spin, 2) for spin in spins])
for _, g0 in S.G0_iw:
    band = g0.copy()
    band << SemiCircular(1.0)
    g0 << inverse(iOmega_n + mu - crystal_field - band * t_squared)

same_spin, opposite_spin = U_matrix_kanamori(2, U, J)
S.solve(h_int=h_int_kanamori(spins, 2, same_spin, opposite_spin, J, off_diag=True))

if is_master_node():
    for orbital in range(2):
        occupation = S.orbital_occupations["up"][orbital, orbital].real
        double = S.expectation(n("up", orbital) * n("down", orbital))
        print(f"orbital {orbital}: n = {occupation:.4f} per spin, double occupancy = {double:.4f}")
    print("G(iw_0) =", np.round(S.G_iw["up"](0), 4), sep="\n")
    with HDFArchive("kanamori_impurity.h5", "w") as archive:
        for name in ("G_iw", "G_tau", "G_w", "Sigma_iw", "Sigma_w"):
            archive[name] = getattr(S, name)

"""DFT+DMFT for one correlated orbital with the SumkDFT of DFTTools, iterated on the real axis.

    python sumk_real_frequency.py SEED.h5 U BETA

SEED.h5 comes from a converter of DFTTools. Needs TRIQS, and writes sumk_real_frequency.h5.
"""

import sys

import numpy as np
from triqs_dft_tools.sumk_dft import SumkDFT

from triqs_heom import Solver
from triqs_heom.gf import inverse
from triqs_heom.h5 import HDFArchive
from triqs_heom.mpi import is_master_node
from triqs_heom.operators import n

archive_name, U, beta = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
broadening = 0.04  # smooths the sum over k points; the solver takes it out of G0 again

S = Solver(beta, [("up_0", 1), ("down_0", 1)], n_iw=256, n_w=801, w_min=-8, w_max=8)
real_axis = SumkDFT(archive_name, mesh=S.G_w.mesh)
# The broadening's tails would spoil a filling that is counted on the real axis, so μ comes from Σ(iω).
matsubara = SumkDFT(archive_name, mesh=S.G_iw.mesh)

hartree = U * matsubara.density_required / 2
# Without any scattering the first bath would be the spikes of the k mesh, which take minutes to solve.
S.Sigma_w << hartree - 0.3j
S.Sigma_iw << hartree
matsubara.set_mu(matsubara.eff_atomic_levels()[0]["up"][0, 0].real + hartree)

for iteration in range(1, 21):
    real_axis.set_Sigma([S.Sigma_w])
    matsubara.set_Sigma([S.Sigma_iw])
    real_axis.set_mu(matsubara.calc_mu(precision=1e-4, method="brent"))
    G_loc = real_axis.extract_G_loc(broadening=broadening)[0]
    S.G0_w << inverse(S.Sigma_w + inverse(G_loc))

    before = S.G_iw.copy()
    S.solve(h_int=U * n("up_0", 0) * n("down_0", 0))

    change = np.abs(S.G_iw["up_0"].data - before["up_0"].data).max()
    if is_master_node():
        print(f"iteration {iteration}: G changed by {change:.1e}")
    if change < 3e-3:
        break
else:
    raise SystemExit("The loop has not converged.")

if is_master_node():
    print(f"mu = {real_axis.chemical_potential:.4f}, G(iw_0) = {S.G_iw['up_0'](0)[0, 0]:.4f}")
    with HDFArchive("sumk_real_frequency.h5", "w") as archive:
        archive["S"], archive["mu"] = S, real_axis.chemical_potential

"""The half-filled Hubbard model on the Bethe lattice, with the DMFT loop written out.

Writes bethe_hubbard.h5 and bethe_hubbard.png. The command `triqs-heom bethe` solves the same problem
in fewer iterations, with checkpoints and a convergence test.
"""

import numpy as np
from matplotlib.figure import Figure

from triqs_heom import Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.h5 import HDFArchive
from triqs_heom.operators import n

U, beta, t = 2.0, 20.0, 0.5
mu = U / 2

S = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)])
h_int = U * n("up", 0) * n("down", 0)
h_loc0 = -mu * (n("up", 0) + n("down", 0))

# Start from the metal without interaction.
S.Delta_w << t**2 * SemiCircular(2 * t)
G_previous = 0

for iteration in range(1, 31):
    S.solve(h_int=h_int, h_loc0=h_loc0, verbosity=0)

    G_iw0 = S.G_iw["up"](0)[0, 0]
    double_occupancy = S.expectation(n("up", 0) * n("down", 0)).real
    print(f"{iteration:2d}  Im G(iw_0) = {G_iw0.imag:.4f}  double occupancy = {double_occupancy:.4f}")
    if abs(G_iw0 - G_previous) < 5e-4:
        break
    G_previous = G_iw0

    # The self-consistency condition of the Bethe lattice, on the real axis.
    for spin, g in S.G_w:
        S.Delta_w[spin] << t**2 * g
else:
    raise SystemExit("The loop has not converged.")

with HDFArchive("bethe_hubbard.h5", "w") as archive:
    archive["G_w"], archive["Sigma_w"] = S.G_w, S.Sigma_w
    archive["G_iw"], archive["Sigma_iw"] = S.G_iw, S.Sigma_iw
    archive["double_occupancy"] = double_occupancy

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
axes.plot([float(w) for w in S.G_w["up"].mesh], -S.G_w["up"].data[:, 0, 0].imag / np.pi)
axes.set(xlim=(-4, 4), ylim=(0, None), xlabel="ω", ylabel="A(ω)", title=f"U = {U:g}, β = {beta:g}")
figure.savefig("bethe_hubbard.png")

# %% [markdown]
# # A cthyb script, converted
#
# We take a DMFT loop as one writes it for TRIQS's CT-HYB, change its import, and get the spectrum with no
# MaxEnt. The model is the Hubbard model on the Bethe lattice, doped with holes. The script takes some
# seconds, and also runs under `mpirun`.
#
# ## The one change
#
# Only the import of `Solver` must change. With TRIQS installed, the other modules below hand out TRIQS's own
# objects, so your imports from `triqs.gf`, `triqs.operators` and `h5` may stay.

# %%
import matplotlib.pyplot as plt
import numpy as np

from triqs_heom import Solver  # was: from triqs_cthyb import Solver
from triqs_heom.gf import SemiCircular, inverse, iOmega_n
from triqs_heom.h5 import HDFArchive
from triqs_heom.mpi import is_master_node
from triqs_heom.operators import n

U, mu, t, beta = 3.0, 0.5, 0.5, 10.0
h_int = U * n("up", 0) * n("down", 0)

S = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)])
S.G_iw << SemiCircular(2 * t)

for _ in range(30):
    g = 0.5 * (S.G_iw["up"] + S.G_iw["down"])
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n + mu - t**2 * g)

    S.solve(h_int=h_int, n_cycles=100_000, length_cycle=200, n_warmup_cycles=10_000)

    if np.abs(S.G_iw["up"].data - g.data).max() < 1e-3:
        break
else:
    raise RuntimeError("The loop has not converged.")

# %% [markdown]
# The solver says once that the Monte Carlo keywords have no effect. Since there is no noise, the loop can
# stop on a plain threshold, and Σ needs no tail fit. Read `S.Sigma_iw` as it is.

# %%
if is_master_node():
    print(f"G(iω₀) = {S.G_iw['up'](0)[0, 0]:.4f}")  # CT-HYB gives 0.066 − 0.917i
    print(f"double occupancy = {S.expectation(n('up', 0) * n('down', 0)):.4f}")  # and 0.0136
    with HDFArchive("from_cthyb.h5", "w") as archive:
        archive["G_iw"], archive["Sigma_iw"], archive["S"] = S.G_iw, S.Sigma_iw, S

# %% [markdown]
# ## The spectrum
#
# `S.G_w` and `S.Sigma_w` are computed when they are first read, and nothing is continued for them. The
# solver has seen that Δ is t² times the last G, and uses the same relation at real frequencies.

# %%
if is_master_node():
    omega = np.array([float(w) for w in S.G_w.mesh])
    A, error = -S.G_w["up"].data[:, 0, 0].imag / np.pi, S.G_w_error["up"].data[:, 0, 0].real / np.pi
    figure, axes = plt.subplots(layout="constrained")
    axes.plot(omega, A)
    axes.fill_between(omega, A - error, A + error, alpha=0.3)
    axes.set(xlim=(-2.5, 4.5), ylim=(0, None), xlabel="ω", ylabel="A(ω)")
    figure.savefig("from_cthyb.png")

# %% [markdown]
# On another lattice the bath has to be inferred from its Matsubara values. Where those leave the spectrum
# open, `S.G_w_error` says by how much, and reading it gives a `ConvergenceWarning`.
#
# [Coming from cthyb](../doc/coming_from_cthyb.md) says what becomes of every keyword and attribute.

# %% [markdown]
# # An Anderson impurity and its Kondo peak
#
# We solve one correlated level in a metal, watch the Kondo peak grow as it cools, and compare with the
# numerical renormalization group (NRG). The script takes some seconds.
#
# ## The problem
#
# The impurity has $H = U n_\uparrow n_\downarrow + \varepsilon (n_\uparrow + n_\downarrow)$ with $U = 2$ and
# $\varepsilon = -1$, so it is half filled. The bath is a flat band from −2 to 2. `Flat(2.0)` has the density
# of states 1/4, so $V^2 = 0.4$ gives $-\mathrm{Im}\,\Delta(\omega) = 0.1\pi$. We fill Δ with TRIQS's `<<` on
# the real axis, where the Fermi level is at zero.

# %%
import matplotlib.pyplot as plt
import numpy as np

from triqs_heom import Solver
from triqs_heom.gf import Flat
from triqs_heom.operators import n

up, down = n("up", 0), n("down", 0)


def solved(beta):
    S = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)], n_w=2000, w_min=-6, w_max=6)
    S.Delta_w << 0.4 * Flat(2.0)
    S.solve(h_int=2 * up * down, h_loc0=-(up + down))
    return S


S = solved(beta=50)

# %% [markdown]
# There was no number of cycles to choose. The solver fits Δ with a few *poles*, and solves equations of
# motion that keep up to *tier* hybridization lines open at once. It raises both numbers until the answer
# stops changing, and its `report` says how well that went. Its *engine* is the way in which the equations
# are stored: as a sparse matrix for one orbital, and compressed for several.

# %%
print(S.report)
print(f"double occupancy: {S.expectation(up * down):.4f}")  # NRG gives 0.0936

S.plot("kondo_impurity.png")  # or S.plot().show(), for a window

# %% [markdown]
# The Kondo peak stands at the Fermi level between two broad Hubbard peaks, and the scattering rate
# $-\mathrm{Im}\,\Sigma$ has its minimum there. The small spikes at ±2 are the edges of the band. The shading
# is the estimated error; here it is mostly thinner than the line.
#
# ## Cooling, and a check against NRG
#
# `S.G_w["up"].data[i, a, b]` is the retarded $G_{ab}$ at the i-th frequency, and the spectrum is
# $A(\omega) = -\mathrm{Im}\,G(\omega)/\pi$.
#
# The NRG values are for β = 50. We computed them with NRG Ljubljana 2026.06.1: the full density matrix,
# Λ = 3, twelve shifted meshes, 600 multiplets, and Kugler's estimator for Σ (Phys. Rev. B 105, 245132).
# They change by less than 1% of the peak with those settings.

# %%
nrg_omega = [0.0, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8]
nrg_A = [0.832, 0.746, 0.644, 0.514, 0.404, 0.299, 0.241, 0.212, 0.197, 0.191, 0.194]

figure, axes = plt.subplots(layout="constrained")
for solver in [solved(beta=2), solved(beta=10), S]:
    omega = np.array([float(w) for w in solver.G_w.mesh])
    A = -solver.G_w["up"].data[:, 0, 0].imag / np.pi
    axes.plot(omega, A, label=f"β = {solver.beta:g}")
axes.plot(nrg_omega, nrg_A, "ko", markersize=4, label="NRG, β = 50")
axes.axhline(1 / (0.1 * np.pi**2), color="gray", linestyle=":", label="Friedel's sum rule, T = 0")
axes.set(xlim=(-1.5, 1.5), ylim=(0, 1.1), xlabel="ω", ylabel="A(ω)")
axes.legend(loc="center left", fontsize="small")
figure.savefig("kondo_peak.png")

print(f"largest difference from NRG: {np.abs(np.interp(nrg_omega, omega, A) - nrg_A).max():.3f}")

# %% [markdown]
# The peak grows towards the height that Friedel's sum rule fixes at zero temperature.
#
# Next, change `h_loc0` to dope the impurity, or add a field with `0.05 * (up - down)`. [The
# Solver](../doc/solver.md) lists all inputs and results, and [The Mott
# transition](../doc/tutorials/mott_transition.md) makes the bath self-consistent.

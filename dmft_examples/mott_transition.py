# %% [markdown]
# # The Mott transition
#
# We converge the half-filled Hubbard model on the Bethe lattice, first with a loop of our own and then with
# the built-in one, and follow it from the metal to the insulator and back. The script takes some seconds.
#
# ## The loop, written out
#
# On the Bethe lattice the self-consistency condition is $\Delta(\omega) = t^2 G(\omega)$. The solver takes
# Δ and gives G at real frequencies, so the loop never leaves the real axis. The half bandwidth is $2t = 1$.

# %%
import numpy as np

from triqs_heom import Solver
from triqs_heom.dmft import Bethe, Model, run, scan
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import n
from triqs_heom.plot import scan_figure

U, beta, t = 2.0, 20.0, 0.5
up, down = n("up", 0), n("down", 0)

S = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)])
S.Delta_w << t**2 * SemiCircular(2 * t)  # start from the metal without interaction

history = [0]
for iteration in range(1, 31):
    S.solve(h_int=U * up * down, h_loc0=-U / 2 * (up + down), verbosity=0)
    history.append(S.G_iw["up"](0)[0, 0].imag)
    print(f"{iteration:2d}  Im G(iω₀) = {history[-1]:.4f}")
    if np.abs(history[-1] - history[-2]) < 1e-3:
        break
    S.Delta_w << t**2 * S.G_w
else:
    raise RuntimeError("The loop has not converged.")

S.plot("mott_metal.png")

# %% [markdown]
# This is a correlated metal, with a quasiparticle peak between two Hubbard bands.
#
# ## The built-in loop
#
# `run` does the same with mixing, a stricter test of convergence and errors on the observables. It is what
# the command `triqs-heom bethe --U 2 --beta 20` calls, and `triqs_heom.plot.run_figure(result)` draws that
# command's figure.

# %%
result = run(Model(lattice=Bethe(), U=U, beta=beta))
print(result)
print(f"double occupancy {result.double_occupancy:.4f}, and from our own loop {S.expectation(up * down):.4f}")

# %% [markdown]
# ## Through the transition and back
#
# Below a critical temperature the transition is of first order. A scan starts each point from the one before
# and then returns, so it finds both solutions where they coexist. With `resume=True`, a scan that was
# interrupted goes on from its file.


# %%
def tell(so_far):
    print(f"U = {so_far.results[-1].model.U} is done")


cold = Model(lattice=Bethe(), U=2.2, beta=50)
sweep = scan(cold, "U", [2.2, 2.38, 2.7], out="mott_scan.h5", resume=True, progress=tell)
print(sweep)

scan_figure(sweep, file="mott_scan.png")

# %% [markdown]
# At U = 2.38 the way up is still metallic, with a double occupancy of 0.040, and the way down is still
# insulating, with 0.028. That metal is near the end of its branch, where the loop amplifies every error of
# the solver. The errors of the observables include this. In the insulator, the "scattering rate" is the tip
# of a pole of Σ, and only says that there is a gap.
#
# Next, dope the insulator with `Model(..., filling=0.9)`. A scan with other parameters needs another name in
# `out`. [DMFT runs](../doc/dmft.md) has the other lattices, antiferromagnets and the command line.

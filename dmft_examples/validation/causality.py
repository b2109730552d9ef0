"""The largest Im Σ(ω) on the mesh, for the converged metal and insulator on the Bethe lattice at β = 20.

Each is reached in three ways: by triqs_heom.dmft, and by a plain loop on either axis. The exit status is 1
if Im Σ exceeds 1e-3 anywhere.
"""

from triqs_heom import Solver, dmft
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import n

BETA, LIMIT = 20.0, 1e-3


def plain_loop(U, axis):
    S = Solver(BETA, [("up", 1), ("down", 1)])
    getattr(S, f"Delta_{axis}") << 0.25 * SemiCircular(1.0)
    last = 0
    for _ in range(40):
        S.solve(U * n("up", 0) * n("down", 0), -U / 2 * (n("up", 0) + n("down", 0)), verbosity=0)
        if abs(S.G_iw["up"](0)[0, 0] - last) < 5e-4:
            return S
        last = S.G_iw["up"](0)[0, 0]
        getattr(S, f"Delta_{axis}") << 0.25 * getattr(S, f"G_{axis}")
    raise SystemExit(f"The loop on Delta_{axis} has not converged at U = {U}.")


routes = {
    "triqs_heom.dmft": lambda U: dmft.run(dmft.Model(lattice=dmft.Bethe(), beta=BETA, U=U)),
    "Matsubara loop": lambda U: plain_loop(U, "iw"),
    "real-axis loop": lambda U: plain_loop(U, "w"),
}
largest = []
for U in (2.0, 3.5):
    for name, route in routes.items():
        result = route(U)
        largest.append(max(sigma.data.imag.max() for _, sigma in result.Sigma_w))
        G_iw0 = result.G_iw["up"](0)[0, 0]
        print(
            f"U = {U}  {name:15}  Im G(iw_0) = {G_iw0.imag:.4f}  max Im Sigma = {largest[-1]:+.1e}",
            flush=True,
        )
raise SystemExit(not all(value <= LIMIT for value in largest))

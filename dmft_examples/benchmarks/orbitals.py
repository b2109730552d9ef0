"""Kanamori impurities in a semicircular bath of t² = 0.25 at default settings, against TRIQS's cthyb.

python dmft_examples/benchmarks/orbitals.py [warm] [cold] [three]
python dmft_examples/benchmarks/orbitals.py cthyb three    (makes the reference; needs triqs_cthyb)
"""

import resource
import sys
import time

import numpy as np

from triqs_heom import Solver
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n

U, J = 2.0, 0.4
# β and the levels less μ
CASES = {"warm": (4, [[-2, 0.2], [0.2, -1.7]]), "cold": (10, -2 * np.eye(2)), "three": (4, -3 * np.eye(3))}
# For each orbital, from cthyb 3.2.1; the standard error of G is about 0.002
CTHYB = {
    "warm": {"G(iω₀)": [0.0112 - 0.5893j, -0.0275 - 0.6004j], "n": [0.5147, 0.4551], "d": [0.1068, 0.0555]},
    "cold": {"G(iω₀)": [-0.766j] * 2, "n": [0.5] * 2, "d": [0.0857] * 2},
    "three": {"G(iω₀)": [-0.4866j] * 3},
}


def posed(solver, name):
    beta, levels = CASES[name]
    size = len(levels)
    S = solver(beta=beta, gf_struct=[("up", size), ("down", size)])
    for _, g0 in S.G0_iw:
        z = np.array([complex(point) for point in g0.mesh])[:, None, None]
        delta = 0.5 * (z - np.sqrt(z - 1) * np.sqrt(z + 1))
        g0.data[:] = np.linalg.inv((z - delta) * np.eye(size) - levels)
    return S, h_int_kanamori(["up", "down"], size, *U_matrix_kanamori(size, U, J), J, off_diag=True)


def with_cthyb(name, chains=8):
    import triqs_cthyb

    values = []
    for seed in range(chains):
        S, h_int = posed(triqs_cthyb.Solver, name)
        S.solve(
            h_int=h_int,
            n_cycles=100_000,
            length_cycle=10,
            n_warmup_cycles=2000,
            random_seed=seed,
            verbosity=0,
        )
        values.append(np.mean([g.data[S.n_iw].diagonal() for _, g in S.G_iw]))
    print(f"{name}: mean of the diagonal {np.mean(values):.4f} ± {np.std(values, ddof=1) / chains**0.5:.4f}")


def with_triqs_heom(name):
    S, h_int = posed(Solver, name)
    wall, core = time.perf_counter(), time.process_time()
    S.solve(h_int, verbosity=2)
    orbitals = range(len(CASES[name][1]))
    found = {
        "G(iω₀)": S.G_iw["up"].data[S.n_iw].diagonal(),
        "n": np.array([S.expectation(n("up", a)) for a in orbitals]),
        "d": np.array([S.expectation(n("up", a) * n("down", a)) for a in orbitals]),
    }
    for key, reference in CTHYB[name].items():
        print(f"  {key} = {found[key].round(4)}, {abs(found[key] / reference - 1).max():.2%} from cthyb")
    print(
        f"{name}: {time.perf_counter() - wall:.0f} s, {time.process_time() - core:.0f} core-s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB at most so far",
        flush=True,
    )


if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name != "cthyb"] or list(CASES)
    for name in names:
        (with_cthyb if "cthyb" in sys.argv else with_triqs_heom)(name)

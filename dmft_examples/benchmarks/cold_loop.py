"""The half-filled Bethe lattice at U = 2, β = 100, converged by this solver and by CT-HYB on its own.

    python dmft_examples/benchmarks/cold_loop.py [SECONDS]

CT-HYB gets SECONDS (400) in all, for six independent loops of 16 iterations.
"""

import sys

from triqs_heom.dmft import Bethe, Controls, Model
from triqs_heom.peers.comparison import compare


def main(seconds=400.0):
    model, effort = Model(lattice=Bethe(), U=2, beta=100), {"seconds": float(seconds), "iterations": 16}
    both = compare(model, Controls(), loop=True, peer=None, seed=0, progress=lambda line: None, **effort)
    print(*both.complaints or ["Both loops have converged."], sep="\n")
    print(f"triqs_heom took {both.heom_seconds:.0f} core-s, and {both.peer} {both.cthyb_seconds:.0f}")
    # Particle-hole symmetry leaves only noise in the real part.
    ours, theirs, noise = (
        x.imag for x in (both.heom["G_iw"], both.cthyb["G_iw"].mean, both.cthyb["G_iw"].error)
    )
    distance, worst = abs(ours / theirs - 1), abs(ours / theirs - 1).argmax()
    print(f"Im G(iω₀): {ours[0]:.4f} against {theirs[0]:.4f} ± {noise[0]:.4f}")
    print(
        f"Over {len(ours)} frequencies, G differs by at most {distance[worst]:.2%} "
        f"± {abs(noise / theirs)[worst]:.2%}, at n = {worst}"
    )
    double, sampled = both.heom["double_occupancy"], both.cthyb["double_occupancy"]
    print(f"Double occupancy: {double:.4f} against {sampled.mean:.4f} ± {sampled.error:.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])

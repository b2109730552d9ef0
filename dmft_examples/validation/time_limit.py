"""Does every solve end within 1.2 × max_time + 1 s? The exit status is 1 if one does not.

The solver is made to read the processor's time, so that other work on the machine does not count.
"""

import time
import warnings
from types import SimpleNamespace

import numpy as np

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import SemiCircular
from triqs_heom.operators import U_matrix_kanamori, h_int_kanamori, n
from triqs_heom.runtime import deadline

SPINS = ["up", "down"]
LIMITS = 0.2, 1, 3


def kanamori(orbitals, beta, source="Delta_iw", hopping=0.0, independent=False, **options):
    S = Solver(beta, [(spin, orbitals) for spin in SPINS])
    if source:
        for _, delta in getattr(S, source):
            for a in range(orbitals):
                delta[a, a] << 0.25 * SemiCircular(1 + 0.2 * a)
            delta.data[:] += hopping * delta.data[:, :1, :1] ** 2
    h_int = h_int_kanamori(SPINS, orbitals, *U_matrix_kanamori(orbitals, 2.0, 0.3), 0.3, off_diag=True)
    if independent:
        h_int = sum(4 * n("up", a) * n("down", a) for a in range(orbitals))
    levels = [np.diag(-0.8 * orbitals + 0.1 * np.arange(orbitals))] * 2
    return lambda max_time: S.solve(h_int, levels, max_time=max_time, verbosity=0, **options) or S.report


def problems():
    leads = {"L": Lead(Lorentzian(0.2, 5.0), mu=0.5), "R": Lead(Lorentzian(0.2, 4.0), mu=-0.5)}
    spin = n("up", 0) - n("down", 0)
    return {
        "one orbital, β = 400": kanamori(1, 400, accuracy=1e-4),
        "one orbital, real axis": kanamori(1, 100, "Delta_w", accuracy=1e-4),
        "one orbital, tier 7": kanamori(1, 20, tier=7),
        "one orbital, biased": kanamori(1, 30, None, leads=leads, accuracy=1e-4),
        "one orbital, with O_tau": kanamori(1, 50, measure_O_tau=(spin, spin), accuracy=1e-4),
        "five independent orbitals": kanamori(5, 50, independent=True),
        "two orbitals": kanamori(2, 20),
        "two orbitals, Δ a matrix": kanamori(2, 20, hopping=0.2),
        "three orbitals": kanamori(3, 25),
        "five orbitals": kanamori(5, 25),
    }


def main():
    warnings.simplefilter("ignore")
    for warm_up in (
        kanamori(1, 2),
        kanamori(1, 2, "Delta_w"),
        kanamori(2, 1, hopping=0.2, tier=2, n_poles=2),
    ):
        warm_up(-1)
    kanamori(2, 1, engine="train", accuracy=0.3)(-1)
    deadline.time = SimpleNamespace(monotonic=time.process_time, process_time=time.process_time)
    worst = 0.0
    for limit in LIMITS:
        for name, solve in problems().items():
            began = time.process_time()
            try:
                result = f"estimated error {solve(limit).error_estimate:.1e}"
            except (TimeoutError, MemoryError) as refusal:
                result = str(refusal)
            spent = time.process_time() - began
            worst = max(worst, spent / (1.2 * limit + 1))
            print(f"{name:26} {spent:5.2f} s of {1.2 * limit + 1:.2f}: {result}", flush=True)
    print(f"The longest took {worst:.2f} of what is promised.")
    raise SystemExit(worst > 1)


if __name__ == "__main__":
    main()

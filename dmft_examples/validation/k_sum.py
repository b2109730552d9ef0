"""The k sum of Wannier Hamiltonians against a plain sum over two million k points, and its time.

    python dmft_examples/validation/k_sum.py [NAME_hr.dat ...]

Σ is a made-up one, in eV, that differs between the orbitals. The last row is a crystal of three orbitals
with random, strong mixing. The output is a Markdown table.
"""

import sys
import time
from pathlib import Path

import numpy as np

from triqs_heom.dmft import Wannier, read_wannier
from triqs_heom.lattice.hoppings import Hoppings

RATES = (0.015, 0.04, 0.08)  # −Im Σ(0)


def strongly_mixed():
    random = np.random.default_rng(3)
    t = np.array([0.06 * random.normal(size=(3, 3)) - np.diag(random.uniform(0.05, 0.28, 3)) for _ in "xyz"])
    on_site = np.diag(0.2 * random.normal(size=3))
    return Wannier([*np.eye(3), *-np.eye(3), np.zeros(3)], [*t, *t.swapaxes(1, 2), on_site])


def zeta(lattice, w, rate):
    sigma = 0.3 - w / (1 + w**2 / 6) - 0.3j * w**2 / (1 + w**4 / 16)
    by_orbital = np.outer(sigma, np.linspace(1, 0.6, lattice.n_orbitals))
    return ((w + lattice.centre + 0.3 + 1j * rate)[:, None] - by_orbital)[..., None] * np.eye(
        lattice.n_orbitals
    )


def row(name, lattice):
    hoppings = Hoppings(lattice.vectors, lattice.hoppings * lattice.vectors.any(axis=1)[:, None, None])
    h_k = hoppings.on_mesh(hoppings.mesh_for(hoppings.time_for(2_000_000))) + lattice.levels
    errors = []
    for rate in RATES:
        points = zeta(lattice, np.linspace(-0.3, 0.3, 5), rate)
        plain = np.array([np.mean([np.linalg.inv(z - h).mean(axis=(0, 1)) for h in h_k], 0) for z in points])
        errors.append(np.abs(lattice.local(points) - plain).max() / np.abs(plain).max())
    lattice.local(zeta(lattice, np.linspace(-12, 12, 201), 0.004))  # sets up the meshes
    start = time.process_time()
    lattice.local(zeta(lattice, np.linspace(-12, 12, 18_001), 0.004))
    cells = [name, *(f"{error:.0e}" for error in errors), f"{time.process_time() - start:.1f} s"]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    print("| Hamiltonian |", " | ".join(f"{rate} eV" for rate in RATES), "| Time |\n|---|---|---|---|---|")
    for path in sys.argv[1:]:
        row(Path(path).name, read_wannier(path))
    row("random mixing", strongly_mixed())

"""Small Wannier Hamiltonians as {R: t(R)}, and their files."""

import numpy as np

from triqs_heom.dmft import Crystal, Wannier


def hermitian(half):
    """With t(-R) added."""
    half = {R: np.atleast_2d(t) + 0j for R, t in half.items()}
    return half | {tuple(-x for x in R): t.conj().T for R, t in half.items()}


SQUARE = hermitian({(0, 0, 0): 0, (1, 0, 0): -1 / 4, (0, 1, 0): -1 / 4})
CUBIC = hermitian({(0, 0, 0): 0, (1, 0, 0): -1 / 6, (0, 1, 0): -1 / 6, (0, 0, 1): -1 / 6})
# xz and yz in a square layer, which mix along the diagonals
XZ_YZ = hermitian(
    {
        (0, 0, 0): np.diag([0.1, 0.1]),
        (1, 0, 0): np.diag([-0.3, -0.05]),
        (0, 1, 0): np.diag([-0.05, -0.3]),
        (1, 1, 0): [[0.02, 0.04], [0.04, 0.02]],
        (1, -1, 0): [[0.02, -0.04], [-0.04, 0.02]],
    }
)


def lattice(model):
    return Wannier(np.array(list(model)), np.array(list(model.values())))


def hr_text(model):
    """As Wannier90 writes it, with made-up degeneracies."""
    n, counts = len(next(iter(model.values()))), [1 + sum(map(abs, R)) for R in model]
    lines = [" written on 12May2024 at 10:30:00 ", f"{n:12d}", f"{len(model):12d}"]
    lines += ["".join(f"{count:5d}" for count in counts[i : i + 15]) for i in range(0, len(model), 15)]
    for (R, t), count in zip(model.items(), counts, strict=True):
        for b, a in np.ndindex(n, n):
            value = t[a, b] * count
            lines.append(("{:5d}" * 5 + "{:12.6f}" * 2).format(*R, a + 1, b + 1, value.real, value.imag))
    return "\n".join(lines) + "\n"


def supercell(model, sizes, rotations=None):
    """So many cells along each lattice vector as one, with the orbitals of each turned by its rotation."""
    cells, n, larger = list(np.ndindex(*sizes)), len(model[0, 0, 0]), {}
    for i, here in enumerate(cells):
        for R, t in model.items():
            step, there = np.divmod(np.add(here, R), sizes)
            j = cells.index(tuple(there))
            whole = larger.setdefault(tuple(step.tolist()), np.zeros((n * len(cells),) * 2, complex))
            whole[n * i : n * i + n, n * j : n * j + n] += (
                rotations[i] @ t @ rotations[j].T if rotations else t
            )
    return larger


def crystal(model, shells, **options):
    return Crystal(np.array(list(model)), np.array(list(model.values())), shells, **options)


# Copper and its two oxygens, with a charge-transfer energy of 2
P_X, P_Y = np.outer([1, 0, 0], [0, 1, 0]), np.outer([1, 0, 0], [0, 0, 1])
D_P = hermitian(
    {(0, 0, 0): np.diag([0, -2, -2]) + P_X + P_X.T + P_Y + P_Y.T, (-1, 0, 0): -P_X, (0, -1, 0): -P_Y}
)

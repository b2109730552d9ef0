"""The square lattice in cells of several sites, each of which is one impurity: cellular DMFT."""

from typing import Any

import numpy as np

from ..exceptions import InputError
from ..numerics.arrays import Array
from .lattices import Square
from .shells import Crystal

SHAPES = {"2x1": (2, 1), "2x2": (2, 2)}


class Cluster(Crystal):
    """The square lattice in cellular DMFT, with U on each site.

    The sites are the orbitals of all functions, in the order (0, 0), (1, 0), (0, 1), (1, 1). The filling, the
    density and the energies count per site.

    :param shape: "2x1" or "2x2".
    :param t_prime: As in `Square`.
    """

    name, is_shell = "cluster", False

    def __init__(self, shape: str, t_prime: float = 0.0) -> None:
        if shape not in SHAPES:
            raise InputError(f"A cluster is {' or '.join(SHAPES)}, not {shape!r}.")
        self.shape, self.band, self._size = shape, Square(t_prime), np.array([*SHAPES[shape], 1])
        self.places = np.array([(x, y, 0) for y in range(self._size[1]) for x in range(self._size[0])])
        self.n_copies, vectors, hoppings = len(self.places), [], []
        for hopping, step, _ in self.band.bonds:
            for a, b, sign in np.ndindex(self.n_copies, self.n_copies, 2):
                apart = self.places[a] + (-1) ** sign * np.array([*step, 0]) - self.places[b]
                if not (apart % self._size).any():
                    vectors.append(apart // self._size)
                    hoppings.append(-hopping * np.outer(*np.eye(self.n_copies)[[a, b]]))
        super().__init__(np.array(vectors), np.array(hoppings), [range(self.n_copies)])
        self.title = f"{self.band.title}, {shape} cluster"

    def description(self) -> dict[str, Any]:
        return {"name": self.name, "shape": self.shape, "t_prime": self.band.t_prime}

    @property
    def lengths(self) -> Array:
        return np.eye(3)

    def bands(self, k: Array) -> Array:
        return np.sum(
            [-2 * t * np.cos(2 * np.pi * k[:, :2] @ step) for t, step, _ in self.band.bonds], axis=0
        )

    def periodized(self, k: Array, zeta: Array) -> Array:
        """A[ω, k, 1] of a plane wave, for k in units of the square lattice's own reciprocal vectors."""
        h_k, wave = self.hamiltonian(k * self._size), np.exp(2j * np.pi * k @ self.places.T)[..., None]
        greens = [(wave.conj() * np.linalg.solve(one - h_k, wave)).mean(axis=1) for one in zeta]
        return -np.array(greens).imag / np.pi

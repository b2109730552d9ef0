"""The cell of an s-wave superconductor, whose one block holds the spinor (c↑, c↓†)."""

import numpy as np

from ..model.polynomial import add, quadratic
from ..numerics.arrays import Array
from ..numerics.matrices import real_part
from .cell import Blocks, Cell, Image, Impurity
from .first_guess import FirstGuess

_SEED = 0.3  # the pair potential from which it starts, over the attraction
_TURN = np.array([[0, 1], [-1, 0]])


class Nambu(Cell):
    """At half filling the block has the sum and the difference of the two modes instead. In those, Δ is
    diagonal, and the impurity is that of an antiferromagnet. `basis` takes either form to (c↑, c↓†).

    The interaction is U (n↑ − ½)(n↓ − ½) up to a constant, which is the same in every basis. The rest of
    U n↑n↓ is among the `shifts`.
    """

    def __init__(self, guess: FirstGuess) -> None:
        self.model, self.lattice, U = guess.model, guess.lattice, float(guess.model.U or 0)
        self._is_diagonal = guess.is_symmetric and not self.model.phonons  # which must couple to densities
        self.basis = np.array([[1, 1], [1, -1]]) / 2**0.5 if self._is_diagonal else np.eye(2)
        self._charge = (self.basis @ np.diag([1.0, -1.0]) @ self.basis).round()
        interaction = add({((True, 0), (False, 0), (True, 1), (False, 1)): -U}, quadratic(U / 2 * np.eye(2)))
        self.impurities, self.origins = [Impurity((0,), interaction)], [(0, 0)]
        self.sites, self.shifts = [Image(0, (0, 0), self.basis[:1])], [U / 2 * self._charge]
        self.levels = [(self.lattice.centre + U / 2) * self._charge]
        pairing = -_SEED * max(abs(guess.full_shift), self.lattice.scale / 10) * (1 - np.eye(2))
        self.seeds = [np.array([pairing - np.diag([U, -U]) / 2] * 2)]

    @property
    def charges(self) -> Blocks:
        return [self._charge]

    def local(self, zeta: Blocks, energy: Array) -> Blocks:
        """Σₖ (ζ − εₖτ)⁻¹ is τ g(ζτ) with the g of the band. One eigenvalue of ζτ lies on each side of it."""
        matrix = (zeta[0] - self.shifts[0]) @ self._charge
        mean = matrix.trace(0, 1, 2) / 2
        traceless = matrix - mean[:, None, None] * np.eye(2)
        root = np.sqrt(traceless[:, 0, 0] ** 2 + traceless[:, 0, 1] * traceless[:, 1, 0])
        root = np.where(root.imag < 0, -root, root)
        above = self.lattice.local((mean + root)[:, None, None])
        below = self.lattice.local((mean - root).conj()[:, None, None]).conj()
        function = (above + below) / 2 * np.eye(2) + (above - below) / (2 * root[:, None, None]) * traceless
        return self.symmetrized([self._charge @ function])

    def symmetrized(self, function: Blocks, is_error: bool = False) -> Blocks:
        """The pair potential is taken to be real."""
        (block,) = function
        return [block * np.eye(2) if self._is_diagonal else (block + block.swapaxes(-1, -2)) / 2]

    def mirrored(self, bath: Blocks) -> Blocks:
        """The spins are alike."""
        return [real_part(bath[0] + _TURN @ bath[0][::-1] @ _TURN.T) / 2]

    def whole(self, function: Blocks, site: int) -> Array:
        return np.array([self.basis @ function[0] @ self.basis] * 2)

    def picked(self, by_site: list[Array]) -> Blocks:
        return [self.basis @ by_site[0][0] @ self.basis]

    def anomalous(self, function: Blocks, is_error: bool = False) -> Array:
        """The element between c↑ and c↓†, in the shape of one block."""
        basis = abs(self.basis) if is_error else self.basis
        return np.asarray(basis[:1] @ function[0] @ basis[:, 1:])

"""The additive quantum numbers that a Hamiltonian and its baths conserve."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from .polynomial import Polynomial, occupation_change


@dataclass(frozen=True, eq=False)
class Charges:
    """Conserved sums of occupations: particle numbers (modulus 0) and parities (modulus 2)."""

    of_mode: Array  # (modes, charges)
    moduli: Array  # (charges,)

    @classmethod
    def find(cls, n_modes: int, operators: Iterable[Polynomial], mixed: Iterable[Iterable[int]]) -> "Charges":
        """All charges that the operators conserve, if particles also move within each group of `mixed`."""
        unit = np.eye(n_modes, dtype=int)
        moves = {tuple(occupation_change(monomial, n_modes)) for op in operators for monomial in op}
        for first, *others in mixed:
            moves.update(tuple(unit[first] - unit[other]) for other in others)
        numbers, parities = list(unit), list[Array]()
        for move in map(np.array, sorted(moves)):
            numbers, lost = _conserved_by(numbers, move)
            # A lost number may live on as a parity, alone or combined with another one that the move flips.
            odd = [q for q in parities + lost if q @ move % 2]
            parities = [q % 2 for q in parities + lost if not q @ move % 2] + [
                (q + odd[0]) % 2 for q in odd[1:]
            ]
        moduli = np.array([0] * len(numbers) + [2] * len(parities), int)
        return cls(np.array(numbers + parities, int).reshape(-1, n_modes).T.copy(), moduli)

    def of(self, occupations: Array) -> Array:
        """The charges of occupations, or of changes in them, given along the last axis."""
        return self.reduced(occupations @ self.of_mode)

    def reduced(self, charges: Array) -> Array:
        """The charges with every parity brought to 0 or 1."""
        return np.where(self.moduli == 2, charges % 2, charges)


def _conserved_by(numbers: list[Array], move: Array) -> tuple[list[Array], list[Array]]:
    """Another integer basis for `numbers`, by Euclid: those that the move keeps, and at most one other."""
    kept = [q for q in numbers if q @ move == 0]
    broken = [q for q in numbers if q @ move != 0]
    while len(broken) > 1:
        pivot, *rest = sorted(broken, key=lambda q: abs(q @ move))
        rest = [q - (q @ move) // (pivot @ move) * pivot for q in rest]
        kept += [q for q in rest if q @ move == 0]
        broken = [pivot] + [q for q in rest if q @ move != 0]
    return kept, broken

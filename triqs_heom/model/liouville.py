"""Operators on the Fock space as vectors, sorted into sectors of definite charge."""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Array
from ..runtime.deadline import check_deadline
from .fock import Charges, Entries, FockSpace, entries_of


class LiouvilleSpace:
    """The elements |ket⟩⟨bra|, numbered sector by sector. A sector's charge is that of ket less bra."""

    def __init__(self, fock: FockSpace, charges: Charges) -> None:
        self.fock, self.charges = fock, charges
        of_state = charges.of(fock.occupations)
        # Charges are looked up in a mixed radix; a digit outside `reach` means an empty sector.
        self.reach = np.where(charges.moduli == 2, 1, np.ptp(of_state, axis=0))
        self.radix = np.cumprod([1, *(2 * self.reach + 1)])
        keys = np.zeros((fock.size, fock.size), int)
        for q, modulus, reach, radix in zip(of_state.T, charges.moduli, self.reach, self.radix, strict=False):
            difference = q[:, None] - q
            keys += ((difference % 2 if modulus else difference) + reach) * radix
        self._order = np.argsort(keys.ravel(), kind="stable")
        self._number = np.argsort(self._order)
        self.ket, self.bra = np.divmod(self._order, fock.size)
        used, first, self.dimensions = np.unique(np.sort(keys, None), return_index=True, return_counts=True)
        self.start = np.append(first, fock.size**2)
        self.sector_of_key = np.full(self.radix[-1], -1, np.int32)
        self.sector_of_key[used] = np.arange(len(used))
        self.sector_of_element = np.repeat(np.arange(len(used)), self.dimensions)
        self.index_in_sector = np.arange(fock.size**2) - self.start[self.sector_of_element]
        self.charge_of_sector = charges.reduced(of_state[self.ket[first]] - of_state[self.bra[first]])
        particles = fock.occupations.sum(1)
        self.parity = 1 - 2 * ((particles[self.ket] - particles[self.bra]) % 2)

    def sectors(self, charges: Array) -> Array:
        """The sector of each charge, or −1 if no element has it."""
        charges = self.charges.reduced(charges)
        inside = (abs(charges) <= self.reach).all(-1)
        return np.where(inside, self.sector_of_key[(charges + self.reach) @ self.radix[:-1] * inside], -1)

    def sector(self, charge: Array) -> int:
        """`sectors` for one charge."""
        return int(self.sectors(charge))

    def elements(self, sector: int) -> slice:
        """The element numbers of a sector."""
        return slice(self.start[sector], self.start[sector + 1])

    def element(self, ket: Array, bra: Array) -> Array:
        """The numbers of the elements |ket⟩⟨bra|."""
        return self._number[self.fock.size * ket + bra]

    def on_left(self, rows: Array, columns: Array, values: Array) -> Entries:
        """The entries of the superoperator X → operator · X, from those of the operator."""
        other = np.arange(self.fock.size)
        to, of = (self.element(kets[:, None].astype(int), other).ravel() for kets in (rows, columns))
        return to, of, values.repeat(self.fock.size)

    def on_right(self, rows: Array, columns: Array, values: Array) -> Entries:
        """The same for X → X · operator."""
        other = np.arange(self.fock.size)
        to, of = (self.element(other, bras[:, None]).ravel() for bras in (columns, rows))
        return to, of, values.repeat(self.fock.size)

    def bracket(self, operator: sparse.csr_array, left: int, right: int) -> sparse.csr_array:
        """The superoperator X → ±left · operator · X + right · X · operator; (1, −1) is the commutator.

        The minus is for a fermionic operator on a fermionic X, as the auxiliary operators of a state need it.
        """
        check_deadline()
        rows, columns, values = entries_of(operator)
        to, of, on_left = self.on_left(rows, columns, left * values)
        on_left *= np.where(self.parity[to] == self.parity[of], 1, self.parity[of])
        terms = zip((to, of, on_left), self.on_right(rows, columns, right * values), strict=True)
        to, of, values = map(np.concatenate, terms)
        return sparse.csr_array((values, (to, of)), shape=(self.fock.size**2,) * 2)

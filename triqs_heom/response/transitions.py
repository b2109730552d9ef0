"""Two-time functions of any operators from exact eigenstates."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy import sparse

from ..arrays import Array
from .correlation import WEIGHTS, Order
from .lehmann import Eigenstates

_NEGLIGIBLE = 1e-16


class Transitions:
    """The Lehmann sums of F_ij(t) for A = O_i and B = O_j†, less the averages; see `correlation`."""

    def __init__(self, states: Eigenstates, operators: Sequence[sparse.csr_array], order: Order) -> None:
        self._beta, self._order = states.beta, order
        identity = sparse.eye_array(states.fock.size, format="csr")
        raising = [sparse.csr_array((o - _average(states, o) * identity).conj().T) for o in operators]
        size = max(abs(o).max() for o in raising)
        rows = [(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, len(raising))))]
        for (q, members), (r, images) in product(states.states.items(), repeat=2):
            if max(states.populations[q].max(), states.populations[r].max()) < _NEGLIGIBLE:
                continue
            blocks = [o[images][:, members] for o in raising]
            if not any(block.nnz for block in blocks):
                continue
            (low, before), (high, after) = states.eigen[q], states.eigen[r]
            amplitudes = np.stack([after.conj().T @ (block @ before) for block in blocks], 2)
            first, last = np.meshgrid(states.populations[q], states.populations[r])
            kept = (first + last) * (abs(amplitudes) ** 2).sum(2) > _NEGLIGIBLE * size**2
            rows.append(((high[:, None] - low)[kept], first[kept], last[kept], amplitudes[kept]))
        self._energy, self._first, self._last, self._amplitudes = map(np.concatenate, zip(*rows, strict=True))
        self._weight = np.dot(WEIGHTS[order], [self._first, self._last])

    def _summed(self, points: Array, kernel: Callable[[Array], Array]) -> Array:
        products = self._amplitudes.conj()[:, :, None] * self._amplitudes[:, None]
        pieces = np.array_split(points, 1 + len(points) * len(self._energy) // 2**19)
        return np.concatenate([np.tensordot(kernel(x[:, None]), products, 1) for x in pieces])

    def in_time(self, times: Array) -> Array:
        return self._summed(times, lambda t: self._weight * np.exp(-1j * self._energy * t))

    def in_frequency(self, z: Array, broadening: float) -> Array:
        """F(z), with lines of the width `broadening` on the real axis.

        The commutator's lines have the shape of Van Vleck and Weisskopf: those of a system that relaxes at
        that rate. So the value at z = 0 is the isothermal one, Curie terms included, on either axis.
        """
        energy = self._energy
        if self._order != "commutator":
            return self._summed(z, lambda x: self._weight / (x + 1j * broadening * (x.imag == 0) - energy))
        gap = np.maximum(self._beta * abs(energy), 1e-300)
        static = self._beta * np.maximum(self._first, self._last) * -np.expm1(-gap) / gap

        def kernel(x: Array) -> Array:
            pole = energy - 1j * broadening * (x.imag == 0)
            return static * pole / (x - pole)

        return self._summed(z, kernel)


def _average(states: Eigenstates, operator: sparse.csr_array) -> complex:
    total = 0j
    for q, members in states.states.items():
        vectors = states.eigen[q][1]
        total += (vectors.conj() * (operator[members][:, members] @ vectors)).sum(0) @ states.populations[q]
    return total

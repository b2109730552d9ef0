"""The paper's equations for one orbital, as a charge-blocked SciPy matrix under Jacobi-preconditioned GMRES.

It shares no code with the package. The tests use it as an independent check, and the benchmarks as the
baseline. The bath is one Lorentzian at zero bias.
"""

from itertools import chain, combinations, product
from math import comb

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import gmres, spsolve

UP = np.kron(np.eye(2), [[0, 1], [0, 0]])
DOWN = np.kron([[0, 1], [0, 0]], np.diag([1, -1]))
FILLING = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def pade_poles(n):
    """ξ and κ of the [n−1/n] approximant of the Fermi function (Hu et al., J. Chem. Phys. 134, 244106)."""

    def roots(size, first):
        b = 2.0 * np.arange(size) + first
        values = np.linalg.eigvalsh(np.diag(1 / np.sqrt(b[1:] * b[:-1]), 1), UPLO="U")
        return 2 / values[::-1][: size // 2]

    xi, zeta = roots(2 * n, 1), roots(2 * n - 1, 3)
    kappa = [
        n * (2 * n + 1) / 2 * np.prod((zeta**2 - x**2) / (np.delete(xi, k) ** 2 - x**2))
        for k, x in enumerate(xi)
    ]
    return xi, np.array(kappa)


class PlainHierarchy:
    def __init__(self, level, U, T, gamma, width, n_pade, tier):
        xi, kappa = pade_poles(n_pade)
        x = 1j * width / T
        fermi = 0.5 - np.sum(2 * kappa * x / (x**2 + xi**2))
        eta = [gamma * width * fermi, *(-2j * kappa * T * gamma * width**2 / (width**2 - (xi * T) ** 2))]
        self.indices = list(product((0, 1), (-1, 1), zip(eta, [width, *(xi * T)], strict=True)))
        self.energies = level * FILLING.sum(1) + U * FILLING.prod(1)
        count = len(self.indices)
        self.binomials = np.array([[comb(j, r + 1) for r in range(tier + 1)] for j in range(count)])
        self.labels = []
        for n in range(tier + 1):
            labels = np.fromiter(chain.from_iterable(combinations(range(count), n)), np.int16)
            labels = labels.reshape(comb(count, n), n)
            self.labels.append(labels[np.argsort(self.rank(labels))])
        self.matrix, self.numbers = self.generator([0, 0])

    def rank(self, labels):
        return self.binomials[labels, np.arange(labels.shape[1])].sum(1)

    def generator(self, root):
        """Λ of dρ/dt = Λρ on the entries of this charge, and their numbers [tier][label, ket, bra]."""
        charge = np.array([sigma * np.eye(2, dtype=np.int8)[spin] for spin, sigma, _ in self.indices])
        eta, decay = np.array([term for _, _, term in self.indices]).T
        scale = np.sqrt(abs(eta))
        ladder = np.array(
            [(UP, DOWN)[spin] if sigma < 0 else (UP, DOWN)[spin].T for spin, sigma, _ in self.indices]
        )
        numbers, diagonal, size = [], [], 0
        for labels in self.labels:
            allowed = ((charge[labels].sum(1) + root)[:, None, None] == FILLING[:, None] - FILLING).all(3)
            label, ket, bra = np.nonzero(allowed)
            numbers.append(np.full(allowed.shape, -1, np.int32))
            numbers[-1][allowed] = size + np.arange(len(label))
            size += len(label)
            diagonal.append(-1j * (self.energies[ket] - self.energies[bra]) - decay[labels].sum(1)[label])
        rows, columns, values = [np.arange(size)], [np.arange(size)], [np.concatenate(diagonal)]
        for n, labels in enumerate(self.labels[1:], 1):
            label, ket, bra = np.nonzero(numbers[n] >= 0)
            deep = numbers[n][label, ket, bra]
            parity = (-1) ** (n - 1 + sum(root))  # of the shallower operator
            for r in range(n):
                j, shallow = labels[label, r], self.rank(np.delete(labels, r, 1))[label]
                sign, flip = -1j * (-1) ** (n - 1 - r), np.where(j < len(eta) // 2, 1, 2)
                left, right = ladder[j, ket, ket ^ flip], ladder[j, bra ^ flip, bra]
                for element, other, down, up in (
                    (left, numbers[n - 1][shallow, ket ^ flip, bra], eta[j], 1),
                    (right, numbers[n - 1][shallow, ket, bra ^ flip], -parity * eta[j].conj(), -parity),
                ):
                    k = element != 0
                    rows += [deep[k], other[k]]
                    columns += [other[k], deep[k]]
                    values += [(sign * element * down / scale[j])[k], (sign * element * up * scale[j])[k]]
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(size, size)), numbers

    def stationary(self, tolerance=1e-10):
        """Solve for the state, and return the populations of |0⟩, |↑⟩, |↓⟩ and |↑↓⟩."""
        trace = sparse.csr_array((np.ones(4), (np.zeros(4, int), np.arange(4))), shape=self.matrix.shape)
        matrix, wanted = self.matrix + trace, np.zeros(self.matrix.shape[0], complex)
        wanted[0] = 1
        diagonal = matrix.diagonal()
        jacobi = sparse.diags_array(1 / np.where(diagonal == 0, -1, diagonal))
        self.state, failed = gmres(matrix, wanted, M=jacobi, rtol=tolerance, restart=60, maxiter=100)
        if failed:
            raise RuntimeError("GMRES did not converge.")
        return self.state[:4].real

    def green(self, z):
        """G_up(z), by a direct solve at each frequency."""
        matrix, numbers = self.generator([1, 0])
        source = np.zeros(matrix.shape[0], complex)
        for n, (old, new) in enumerate(zip(self.numbers, numbers, strict=True)):
            rho = np.where(old >= 0, self.state[old], 0)
            source[new[new >= 0]] = ((-1) ** n * UP.T @ rho + rho @ UP.T)[new >= 0]
        top, identity = numbers[0][0], sparse.eye_array(len(source))
        solutions = (spsolve((matrix + 1j * x * identity).tocsc(), 1j * source) for x in z)
        return np.array([np.trace(UP @ np.where(top >= 0, x[top], 0)) for x in solutions])

"""The same physics, written down in another way, has the same answer.

The problems are two interacting modes with complex hopping and a complex bath that does not commute with it,
or three modes of which two share a block. Each side is solved with automatic settings.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pytest
from hard_cases import band, green, relative_error, write
from scipy.stats import unitary_group

from triqs_heom import Solver
from triqs_heom.operators import c, c_dag, dagger

seeded = pytest.mark.parametrize(("seed", "source"), [(10, "Delta_iw"), (11, "Delta_w")])


@dataclass(frozen=True)
class Impurity:
    """H = c† levels c + Σ U[a, b] nₐ n_b, where nₐ counts the orbital in row a of `orbitals`."""

    beta: float
    blocks: dict  # the modes that each holds
    levels: np.ndarray
    U: np.ndarray
    orbitals: np.ndarray
    couplings: np.ndarray  # a matrix for each band
    centres: np.ndarray
    width: float = 1.0

    def delta(self, z):
        return np.einsum("bij,bz->zij", self.couplings, band(z, 1, self.centres[:, None], self.width))

    def solve(self, source):
        """G(iωₙ), ⟨c†_j c_i⟩ and the error estimate."""
        size, reach = len(self.levels), 5 * self.width
        gf_struct = [(name, len(modes)) for name, modes in self.blocks.items()]
        S = Solver(self.beta, gf_struct, n_iw=200, n_w=1001, w_min=-reach, w_max=reach)
        index = {mode: (name, i) for name, modes in self.blocks.items() for i, mode in enumerate(modes)}
        for name, modes in self.blocks.items():
            write(getattr(S, source)[name], lambda z, modes=modes: self.delta(z)[:, modes][:, :, modes])
        d = [sum(complex(x) * c(*index[i]) for i, x in enumerate(row)) for row in self.orbitals]
        pairs = combinations(range(size), 2)
        h_int = sum(float(self.U[a, b]) * dagger(d[a]) * d[a] * dagger(d[b]) * d[b] for a, b in pairs)
        levels = [self.levels[np.ix_(modes, modes)] for modes in self.blocks.values()]
        only_matsubara = {"spectral_accuracy": 0.9} if source == "Delta_w" else {}
        S.solve(h_int, levels, verbosity=0, **only_matsubara)
        G = np.zeros((8, size, size), complex)
        for name, modes in self.blocks.items():
            G[(slice(None), *np.ix_(modes, modes))] = green(S, [name], len(G))[0]
        density = [[S.expectation(c_dag(*index[j]) * c(*index[i])) for j in range(size)] for i in range(size)]
        return G, np.array(density), S.report.error_estimate


def draw(seed, size):
    random = np.random.default_rng(seed)
    blocks = {"pair": [0, 1], "single": [2]} if size == 3 else {"pair": [0, 1]}
    inside = np.equal.outer(*[np.arange(size) // 2] * 2)

    def positive():
        x = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
        return inside * (x @ x.conj().T) / (2 * size)

    U = np.triu(random.uniform(0.5, 1.5, (size, size)), 1)
    levels = 0.3 * positive() - random.uniform(0.3, 1.2) * np.eye(size)
    couplings = np.array([0.24 / size**3 * positive() for _ in range(2)])
    centres = random.uniform(-0.5, 0.5, 2)
    return Impurity(random.uniform(1, 8 / size), blocks, levels, U + U.T, np.eye(size), couplings, centres)


def assert_alike(first, second, source, convert_green=np.asarray, convert_density=np.asarray, tolerance=None):
    """Alike within the two error estimates, unless the two are to take the very same steps."""
    (G, density, error), (other_G, other_density, other_error) = first.solve(source), second.solve(source)
    tolerance = tolerance or error + other_error
    assert relative_error(convert_green(G), other_G) <= tolerance
    assert abs(convert_density(density) - other_density).max() <= tolerance


@seeded
def test_orbital_rotation(seed, source):
    first, u = draw(seed, 2), unitary_group.rvs(2, random_state=seed)

    def rotate(matrices):
        return u @ matrices @ u.conj().T

    second = replace(
        first, levels=rotate(first.levels), couplings=rotate(first.couplings), orbitals=u.conj().T
    )
    assert_alike(first, second, source, rotate, rotate)


@seeded
def test_particle_hole_transformation(seed, source):
    first = draw(seed, 2)
    levels = -first.levels.T - np.diag(first.U.sum(1))
    second = replace(first, levels=levels, couplings=first.couplings.conj(), centres=-first.centres)
    assert_alike(first, second, source, lambda G: -G.conj(), lambda density: np.eye(2) - density.T)


@seeded
def test_rescaling(seed, source):
    first, unit = draw(seed, 2), 1234.5 ** (-1) ** seed
    energies = {name: unit * getattr(first, name) for name in ("levels", "U", "centres", "width")}
    second = replace(first, beta=first.beta / unit, couplings=unit**2 * first.couplings, **energies)
    assert_alike(first, second, source, lambda G: G / unit, tolerance=1e-4)


@pytest.mark.parametrize(("seed", "blocks"), [(0, {"b": [2], "a": [1, 0]}), (1, {"all": [1, 2, 0]})])
def test_relabelling(seed, blocks):
    first = draw(seed, 3)
    assert_alike(first, replace(first, blocks=blocks), "Delta_iw")

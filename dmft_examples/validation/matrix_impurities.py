"""Seeded random impurities whose Δ no rotation makes diagonal, with their answers, for calibration.py."""

from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np
import truths
from diagonalization import with_fitted_matrix_bath
from random_impurities import MESH, SPINS, Impurity, generic, with_input
from scipy.stats import unitary_group
from truths import Known

from triqs_heom.operators import c, c_dag, dagger

KINDS = "one of two interacts", "Kanamori"


@dataclass(frozen=True)
class Mixed(Impurity):
    """Each row of `bands` couples to a column of `directions`. The solver gets it all in a random basis."""

    directions: np.ndarray = field(default=None, repr=False)
    basis: np.ndarray = field(default=None, repr=False)

    def matrix(self, z):
        return (self.directions * self.delta(z)[0].T[:, None]) @ self.directions.T

    def one_body(self, z):
        return [self.basis.conj().T @ x @ self.basis for x in (self.levels, np.array([self.matrix(z)] * 2))]

    def h_int(self):
        def destroy(s, a):
            return sum(complex(x) * c(SPINS[s], k) for k, x in enumerate(self.basis[a]))

        def create(s, a):
            return sum(complex(x).conjugate() * c_dag(SPINS[s], k) for k, x in enumerate(self.basis[a]))

        h_int = self.interaction(create, destroy)
        return (h_int + dagger(h_int)) / 2

    def interaction(self, create, destroy):
        if self.kind != "Kanamori":
            return self.U * create(0, 0) * destroy(0, 0) * create(1, 0) * destroy(1, 0)
        total = super().interaction(create, destroy)
        for a, b in permutations(range(2)):
            total = total + self.J * create(0, a) * create(1, a) * destroy(1, b) * destroy(0, b)
            total = total + self.J * create(0, a) * create(1, b) * destroy(1, a) * destroy(0, b)
        return total

    def as_given(self, matrices):
        """The diagonal [spin, orbital, frequency] in the solver's basis."""
        return np.einsum("ai,szab,bi->siz", self.basis.conj(), matrices, self.basis)


@dataclass(frozen=True)
class Embedded(Impurity):
    """The interacting orbital of a `whole` problem, whose free one is a part of the bath."""

    whole: Mixed = field(default=None, repr=False)

    def delta(self, z):
        x = self.whole.matrix(z) + self.whole.levels[:, None]
        return (x[..., 0, 0] + x[..., 0, 1] ** 2 / (z - x[..., 1, 1]))[:, None] - self.levels


def draw(index, seed):
    random, kind = np.random.default_rng([seed, index, 1]), KINDS[index % 2]
    drawn = generic(random, kind, 3)
    U, angles = abs(drawn.U), random.uniform(0, np.pi) + np.array([0, np.pi / 2, random.uniform(0.5, 1)])
    J, bands = U * random.uniform(0, 0.2), drawn.bands[[0, 0]]
    bands[:, 2, :, 1] += random.choice([-1, 1]) * random.uniform(0.3, 0.8)
    bands[..., 0] *= 2 / 3
    levels = (
        drawn.levels[:, :2, :2] + random.uniform(-0.3, 0.3) * (1 - np.eye(2)) - (U - drawn.U) / 2 * np.eye(2)
    )
    if kind == "Kanamori":
        levels -= (U - 2.5 * J) * random.uniform(0.3, 1) * np.eye(2)
    else:  # the rounding keeps a state that is bound outside the bands from being a δ function of the bath
        levels[:, 1, 1], drawn = (
            random.uniform(-0.5, 0.5),
            replace(drawn, rounding=random.uniform(0.02, 0.05)),
        )
    parts = {
        "beta": random.uniform(2, 12),
        "U": U,
        "between": U - 2 * J,
        "J": J,
        "levels": levels,
        "bands": bands,
    }
    directions, basis = np.array([np.cos(angles), np.sin(angles)]), unitary_group.rvs(2, random_state=random)
    return with_input(random, Mixed(**vars(drawn) | parts, directions=directions, basis=basis))


def truth(problem, is_claimed):
    return (_by_diagonalization if problem.kind == "Kanamori" else _by_one_orbital)(problem, is_claimed)


def _by_diagonalization(problem, is_claimed):
    """The doubt is the last change, scaled as the fit improved. Nothing is known on the real axis."""
    arguments = problem.beta, problem.levels, problem.matrix, problem.interaction
    last = with_fitted_matrix_bath(*arguments, 3, problem.iw)
    for sites in 4, 5:
        new = with_fitted_matrix_bath(*arguments, sites, problem.iw)
        doubt, last = abs(last.G_iw - new.G_iw).max() * min(1, new.misfit / last.misfit), new
        if (doubt := max(doubt, new.misfit * abs(new.G_iw).max())) < 3e-3 * abs(new.G_iw).max():
            break
    return Known(problem.as_given(new.G_iw), doubt), Known(np.full((2, 2, len(MESH)), np.nan))


def _by_one_orbital(problem, is_claimed):
    """Only one element of Σ is not zero, and it is that of one orbital in another bath."""
    own = {name: getattr(problem, name) for name in Impurity.__dataclass_fields__}
    alone = Embedded(**own | {"kind": "one orbital", "levels": problem.levels[:, :1, :1]}, whole=problem)
    found = []
    for z, known in zip((problem.iw, MESH + 0j), truths.truth(alone, is_claimed), strict=True):
        free = np.linalg.inv(z[:, None, None] * np.eye(2) - problem.levels[:, None] - problem.matrix(z))
        spread = (
            free[..., :1] * free[..., :1, :] / free[..., :1, :1] ** 2
        )  # the slope of G in its first element
        green = free + spread * (known.G[:, 0] - free[..., 0, 0])[..., None, None]
        found.append(Known(problem.as_given(green), abs(problem.as_given(spread)) * known.doubt))
    return found

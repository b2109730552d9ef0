"""Seeded random impurity problems, in units of the half bandwidth, for calibration.py."""

import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations
from types import SimpleNamespace

import numpy as np
from diagonalization import with_fitted_bath
from scipy.optimize import brentq

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.gf import inverse, iOmega_n
from triqs_heom.operators import c, c_dag
from triqs_heom.runtime import deadline

SPINS = ("up", "down")
N_GENERIC, N_PROBLEMS = 120, 130
SEED = 2012
N_FREQUENCIES = 48  # on which G is compared


@dataclass(frozen=True)
class Impurity:
    beta: float
    U: float
    J: float
    kanamori: bool  # with spin flip and pair hopping
    levels: np.ndarray  # [spin, orbital, orbital]
    bands: np.ndarray  # [spin, orbital, band, (weight, centre, half width)]
    shape: str
    source: str
    max_time: float

    @property
    def orbitals(self):
        return self.levels.shape[1]

    @property
    def iw(self):
        return 1j * np.pi / self.beta * (2 * np.arange(N_FREQUENCIES) + 1)

    def __str__(self):
        kind = f" J={self.J:.2f} {'Kanamori' if self.kanamori else 'density'}" * (self.orbitals > 1)
        field = (self.levels[1] - self.levels[0])[0, 0] / 2
        return (
            f"beta={self.beta:.1f} U={self.U:.2f}{kind} level={self.levels[:, 0, 0].mean():.2f} "
            f"h={field:.2f} t2={self.bands[0, 0, :, 0].sum():.2f} {self.shape} {self.source}"
        )

    def delta(self, z):
        """[spin, orbital, frequency]"""
        weight, centre, width = np.moveaxis(self.bands, -1, 0)[..., None]
        x = (z + 1e-12j - centre) / width
        if self.shape == "flat":
            return (weight / width * (np.log(x + 1) - np.log(x - 1)) / 2).sum(2)
        return (weight / width * 2 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))).sum(2)

    def interaction(self, create, destroy):
        def n(spin, orbital):
            return create(spin, orbital) * destroy(spin, orbital)

        terms = [self.U * n(0, a) * n(1, a) for a in range(self.orbitals)]
        for a, b in permutations(range(self.orbitals), 2):
            terms.append((self.U - 2 * self.J) * n(0, a) * n(1, b))
            terms += [(self.U - 3 * self.J) / 2 * n(s, a) * n(s, b) for s in range(2)]
            if self.kanamori:
                terms.append(-self.J * create(0, a) * destroy(1, a) * create(1, b) * destroy(0, b))
                terms.append(self.J * create(0, a) * create(1, a) * destroy(1, b) * destroy(0, b))
        return sum(terms[1:], terms[0])

    def solve(self, **options):
        """The Solver after its solve. Whether it warned is in `report.converged`."""
        S = Solver(self.beta, [(spin, self.orbitals) for spin in SPINS])
        given = getattr(S, self.source)
        z = np.array([complex(point.value) for point in given.mesh])
        delta = self.delta(z.real + 1j * abs(z.imag))
        delta = np.where(z.imag < 0, delta.conj(), delta)
        for s, spin in enumerate(SPINS):
            given[spin].data[:] = delta[s].T[:, :, None] * np.eye(self.orbitals)
            if self.source == "G0_iw":
                given[spin] << inverse(iOmega_n - self.levels[s] - given[spin].copy())
        h_int = self.interaction(lambda s, a: c_dag(SPINS[s], a), lambda s, a: c(SPINS[s], a))
        h_loc0 = None if self.source == "G0_iw" else list(self.levels)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            S.solve(h_int, h_loc0, **{"max_time": self.max_time, "verbosity": 0, **options})
        return S


def count_processor_time():
    """Let `max_time` do so, lest other work on the machine, or compiling, change the results."""
    deadline.time = SimpleNamespace(monotonic=time.process_time, process_time=time.process_time)
    draw(0).solve(accuracy=0.1)


def green(S):
    """[spin, frequency, orbital, orbital]"""
    return np.array([S.G_iw[spin].data[S.n_iw : S.n_iw + N_FREQUENCIES] for spin in SPINS])


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _bands(random, shape, t2):
    if shape == "gapped":
        centre, share = random.uniform(0.7, 1.8), random.choice([0.5, random.uniform(0.3, 0.7)])
        width = centre * random.uniform(0.4, 0.85)
        return [(t2 * share, -centre, width), (t2 * (1 - share), centre, width)]
    if shape == "peaked":  # a correlated metal: a narrow band between two Hubbard bands
        share, centre = random.uniform(0.15, 0.5), random.uniform(0.8, 1.4)
        side = t2 * (1 - share) / 2
        return [
            (t2 * share, random.uniform(-0.3, 0.3) * share, share),
            (side, -centre, 0.8),
            (side, centre, 0.8),
        ]
    return [(t2, 0.0 if shape == "semicircle" else random.uniform(-0.7, 0.7), 1.0)]


def _at_a_crossing(random):
    """Two atomic states that are degenerate to within T in a cold, lopsided gap: errors grow there as β."""
    beta, U = _log_uniform(random, 30, 100), random.choice([-1, 1]) * random.uniform(1.5, 3)
    lower, upper = ((random.uniform(0.05, 0.15), sign * random.uniform(1.1, 1.8), 0.7) for sign in (-1, 1))
    bands = np.array([[[lower, upper]]] * 2)
    bands[1, ..., 1] *= -np.sign(U)
    source, filling = str(random.choice(["Delta_w", "Delta_iw"])), random.uniform(0.35, 0.65)
    centred = Impurity(beta, U, 0.0, False, np.full((2, 1, 1), -U / 2), bands, "crossing", source, 15.0)

    def levels(shift):
        """A field for repulsion, and a chemical potential for attraction."""
        return centred.levels + shift * np.reshape([1, -np.sign(U)], (2, 1, 1))

    def excess(shift):
        cluster = with_fitted_bath(beta, levels(shift), centred.delta, centred.interaction, 2, centred.iw)
        return cluster.density[0, 0] - filling

    return replace(centred, levels=levels(round(brentq(excess, -0.2, 0.2, xtol=1e-4), 3)))


@cache
def draw(index, seed=SEED):
    """Of the generic problems every fifth has two orbitals, and every eleventh is short of time."""
    random = np.random.default_rng([seed, index])
    if N_GENERIC <= index < N_PROBLEMS:
        return _at_a_crossing(random)
    orbitals = 2 if index % 5 == 4 else 1
    beta, t2 = _log_uniform(random, 1, 100), random.choice([0.25, random.uniform(0.03, 0.3)])
    if orbitals == 2:  # mostly warm or weakly coupled
        beta = _log_uniform(random, 1, 30 if index % 4 == 0 else 6)
        t2 = min(t2, random.uniform(0.1, 0.5) / beta)
    shape = str(random.choice(["semicircle", "shifted", "flat", "gapped", "peaked"]))
    bands = np.array([[_bands(random, shape, t2 * (1 - 0.3 * a)) for a in range(orbitals)]] * 2)
    if random.random() < 0.15:  # as in an antiferromagnet
        bands[1, ..., 1] *= -1
        bands[1, ..., 0] *= random.choice([1, 0.7])

    U = random.uniform(0.5, 4 if orbitals == 1 else 3)
    if orbitals == 1 and random.random() < 0.15:
        U *= -0.5
    J, kanamori = U * random.uniform(0.05, 0.25) * (orbitals - 1), orbitals == 2 and random.random() < 0.5
    half_filling = U / 2 + (orbitals - 1) * (U - 2.5 * J)
    doping = random.uniform(-1, 1) * (0.3 if U < 0 else half_filling + 0.3) * (random.random() < 0.65)
    crystal = np.zeros((orbitals, orbitals))
    if orbitals == 2:
        crystal[1, 1] = random.uniform(0, 0.4)
        crystal[0, 1] = crystal[1, 0] = random.uniform(0, 0.2) * (kanamori and random.random() < 0.5)
    field = _log_uniform(random, 0.01, 0.3) * (random.random() < 0.25)
    levels = np.array(
        [crystal + (doping - half_filling + sign * field) * np.eye(orbitals) for sign in (-1, 1)]
    )
    source = str(random.choice(["Delta_w", "Delta_w", "Delta_iw", "G0_iw"]))
    max_time = (1.0 if index % 11 == 3 else 15.0) * orbitals
    return Impurity(beta, U, J, bool(kanamori), levels, bands, shape, source, max_time)

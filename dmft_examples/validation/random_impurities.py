"""Seeded random impurity problems for calibration.py. They are drawn in units of the half bandwidth."""

import warnings
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from diagonalization import with_fitted_bath
from scipy.optimize import brentq

from triqs_heom import ConvergenceWarning, Solver
from triqs_heom.operators import c, c_dag

SPINS = ("up", "down")
N_FREQUENCIES = 48  # on which G(iωₙ) is compared
MESH = np.linspace(-10, 10, 2001)

# The kinds of problems, by their truth, and how many of every 30 are of each kind
KINDS = {
    "free": 4,
    "Falicov-Kimball": 4,
    "weak lead": 5,
    "one orbital": 13,
    "crossing": 1,
    "hardly coupled": 2,
    "shell": 1,
}


@dataclass(frozen=True)
class Impurity:
    kind: str
    beta: float
    U: float
    between: float  # U′, with Hund's coupling J
    J: float
    levels: np.ndarray  # [spin, orbital, orbital]
    bands: np.ndarray  # [spin, orbital, band, (weight, centre, half width)]
    shape: str
    source: str = "Delta_w"
    unit: float = 1.0  # in which the solver is given all energies
    rounding: float = 0.0  # of the band edges
    decimals: int | None = None  # of Matsubara data

    @property
    def orbitals(self):
        return self.levels.shape[1]

    @property
    def iw(self):
        return 1j * np.pi / self.beta * (2 * np.arange(N_FREQUENCIES) + 1)

    def __str__(self):
        field = (self.levels[1] - self.levels[0])[0, 0] / 2
        return (
            f"{self.kind} ({self.orbitals}) β={self.beta:.1f} U={self.U:.2f} "
            f"level={self.levels[:, 0, 0].mean():.2f} h={field:.2f} t²={self.bands[0, 0, :, 0].sum():.3f} "
            f"{self.shape}{' rounded' * bool(self.rounding)} {self.source}"
            f"{f' to {self.decimals} decimals' * bool(self.decimals)} ×{self.unit:.0e}"
        )

    def delta(self, z):
        """[spin, orbital, frequency]"""
        weight, centre, width = np.moveaxis(self.bands, -1, 0)[..., None]
        x = (z + 1j * (1e-12 + self.rounding) - centre) / width
        if self.shape == "Lorentzian":
            return (weight / width / (x + 1j)).sum(2)
        if self.shape == "flat":
            return (weight / width * (np.log(x + 1) - np.log(x - 1)) / 2).sum(2)
        return (weight / width * 2 / (x + np.sqrt(x - 1) * np.sqrt(x + 1))).sum(2)

    def one_body(self, z):
        """The levels [spin, orbital, orbital] and Δ[spin, frequency, orbital, orbital], as they are given."""
        return self.levels, self.delta(z).swapaxes(1, 2)[..., None] * np.eye(self.orbitals)

    def h_int(self):
        return self.interaction(lambda s, a: c_dag(SPINS[s], a), lambda s, a: c(SPINS[s], a))

    def interaction(self, create, destroy):
        def n(spin, orbital):
            return create(spin, orbital) * destroy(spin, orbital)

        terms = [self.U * n(0, a) * n(1, a) for a in range(self.orbitals)]
        for a, b in permutations(range(self.orbitals), 2):
            terms.append(self.between * n(0, a) * n(1, b))
            terms += [(self.between - self.J) / 2 * n(s, a) * n(s, b) for s in range(2)]
        return sum(terms[1:], terms[0])

    def orbital(self, a):
        """One orbital by itself."""
        levels, bands = self.levels[:, a : a + 1, a : a + 1], self.bands[:, a : a + 1]
        return replace(self, levels=levels, bands=bands)

    def posed(self):
        """A Solver with its bath, and the arguments of its solve."""
        unit, structure = self.unit, [(spin, self.orbitals) for spin in SPINS]
        S = Solver(self.beta / unit, structure, w_min=unit * MESH[0], w_max=unit * MESH[-1])
        given = getattr(S, self.source)
        z = np.array([complex(point.value) for point in given.mesh]) / unit
        levels, delta = self.one_body(z.real + 1j * abs(z.imag))
        delta = np.where(z.imag[:, None, None] < 0, delta.swapaxes(2, 3).conj(), delta)
        for s, (spin, values) in enumerate(zip(SPINS, delta, strict=True)):
            if self.source == "G0_iw":
                values = np.linalg.inv(z[:, None, None] * np.eye(self.orbitals) - levels[s] - values)
            values = values.round(self.decimals) if self.decimals else values
            given[spin].data[:] = values / unit if self.source == "G0_iw" else values * unit
        return S, (unit * self.h_int(), None if self.source == "G0_iw" else list(unit * levels))

    def solve(self, **options):
        """The Solver after its solve. Whether it warned is in `report.converged`."""
        S, arguments = self.posed()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            S.solve(*arguments, **{"verbosity": 0, **options})
        return S

    def diagonal(self, function):
        """One of a Solver's Green's functions as [spin, orbital, frequency], in the units of the draw."""
        values = self.unit * np.array([function[spin].data.diagonal(0, 1, 2).T for spin in SPINS])
        first = values.shape[2] // 2
        return values if values.shape[2] == len(MESH) else values[..., first : first + N_FREQUENCIES]


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _bands(random, shape, t2):
    if shape == "gapped":
        centre, share = random.uniform(0.7, 1.8), random.choice([0.5, random.uniform(0.3, 0.7)])
        width = centre * random.uniform(0.4, 0.85)
        return [(t2 * share, -centre, width), (t2 * (1 - share), centre, width)]
    if shape == "Hubbard":  # a correlated metal: a narrow band between two Hubbard bands
        share, centre = random.uniform(0.15, 0.5), random.uniform(0.8, 1.4)
        sides = [(t2 * (1 - share) / 2, sign * centre, 0.8) for sign in (-1, 1)]
        return [(t2 * share, random.uniform(-0.3, 0.3) * share, share), *sides]
    if shape == "peaks":  # two narrow ones on a wide band
        shares = random.uniform(0.05, 0.35, 2)
        peaks = [(t2 * share, random.uniform(-0.8, 0.8), _log_uniform(random, 0.05, 0.2)) for share in shares]
        return [(t2 * (1 - shares.sum()), 0.0, 2.0), *peaks]
    if shape == "Lorentzian":
        return [(t2, random.uniform(-0.5, 0.5), random.uniform(0.5, 2))]
    return [(t2, 0.0 if shape == "semicircle" else random.uniform(-0.7, 0.7), random.uniform(1, 2))]


def generic(random, kind, orbitals):
    beta, t2 = _log_uniform(random, 1, 100), random.choice([0.25, _log_uniform(random, 0.02, 0.5)])
    shapes = ["semicircle", "shifted", "flat", "gapped", "Hubbard", "peaks", "Lorentzian"]
    shape = str(random.choice(shapes))
    bands = np.array([[_bands(random, shape, t2 * (1 - 0.2 * a)) for a in range(orbitals)]] * 2)
    if random.random() < 0.15:  # as in an antiferromagnet
        bands[1, ..., 1] *= -1
        bands[1, ..., 0] *= random.choice([1, 0.7])
    U = random.uniform(0.3, 3.5) * (-0.5 if random.random() < 0.15 else 1) * (kind != "free")
    doping = random.uniform(-1, 1) * (0.3 if U < 0 else U / 2 + 0.5) * (random.random() < 0.7)
    crystal = np.diag(np.append(0, random.uniform(-0.3, 0.3, orbitals - 1)))
    field = _log_uniform(random, 0.01, 0.3) * (random.random() < 0.3)
    levels = np.array([crystal + (doping - U / 2 + sign * field) * np.eye(orbitals) for sign in (-1, 1)])
    rounding = random.uniform(0.01, 0.05) * (random.random() < 0.2)
    return Impurity(kind, beta, U, 0.0, 0.0, levels, bands, shape, rounding=rounding)


def _weak_lead(random):
    """Mostly a local moment, in a field of up to ten times T."""
    beta, U = _log_uniform(random, 3, 30), random.uniform(0.5, 2)
    gamma, width = _log_uniform(random, 0.03, 0.3) / beta, random.uniform(1, 3)
    level, field = -U * random.uniform(-0.1, 0.7), random.uniform(0, 5) / beta * (random.random() < 0.8)
    levels = np.reshape([level - field, level + field], (2, 1, 1))
    bands = np.array([[[(gamma * width, 0.0, width)]]] * 2)
    return Impurity("weak lead", beta, U, 0.0, 0.0, levels, bands, "Lorentzian")


def _crossing(random):
    """Two atomic states that are degenerate to within T in a cold, lopsided gap: errors grow there as β."""
    beta, U = _log_uniform(random, 30, 100), random.choice([-1, 1]) * random.uniform(1.5, 3)
    lower, upper = ((random.uniform(0.05, 0.15), sign * random.uniform(1.1, 1.8), 0.7) for sign in (-1, 1))
    bands, filling = np.array([[[lower, upper]]] * 2), random.uniform(0.35, 0.65)
    bands[1, ..., 1] *= -np.sign(U)
    centred = Impurity("crossing", beta, U, 0.0, 0.0, np.full((2, 1, 1), -U / 2), bands, "gapped")

    def levels(shift):
        """A field for repulsion, and a chemical potential for attraction."""
        return centred.levels + shift * np.reshape([1, -np.sign(U)], (2, 1, 1))

    def excess(shift):
        cluster = with_fitted_bath(beta, levels(shift), centred.delta, centred.interaction, 2, centred.iw)
        return cluster.density[0, 0] - filling

    return replace(centred, levels=levels(round(brentq(excess, -0.2, 0.2, xtol=1e-4), 3)))


def _of_kind(random, kind):
    if kind in ("weak lead", "crossing"):
        return _weak_lead(random) if kind == "weak lead" else _crossing(random)
    several = 2 + (random.random() < 0.3)
    orbitals = {"free": random.integers(1, 4), "hardly coupled": several, "shell": several}.get(kind, 1)
    problem = generic(random, kind, orbitals)
    if kind == "free":
        hopping = np.triu(random.uniform(-0.3, 0.3, (orbitals, orbitals)), 1)
        return replace(problem, levels=problem.levels + hopping + hopping.T)
    if kind == "Falicov-Kimball":
        return replace(problem, bands=problem.bands * np.reshape([[1, 1, 1], [0, 1, 1]], (2, 1, 1, 3)))
    if kind == "one orbital":
        return problem
    problem = replace(problem, beta=_log_uniform(random, 2, 15))
    if kind == "hardly coupled":
        return replace(problem, between=1e-5)
    J = abs(problem.U) * random.uniform(0, 0.2)
    between = abs(problem.U) - 2 * J
    shift = (orbitals - 1) * (between - J / 2) * random.choice([1, random.uniform(0.3, 1)])
    levels = problem.levels - (shift + (abs(problem.U) - problem.U) / 2) * np.eye(orbitals)
    return replace(problem, U=abs(problem.U), between=between, J=J, levels=levels)


def draw(index, seed):
    random = np.random.default_rng([seed, index])
    kinds = [kind for kind, count in KINDS.items() for _ in range(count)]
    return with_input(random, _of_kind(random, kinds[7 * index % len(kinds)]))


def with_input(random, problem):
    """Half have real-axis input. A quarter of the Matsubara data have only five to eight decimals."""
    source = str(random.choice(["Delta_w", "Delta_w", "Delta_iw", "G0_iw"]))
    is_cut = source == "Delta_iw" and random.random() < 0.5
    unit = 10 ** random.uniform(-3, 3) if random.random() < 0.5 else 1.0
    return replace(problem, source=source, unit=unit, decimals=int(random.integers(5, 9)) if is_cut else None)

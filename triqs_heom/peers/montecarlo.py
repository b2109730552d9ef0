"""A problem that every CT-HYB code can take, independent Markov chains on it, and their averages."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..numerics.arrays import Array
from ..numerics.imaginary_time import ImaginaryTime, to_matsubara

_MAX_CHAINS = 1000  # each seed of a run stands for this many seeds of chains
_PEERS = {  # and how to install them
    "pyalps": "pyalps: pip install 'pyalps>=3.1' (the extra triqs_heom[peers] includes it)",
    "triqs_cthyb": "triqs_cthyb: conda install -c conda-forge triqs_cthyb",
}


def matsubara(beta: float, count: int) -> Array:
    """The first positive fermionic frequencies, as iωₙ."""
    return 1j * np.pi * (2 * np.arange(count) + 1) / beta


def to_imaginary_time(values: Array, beta: float, n_tau: int) -> Array:
    """A real f(τ) on `n_tau` even points of [0, β] from f(iωₙ), n ≥ 0, along the last axis.

    Monte Carlo data are noisy at low frequencies only, so the tail is read off the upper half.
    """
    upper = np.moveaxis(values, -1, 0)
    iw = matsubara(beta, len(upper))[len(upper) // 2 :, None]
    far, x = upper.reshape(len(upper), -1)[len(upper) // 2 :], (iw[-1] / iw[:, 0]).real ** 2
    odd, even = (np.polynomial.polynomial.polyfit(x, (far * iw**power).real, 2) for power in (1, 2))
    moments = np.array([odd[0], even[0], odd[1] * (iw[-1] ** 2).real])
    transform = ImaginaryTime(np.concatenate([upper[::-1].conj(), upper]), beta, moments=moments)
    return np.moveaxis(transform.at(np.linspace(0, beta, n_tau)).real, 0, -1)


@dataclass(frozen=True)
class DensityImpurity:
    """H = Σ levels[a] nₐ + ½ Σ U[a, b] nₐ n_b. Flavours 2m and 2m + 1 are the two spins of orbital m.

    :param beta: The inverse temperature.
    :param levels: One for each flavour.
    :param U: A symmetric matrix over the flavours.
    :param Delta_iw: Δₐ(iωₙ) as [a, n], for n ≥ 0. It has no constant term and reaches well into its 1/iω
        tail.
    """

    beta: float
    levels: Array
    U: Array
    Delta_iw: Array

    def __post_init__(self) -> None:
        for name, kind in (("levels", float), ("U", float), ("Delta_iw", complex)):
            value = np.array(getattr(self, name), dtype=kind)
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite.")
            object.__setattr__(self, name, value)
        size = self.levels.size
        if not 0 < self.beta < np.inf:
            raise ValueError(f"beta must be positive and finite, not {self.beta}.")
        if self.levels.ndim != 1 or size == 0 or size % 2:
            raise ValueError("levels needs one entry per flavour: up and down for each orbital.")
        if self.U.shape != (size, size) or not np.allclose(self.U, self.U.T) or self.U.diagonal().any():
            raise ValueError(f"U must be a symmetric {size} x {size} matrix with a zero diagonal.")
        if self.Delta_iw.ndim != 2 or len(self.Delta_iw) != size or self.Delta_iw.shape[1] < 32:
            raise ValueError(f"Delta_iw needs {size} rows of at least 32 positive Matsubara frequencies.")
        if (self.Delta_iw.imag >= 0).any():
            raise ValueError("Im Delta_iw must be negative: give the positive frequencies only.")

    @classmethod
    def from_tau(cls, beta: float, levels: Array, U: Array, Delta_tau: Array) -> "DensityImpurity":
        """The problem whose Δₐ(τ) ≤ 0 is given on even points of [0, β], both ends included."""
        indices = np.arange(max(1024, int(20 * beta)))
        return cls(beta, levels, U, to_matsubara(np.atleast_2d(Delta_tau).T, beta, indices).T)

    @classmethod
    def hubbard(cls, beta: float, U: float, mu: float, Delta_iw: Array) -> "DensityImpurity":
        """One orbital at the level −μ; `Delta_iw` is one row for both spins, or a row for each."""
        bath = np.broadcast_to(Delta_iw, (2, np.shape(Delta_iw)[-1]))
        return cls(beta, np.array([-mu, -mu]), U * (1 - np.eye(2)), bath)

    @property
    def iw(self) -> Array:
        return matsubara(self.beta, self.Delta_iw.shape[1])

    @property
    def energy_scale(self) -> float:
        """Roughly the largest energy at which an electron is added or removed."""
        half_filled = np.abs(self.levels + self.U.sum(axis=1) / 2).max() + np.abs(self.U).max() / 2
        coupling = np.abs(self.Delta_iw[:, -1] * self.iw[-1]).max() ** 0.5
        return float(half_filled + 2 * coupling)

    @property
    def spin_symmetric(self) -> bool:
        """Whether exchanging the two spins of every orbital changes nothing."""
        flip = np.arange(self.levels.size) ^ 1
        pairs = [(self.levels, self.levels[flip]), (self.Delta_iw, self.Delta_iw[flip])]
        return all(np.array_equal(a, b) for a, b in [*pairs, (self.U, self.U[flip][:, flip])])


@dataclass(frozen=True)
class Estimate:
    """One value per independent Markov chain, along the first axis of `samples`."""

    samples: Array

    @property
    def mean(self) -> Array:
        return self.samples.mean(axis=0)

    @property
    def error(self) -> Array:
        """The standard error; for complex data, that of the real part + i × that of the imaginary part."""
        count = len(self.samples)
        if count < 2:
            return np.full_like(self.mean, np.nan)
        real, imaginary = (x.std(axis=0, ddof=1) / count**0.5 for x in (self.samples.real, self.samples.imag))
        return real + 1j * imaginary if np.iscomplexobj(self.samples) else real


@dataclass(frozen=True)
class MonteCarloResult:
    """The first axis of every mean is the flavour.

    `G_iw` and `Sigma_iw` cover the problem's frequencies: the first `n_measured` are measured, and
    beyond them Σ is Σ₀ + Σ₁/iω with the moments that the measured ⟨nₐ n_b⟩ give. `core_seconds` counts
    the sampling of all chains and the start-up of one, but neither imports nor the tuning run.
    """

    peer: str
    beta: float
    G_iw: Estimate
    Sigma_iw: Estimate
    density: Estimate
    density_density: Estimate
    n_measured: int
    measurement_interval: int
    core_seconds: float

    @property
    def double_occupancy(self) -> Estimate:
        """⟨n↑ n↓⟩ of each orbital."""
        up = np.arange(0, self.density.samples.shape[1], 2)
        return Estimate(self.density_density.samples[:, up, up + 1])

    def G_tau(self, n_tau: int) -> Estimate:
        """G on `n_tau` even points of [0, β]."""
        return Estimate(to_imaginary_time(self.G_iw.samples, self.beta, n_tau))


def available_peers() -> list[str]:
    """The CT-HYB packages that are installed, the faster one first."""
    return [name for name in _PEERS if importlib.util.find_spec(name) is not None]


def choose_peer(peer: str | None) -> str:
    """`peer`, or the first one installed; a missing one raises ImportError with the remedy."""
    if peer is not None and peer not in _PEERS:
        raise ValueError(f"Unknown peer {peer!r}; choose from {', '.join(_PEERS)}.")
    wanted = list(_PEERS) if peer is None else [peer]
    for name in available_peers():
        if name in wanted:
            return name
    remedies = "\n  ".join(_PEERS[name] for name in wanted)
    raise ImportError(f"The comparison needs a CT-HYB solver that is not installed. To get\n  {remedies}")


def solve_cthyb(
    problem: DensityImpurity | list[DensityImpurity],
    *,
    seconds: float = 10.0,
    chains: int = 8,
    seed: int = 0,
    peer: str | None = None,
    measurements: int | None = None,
    interval: int | None = None,
    n_measured: int | None = None,
    spin_flip: bool = True,
) -> MonteCarloResult:
    """Solve an impurity with CT-HYB, in independent Markov chains.

    With pyalps, Σ comes from the improved estimator (Hafermann, Patton and Werner, Phys. Rev. B 85, 205106)
    and G from that Σ. With triqs_cthyb, Σ comes from Dyson's equation.

    :param problem: A `DensityImpurity`. A list of problems that differ only in their baths gets one chain for
        each.
    :param seconds: Of one core, for all chains together.
    :param chains: Their number.
    :param seed: Runs with different seeds share no chain.
    :param peer: "pyalps" or "triqs_cthyb", by default the first that is installed.
    :param measurements: For each chain. It replaces `seconds`, and makes the result reproducible.
    :param interval: Between measurements. By default it follows from the expansion order of a short first
        run.
    :param n_measured: The number of frequencies that are measured. By default it follows from the energy
        scale.
    :param spin_flip: pyalps's move that hands a segment to another flavour, which helps a local moment and
        costs a metal time.
    :returns: A `MonteCarloResult`.
    """
    problems = problem if isinstance(problem, list) else [problem] * chains
    peer, chains = choose_peer(peer), len(problems)
    if not 0 < seconds < np.inf or not 1 <= chains <= _MAX_CHAINS:
        raise ValueError(f"seconds must be positive, and chains between 1 and {_MAX_CHAINS}.")
    if any(count is not None and count < 1 for count in (measurements, interval, n_measured)):
        raise ValueError("measurements, interval and n_measured must be at least 1, or left out.")
    problem, Delta_iw = problems[0], np.array([each.Delta_iw for each in problems])
    beta, scale = problem.beta, problem.energy_scale
    n_measured = min(len(problem.iw), n_measured or max(12, int(np.ceil(beta * scale))))
    n_tau = 1 + max(500, 50 * n_measured)
    is_symmetric = all(each.spin_symmetric for each in problems)
    raw = _run_worker(
        peer,
        beta=beta,
        levels=problem.levels,
        U=problem.U,
        # The segment code refuses the positive rounding errors that Δ(τ) has inside a gap.
        Delta_tau=np.minimum(to_imaginary_time(Delta_iw, beta, n_tau), -1e-14 * scale**2),
        n_measured=n_measured,
        seeds=1 + (_MAX_CHAINS * seed + np.arange(chains)) % (np.iinfo(np.int32).max - 1),
        seconds=seconds / chains,
        measurements=measurements or 0,
        interval=interval or 0,
        spin_flip=spin_flip,
        # This move takes a quarter of ALPS's time, and for one orbital the spin average replaces it.
        global_flip=not (is_symmetric and problem.levels.size == 2),
    )
    if is_symmetric:
        flip = np.arange(problem.levels.size) ^ 1
        raw["nn"] = (raw["nn"] + raw["nn"][:, flip][:, :, flip]) / 2
        for name in {"G", "F"} & set(raw):
            raw[name] = (raw[name] + raw[name][:, flip]) / 2

    density = np.einsum("saa->sa", raw["nn"])
    hartree = density @ problem.U
    variance = np.einsum("ab,ac,sbc->sa", problem.U, problem.U, raw["nn"]) - hartree**2
    bare_inverse = problem.iw - problem.levels[:, None] - Delta_iw
    sigma = hartree[..., None] + variance[..., None] / problem.iw
    measured = np.s_[..., :n_measured]
    sigma[measured] = raw["F"] / raw["G"] if "F" in raw else bare_inverse[measured] - 1 / raw["G"]
    return MonteCarloResult(
        peer=peer,
        beta=beta,
        G_iw=Estimate(1 / (bare_inverse - sigma)),
        Sigma_iw=Estimate(sigma),
        density=Estimate(density),
        density_density=Estimate(raw["nn"]),
        n_measured=n_measured,
        measurement_interval=int(raw["interval"]),
        core_seconds=float(raw["core_seconds"]),
    )


def _run_worker(peer: str, **job: Array | float) -> dict[str, Array]:
    """Both codes print, write files and take over signals, so each run gets its own process and folder."""
    with tempfile.TemporaryDirectory(prefix="triqs_heom_") as folder:
        np.savez(Path(folder, "job.npz"), **job)  # type: ignore[arg-type]
        finished = subprocess.run(
            [sys.executable, str(Path(__file__).with_name("_worker.py")), peer],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            errors="replace",
        )
        if finished.returncode:
            raise RuntimeError(f"{peer} failed with status {finished.returncode}:\n{finished.stderr[-2000:]}")
        with np.load(Path(folder, "chains.npz")) as chains:
            return dict(chains)

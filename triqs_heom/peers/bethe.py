"""The Bethe lattice's self-consistency with CT-HYB alone: it takes nothing from the HEOM solver."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ..numerics.arrays import Array
from .montecarlo import Estimate, MonteCarloResult, solve_chains
from .problem import DensityImpurity, matsubara


def semicircular_bath(beta: float, shift: float = 0.0) -> Array:
    """Δ(iωₙ) of the Bethe lattice of half bandwidth 1 without interaction."""
    z = matsubara(beta, max(1025, int(10 * beta))) + shift
    return 0.5 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))


def bethe_loop(
    beta: float,
    U: float,
    mu: float,
    *,
    afm: bool = False,
    seconds: float = 60.0,
    iterations: int = 24,
    chains: int = 6,
    seed: int = 0,
    peer: str | None = None,
    progress: Callable[[MonteCarloResult], None] | None = None,
) -> tuple[MonteCarloResult, Estimate]:
    """Averages over the second half of `iterations`, and the drift of G(iω₀) within that half.

    Every chain is a loop of its own, so the error bars include the noise that the self-consistency
    feeds back. A drift well beyond its error bar means that more iterations are needed.
    """
    if iterations < 4:
        raise ValueError(f"The Monte Carlo loop needs at least 4 iterations, not {iterations}.")
    field = U / 2 if afm else 0.0
    baths = [np.array([semicircular_bath(beta, -field), semicircular_bath(beta, field)])] * chains
    effort = np.where(np.arange(iterations) < iterations // 2, 1.0, 3.0)
    reach = abs(mu - U / 2) + abs(U) / 2 + 4
    results = []
    for index, share in enumerate(effort / effort.sum()):
        problems = [DensityImpurity.hubbard(beta, U, mu, _causal(bath, beta, reach)) for bath in baths]
        results.append(solve_chains(problems, share * seconds, seed * iterations + index, peer))
        baths = list(results[-1].G_iw.samples[:, ::-1] / 4)  # the neighbours have the opposite spin
        if progress is not None:
            progress(results[-1])

    kept = results[iterations // 2 :]

    def average(name: str, part: list[MonteCarloResult]) -> Estimate:
        return Estimate(np.mean([getattr(result, name).samples for result in part], axis=0))

    early, late = (
        average("G_iw", part).samples[:, 0, 0] for part in (kept[: len(kept) // 2], kept[len(kept) // 2 :])
    )
    return replace(
        results[-1],
        G_iw=average("G_iw", kept),
        Sigma_iw=average("Sigma_iw", kept),
        density=average("density", kept),
        density_density=average("density_density", kept),
        core_seconds=sum(result.core_seconds for result in results),
    ), Estimate(late - early)


def _causal(bath: Array, beta: float, reach: float) -> Array:
    """The nearest sum of poles with positive weights within ±`reach`.

    Noise can make Δ(τ) positive inside a gap, and a Markov chain in such a bath gets stuck.
    """
    iw = matsubara(beta, bath.shape[1])
    levels = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(reach * beta)) / beta
    poles = 1 / (iw[:, None] - levels)
    fitted = np.unique(np.r_[:32, np.geomspace(32, len(iw) - 1, 32).astype(int)])
    emphasis = np.abs(iw[fitted]) + 1

    def rows(values: Array) -> Array:
        weighted = (values[fitted].T * emphasis).T
        return np.concatenate([weighted.real, weighted.imag])

    return np.array([poles @ nnls(rows(poles), rows(row), maxiter=100_000)[0] for row in bath])

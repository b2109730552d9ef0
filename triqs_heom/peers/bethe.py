"""The Bethe lattice's self-consistency with CT-HYB alone: it takes nothing from the HEOM solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ..lattice.lattices import Bethe
from ..numerics.arrays import Array
from . import montecarlo
from .montecarlo import DensityImpurity, Estimate, MonteCarloResult, matsubara


def semicircle(beta: float, shift: float = 0.0) -> Array:
    """Δ(iωₙ) of the Bethe lattice without interaction, well into its tail."""
    return Bethe().hilbert(matsubara(beta, max(1024, int(20 * beta))) + shift) / 4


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
    """Converge the Bethe lattice with CT-HYB.

    Every chain is a loop of its own, so the error bars include the noise that the self-consistency feeds
    back. Each noisy bath is replaced by the nearest causal one, which adds a little weight in a gap.

    :param beta: The inverse temperature.
    :param U: The repulsion.
    :param mu: The chemical potential.
    :param afm: Allows Néel order.
    :param seconds: Of one core, for all chains and iterations together.
    :param iterations: Of each loop.
    :param chains: The number of loops.
    :param seed: Runs with different seeds share no chain.
    :param peer: "pyalps" or "triqs_cthyb", by default the first that is installed.
    :param progress: Is called after each iteration.
    :returns: Averages over the second half of the iterations, and the drift of G(iω₀) within it. A drift well
        beyond its error bar means that more iterations are needed.
    """
    if iterations < 4:
        raise ValueError(f"The Monte Carlo loop needs at least 4 iterations, not {iterations}.")
    field, reach = U / 2 * afm, abs(mu - U / 2) + abs(U) / 2 + 4
    baths = [np.array([semicircle(beta, -field), semicircle(beta, field)])] * chains
    effort, results = np.where(np.arange(iterations) < iterations // 2, 1.0, 3.0), []
    for index, share in enumerate(seconds * effort / effort.sum(), seed * iterations):
        problems = [DensityImpurity.hubbard(beta, U, mu, _causal(bath, beta, reach)) for bath in baths]
        results.append(montecarlo.solve_cthyb(problems, seconds=share, seed=index, peer=peer))
        baths = list(results[-1].G_iw.samples[:, ::-1] / 4)  # the neighbours have the opposite spin
        if progress is not None:
            progress(results[-1])

    kept = {
        name: np.array([getattr(result, name).samples for result in results[iterations // 2 :]])
        for name in ("G_iw", "Sigma_iw", "density", "density_density")
    }
    early, late = np.split(kept["G_iw"][:, :, 0, 0], [len(kept["G_iw"]) // 2])
    means: dict[str, Any] = {name: Estimate(samples.mean(axis=0)) for name, samples in kept.items()}
    average = replace(results[-1], **means, core_seconds=sum(result.core_seconds for result in results))
    return average, Estimate(late.mean(axis=0) - early.mean(axis=0))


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

    return np.array([scipy.optimize.nnls(rows(poles), rows(x), maxiter=100_000)[0] for x in bath]) @ poles.T

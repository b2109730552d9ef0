"""The numbers that a run reports."""

from typing import Any

import numpy as np

from .impurity_step import ImpuritySolution
from .self_consistency import SelfConsistency


def observables(
    sums: SelfConsistency, solution: ImpuritySolution, mu: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Their values, and the error of each per unit of the relative error of G(iωₙ).

    An occupation is taken to be off by half of that, and Σ by δG/G² with the largest G for δG.
    """
    model, lattice, report, count = sums.model, sums.lattice, solution.report, sums.lattice.n_orbitals
    sigma_iw, sigma_w, G_iw, G_w = (
        x.diagonal(0, 2, 3).squeeze(-1) if count == 1 else x.diagonal(0, 2, 3)
        for x in (solution.sigma_iw, solution.sigma_w, solution.G_iw, solution.G_w)
    )
    fermi, omega_0 = len(sums.w) // 2, sums.iw[0].imag
    Z = 1 / (1 - sigma_iw[:, 0].imag.mean(axis=0) / omega_0)
    spectral = report.spectral_error_estimate / (report.error_estimate or np.inf)
    both = {
        "mu": (mu, 0.0 if sums.fixed_mu else lattice.scale),
        "density": (solution.density, count),
        "double_occupancy": (solution.double_occupancy, count / 4),
        "magnetization": (solution.magnetization, count * model.afm),
        "quasiparticle_weight": (Z, Z**2 / omega_0 * abs(G_iw).max() * (abs(G_iw[:, 0]) ** -2).mean(axis=0)),
        "scattering_rate": (
            -sigma_w[:, fermi].imag.mean(axis=0),
            spectral * abs(G_w).max() * (abs(G_w[:, fermi]) ** -2).mean(axis=0),
        ),
        "kinetic_energy": (
            sums.kinetic_energy(solution.sigma_iw, mu),
            count * (lattice.scale / 2 + abs(lattice.centre) * (model.mu is not None)),
        ),
        "potential_energy": (solution.potential_energy, count * abs(sums.full_shift) / 4),
    }
    return {name: pair[0] for name, pair in both.items()}, {name: pair[1] for name, pair in both.items()}

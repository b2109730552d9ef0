"""The numbers that a run reports."""

from typing import Any

import numpy as np

from .impurity_step import ImpuritySolution
from .self_consistency import SelfConsistency


def observables(sums: SelfConsistency, solution: ImpuritySolution, mu: float) -> dict[str, Any]:
    fermi, sigma_w = len(sums.w) // 2, _per_orbital(solution.sigma_w)
    slope = (sigma_w[fermi + 1] - sigma_w[fermi - 1]).real / (2 * sums.spacing)
    return {
        "mu": mu,
        "density": solution.density,
        "orbital_filling": solution.occupations.sum(axis=0).squeeze()[()],
        "double_occupancy": solution.double_occupancy,
        "magnetization": solution.magnetization,
        "quasiparticle_weight": 1 / (1 - _per_orbital(solution.sigma_iw)[0].imag / sums.iw[0].imag),
        "real_axis_Z": 1 / (1 - slope),
        "mass_enhancement": 1 - slope,
        "scattering_rate": -sigma_w[fermi].imag,
        "kinetic_energy": sums.kinetic_energy(solution.sigma_iw, mu),
        "potential_energy": solution.potential_energy,
    }


def direct_errors(
    sums: SelfConsistency, solution: ImpuritySolution, values: dict[str, Any], residual: float
) -> dict[str, Any]:
    """Those that the solver's error and the last residual cause, before the loop amplifies them.

    An occupation is taken to be off by half the relative error of G(iωₙ), and Σ(iω₀) by δG/G².
    """
    model, lattice, omega_0 = sums.model, sums.lattice, sums.iw[0].imag
    relative = solution.report.error_estimate + residual
    density, G_iw = relative * lattice.n_orbitals, _per_orbital(np.abs(solution.G_iw))
    sigma_iw = relative * G_iw.max() / G_iw[0] ** 2
    # An error that is analytic above the real axis tilts Re Σ by about its size over the range that it spans.
    span = min(omega_0, lattice.scale / 4)
    thermal = _per_orbital(solution.sigma_w_error)[np.abs(sums.w) <= span]
    slope = (thermal.max(axis=0) + residual * G_iw.max() / G_iw[0] ** 2) / span
    # A rare configuration is not off by more than the root of its probability allows.
    count, shift = lattice.n_orbitals, abs(sums.full_shift)
    double = min(1 / 4, abs(solution.double_occupancy / count) ** 0.5)
    potential = min(shift / 4, abs(solution.potential_energy * shift / count) ** 0.5)
    # The band energy holds the mean level times the density of the lattice.
    in_lattice = np.einsum("saa->", sums.occupations(solution.sigma_iw, values["mu"])).real
    surplus = density if model.target_filling is None else abs(in_lattice - model.target_filling)
    return {
        "mu": 0.0
        if sums.fixed_mu
        else relative * (lattice.scale + abs(sums.full_shift) * (lattice.n_orbitals > 1) / 4),
        "density": density,
        "orbital_filling": relative + 0 * values["orbital_filling"],
        "double_occupancy": density * double,
        "magnetization": density * model.afm,
        "quasiparticle_weight": values["quasiparticle_weight"] ** 2 * sigma_iw / omega_0,
        "real_axis_Z": values["real_axis_Z"] ** 2 * slope,
        "mass_enhancement": slope,
        "scattering_rate": thermal[len(thermal) // 2] + residual * abs(values["scattering_rate"]),
        "kinetic_energy": density * lattice.scale / 2 + surplus * abs(lattice.centre),
        "potential_energy": density * potential,
    }


def _per_orbital(function: Any) -> Any:
    """The diagonal as [frequency, orbital], or [frequency] for one orbital, averaged over spin."""
    diagonal = function.mean(axis=0).diagonal(0, 1, 2)
    return diagonal[:, 0] if diagonal.shape[1] == 1 else diagonal

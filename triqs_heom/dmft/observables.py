"""The numbers that a run reports of its one site."""

from typing import Any

import numpy as np

from ..numerics.arrays import Array
from .cell import Blocks
from .impurity_step import Solved


def by_spin(solved: Solved, function: Blocks) -> Array:
    """As one array, whose first axis is the spin."""
    return np.array([function[block] for block in solved.cell.impurities[0].blocks])


def _per_orbital(solved: Solved, function: Blocks) -> Any:
    """The diagonal as [frequency, orbital], or [frequency] for one orbital, averaged over spin."""
    diagonal = by_spin(solved, function).mean(axis=0).diagonal(0, 1, 2)
    return diagonal[:, 0] if diagonal.shape[1] == 1 else diagonal


def observables(solved: Solved) -> dict[str, Any]:
    sums, (solution,), (site,) = solved.sums, solved.solutions, solved.cell.impurities
    below, fermi, above = _per_orbital(solved, solved.self_energy(sums.spacing * np.array([-1, 0, 1])))
    slope, count = (above - below).real / (2 * sums.spacing), sums.model.lattice.n_orbitals
    up, down = by_spin(solved, solved.occupations).diagonal(0, 1, 2)
    pairs = [((True, a), (False, a), (True, a + count), (False, a + count)) for a in range(count)]
    return {
        "mu": solved.mu,
        "density": solved.density,
        "orbital_filling": (up + down).squeeze()[()],
        "double_occupancy": solution.expectation(dict.fromkeys(pairs, 1)).real,
        "magnetization": float((up - down).sum()),
        "quasiparticle_weight": 1 / (1 - _per_orbital(solved, solved.sigma_iw)[0].imag / sums.iw[0].imag),
        "real_axis_Z": 1 / (1 - slope),
        "mass_enhancement": 1 - slope,
        "scattering_rate": -fermi.imag,
        "kinetic_energy": sums.kinetic_energy(solved.sigma_iw, solved.mu),
        "potential_energy": solution.expectation(site.interaction).real,
    }


def direct_errors(
    solved: Solved, G: Blocks, sigma_w_error: Blocks, values: dict[str, Any], residual: float
) -> dict[str, Any]:
    """Those that the solver's error and the last residual cause, before the loop amplifies them.

    An occupation is taken to be off by half the relative error of G(iωₙ), and Σ(iω₀) by δG/G².
    """
    sums, model = solved.sums, solved.sums.model
    lattice, omega_0, shift = model.lattice, sums.iw[0].imag, abs(sums.guess.full_shift)
    relative = solved.worst("error_estimate") + residual
    density, G_iw = relative * lattice.n_orbitals, _per_orbital(solved, [*map(abs, G)])
    sigma_iw = relative * G_iw.max() / G_iw[0] ** 2
    # An error that is analytic above the real axis tilts Re Σ by about its size over the range that it spans.
    span = min(omega_0, lattice.scale / 4)
    thermal = _per_orbital(solved, sigma_w_error)[np.abs(sums.w) <= span]
    slope = (thermal.max(axis=0) + residual * G_iw.max() / G_iw[0] ** 2) / span
    # A rare configuration is not off by more than the root of its probability allows.
    double = min(1 / 4, abs(values["double_occupancy"] / lattice.n_orbitals) ** 0.5)
    potential = min(shift / 4, abs(values["potential_energy"] * shift / lattice.n_orbitals) ** 0.5)
    # The band energy holds the mean level times the density of the lattice.
    filling = model.target_filling
    surplus = density if filling is None else abs(sums.density(solved.sigma_iw, solved.mu) - filling)
    mu_scale = lattice.scale + shift * (lattice.n_orbitals > 1) / 4
    return {
        "mu": 0.0 if sums.guess.is_mu_fixed else relative * mu_scale,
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

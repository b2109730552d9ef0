"""The numbers that a run reports of its one site."""

from typing import Any

import numpy as np
import scipy

from ..impurity.completion import usual_spectral_accuracy
from ..numerics.arrays import Array
from .cell import Blocks
from .impurity_step import Solved
from .iteration import Step, filling_error
from .result import Iteration
from .transport import CONVENTIONS, Transport


def by_spin(solved: Solved, function: Blocks) -> Array:
    """As one array, whose first axis is the spin."""
    return np.array([function[block] for block in solved.cell.impurities[0].blocks])


def _per_orbital(solved: Solved, function: Blocks) -> Any:
    """The diagonal as [frequency, orbital], or [frequency] for one orbital, averaged over spin."""
    diagonal = by_spin(solved, function).mean(axis=0).diagonal(0, 1, 2)
    return diagonal[:, 0] if diagonal.shape[1] == 1 else diagonal


def _from_sigma(solved: Solved, fermi_level: float = 0.0) -> dict[str, Any]:
    sums = solved.sums
    z = fermi_level + np.append(sums.spacing * np.array([-1, 0, 1]), sums.iw[0])
    below, fermi, above, first = _per_orbital(solved, solved.self_energy(z))
    slope = (above - below).real / (2 * sums.spacing)
    return {
        "quasiparticle_weight": 1 / (1 - first.imag / sums.iw[0].imag),
        "real_axis_Z": 1 / (1 - slope),
        "mass_enhancement": 1 - slope,
        "scattering_rate": -fermi.imag,
    }


def _transport(solved: Solved, sigma_w: Blocks, error: Blocks) -> Transport | None:
    sums = solved.sums
    if (kind := type(sums.model.lattice)) not in CONVENTIONS:
        return None
    sigma_error = by_spin(solved, error)[..., 0, 0].real
    return Transport(
        kind, sums.w, solved.mu, by_spin(solved, sigma_w)[..., 0, 0], sums.model.beta, sigma_error
    )


def observables(solved: Solved) -> dict[str, Any]:
    sums, (solution,), (site,) = solved.sums, solved.solutions, solved.cell.impurities
    count = sums.model.lattice.n_orbitals
    up, down = by_spin(solved, solved.occupations).diagonal(0, 1, 2)
    pairs = [((True, a), (False, a), (True, a + count), (False, a + count)) for a in range(count)]
    return {
        "mu": solved.mu,
        "density": solved.density,
        "orbital_filling": (up + down).squeeze()[()],
        "double_occupancy": solution.expectation(dict.fromkeys(pairs, 1)).real,
        "magnetization": float((up - down).sum()),
        **_from_sigma(solved),
        "kinetic_energy": sums.kinetic_energy(solved.sigma_iw, solved.mu),
        "potential_energy": solution.expectation(site.interaction).real,
    }


def errors(step: Step) -> dict[str, Any]:
    """Of each observable and the resistivity: the solver's, the loop's, and what a filling leaves open."""
    solved, line, mode = step.solved, step.history[-1], step.following.slow_mode
    sums, values = solved.sums, step.observables
    found = _direct_errors(solved, step.G_iw, step.edges.sigma_w_error, values, line)
    found = {name: x + mode.error(name, line.error_estimate) for name, x in found.items()}
    # In a gap Σ(0) is about −1/G(0), which is small beside the values on which the loop is judged.
    # The spectrum, too, is judged beside its largest value. That counts as far as the rate limits A(0).
    largest, G_w = abs(_per_orbital(solved, step.G_iw)).max(), _per_orbital(solved, step.G_w)
    at_fermi_level, rate = abs(G_w[len(sums.w) // 2]), values["scattering_rate"]
    of_spectrum = usual_spectral_accuracy(line.accuracy) * abs(G_w.imag).max(axis=0)
    share = np.minimum(bath_error(step) * largest / at_fermi_level + of_spectrum * abs(rate), 1)
    with np.errstate(divide="ignore", invalid="ignore"):  # if G(0) may vanish, a rate has no upper bound
        found["scattering_rate"] += np.where(rate > 0, rate * share / (1 - share), 0)
    if not sums.guess.is_mu_fixed:
        shifts = _open_range(solved, step.G_w, found["density"])
        moved = [_from_sigma(solved, shift) | {"mu": solved.mu + shift} for shift in shifts]
        found |= {
            name: found[name] + np.max([abs(x[name] - values[name]) for x in moved], 0) for name in moved[0]
        }
    if sums.model.target_filling is not None:
        found["density"] = filling_error(sums.model, line.density)
    if transport := _transport(solved, step.edges.sigma_w, step.edges.sigma_w_error):
        of_loop = transport.relative_error(-G_w.imag, largest, bath_error(step), found["mu"])
        found["resistivity"] = transport.resistivity_error + transport.resistivity * of_loop
    return found


def bath_error(step: Step) -> float:
    """The relative error of Δ off the real axis: the solver's, as the loop amplifies it, and the way left."""
    line = step.history[-1]
    return line.error_estimate + line.residual + 2 * step.following.slow_mode.uncertainty(line.error_estimate)


def _open_range(solved: Solved, G_w: Blocks, error: float) -> Array:
    """How far the Fermi level can move down and up in this spectrum, before the density changes by `error`.

    In a gap that is all the way to its edges.
    """
    sums = solved.sums
    weights = -by_spin(solved, G_w).diagonal(0, 2, 3).imag.sum((0, 2)) * sums.spacing / np.pi
    beyond = np.ptp(sums.w) / 2

    def density(shift: float) -> float:
        return float(weights @ scipy.special.expit(sums.model.beta * (shift - sums.w)))

    def edge(sign: int) -> float:
        wanted = density(0.0) + sign * error
        if not sign * (density(sign * beyond) - wanted) > 0:
            return sign * beyond
        return float(scipy.optimize.brentq(lambda shift: density(shift) - wanted, 0, sign * beyond))

    return np.array([edge(-1), edge(1)])


def _direct_errors(
    solved: Solved, G: Blocks, sigma_w_error: Blocks, values: dict[str, Any], line: Iteration
) -> dict[str, Any]:
    """Those that the solver's error and the last residual cause, before the loop amplifies them.

    An occupation is taken to be off by half the relative error of G(iωₙ), and Σ(iω₀) by δG/G².
    """
    sums, model, residual, accuracy = solved.sums, solved.sums.model, line.residual, line.accuracy
    lattice, omega_0, shift = model.lattice, sums.iw[0].imag, abs(sums.guess.full_shift)
    relative = solved.worst("error_estimate") + residual
    density, G_iw = relative * lattice.n_orbitals, _per_orbital(solved, [*map(abs, G)])
    sigma_iw = relative * G_iw.max() / G_iw[0] ** 2
    # The error of Σ(ω) ripples as the fit of Δ does, with a period of about twice this span.
    span = min(omega_0, lattice.scale / 4)
    thermal = _per_orbital(solved, sigma_w_error)[np.abs(sums.w) <= span]
    thermal = thermal + 2 * accuracy * abs(values["scattering_rate"])  # what two resolutions may share
    slope = (thermal.max(axis=0) + residual * G_iw.max() / G_iw[0] ** 2) * np.pi / span
    # A rare configuration is not off by more than twice the root of its probability allows.
    double = min(1 / 4, 2 * abs(values["double_occupancy"] / lattice.n_orbitals) ** 0.5)
    potential = min(shift / 4, 2 * abs(values["potential_energy"] * shift / lattice.n_orbitals) ** 0.5)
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

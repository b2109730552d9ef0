"""The numbers that a run reports, and their errors.

Both come as one dictionary. Its plain names are those of the cell, or else of the first site, and `of_site`
gives the name for any site.
"""

from typing import Any

import numpy as np
import scipy

from ..impurity.completion import usual_spectral_accuracy
from ..numerics.arrays import Array
from .cell import Blocks
from .impurity_step import Solved
from .iteration import Step, filling_error
from .nambu import Nambu
from .result import diagonals


def of_site(site: int, name: str = "") -> str:
    return f"site_{site}_{name}"


def site_values(values: dict[str, Any], site: int) -> dict[str, Any]:
    return {
        name.removeprefix(of_site(site)): x for name, x in values.items() if name.startswith(of_site(site))
    }


def by_spin(solved: Solved, function: Blocks, site: int = 0, is_error: bool = False) -> Array:
    """As one array, whose first axis is the spin."""
    return solved.cell.sites[site].of(function, is_error)


def _per_orbital(solved: Solved, function: Blocks, site: int, is_error: bool = False) -> Any:
    """The diagonal as [frequency, orbital], or [frequency] for one orbital, averaged over spin."""
    diagonal = diagonals(by_spin(solved, function, site, is_error)).mean(axis=0)
    return diagonal[:, 0] if diagonal.shape[1] == 1 else diagonal


def _from_sigma(solved: Solved, site: int, fermi_level: float = 0.0) -> dict[str, Any]:
    sums = solved.sums
    z = fermi_level + np.append(sums.spacing * np.array([-1, 0, 1]), sums.iw[0])
    below, fermi, above, first = _per_orbital(solved, solved.self_energy(z), site)
    slope = (above - below).real / (2 * sums.spacing)
    return {
        "quasiparticle_weight": 1 / (1 - first.imag / sums.iw[0].imag),
        "real_axis_Z": 1 / (1 - slope),
        "mass_enhancement": 1 - slope,
        "scattering_rate": -fermi.imag,
    }


def _local(solved: Solved, site: int) -> dict[str, Any]:
    index, count = solved.cell.sites[site].impurity, solved.sums.model.sizes[site]
    up, down = diagonals(by_spin(solved, solved.occupations, site)).real
    pairs = [((True, a), (False, a), (True, a + count), (False, a + count)) for a in range(count)]
    found = {
        "density": float((up + down).sum()),
        "orbital_filling": (up + down).squeeze()[()],
        "double_occupancy": solved.solutions[index].expectation(dict.fromkeys(pairs, 1)).real,
        "magnetization": float((up - down).sum()),
        **_from_sigma(solved, site),
        "potential_energy": solved.solutions[index]
        .expectation(solved.cell.impurities[index].interaction)
        .real,
    }
    if isinstance(cell := solved.cell, Nambu):  # whose second mode is the hole of spin down
        double = up.item() - found["double_occupancy"]
        found |= {"double_occupancy": double, "potential_energy": (solved.sums.model.U or 0) * double}
        found["pairing"] = cell.anomalous(solved.occupations).real.item()
    return found


def _joined(solved: Solved, sites: list[dict[str, Any]]) -> dict[str, Any]:
    share = len(solved.sums.model.lattice.functions) / len(sites)
    totals = {name: share * sum(site[name] for site in sites) for name in ("density", "potential_energy")}
    return (
        sites[0] | totals | {of_site(k, name): x for k, site in enumerate(sites) for name, x in site.items()}
    )


def observables(solved: Solved) -> dict[str, Any]:
    energy = solved.sums.kinetic_energy(solved.sigma_iw, solved.mu)
    sites = [_local(solved, site) for site in range(len(solved.cell.sites))]
    return _joined(solved, sites) | {"mu": solved.mu, "density": solved.density, "kinetic_energy": energy}


def errors(step: Step) -> dict[str, Any]:
    """Of each observable: the solver's, the loop's, and what a filling leaves open. With the bath's."""
    solved, line, mode = step.solved, step.history[-1], step.following.slow_mode
    sums, model, sites = solved.sums, solved.sums.model, range(len(solved.cell.sites))
    relative, lattice = line.error_estimate + line.residual, model.lattice
    # The band energy holds the mean level times the density of the lattice.
    density, filling = relative * sum(lattice.shell_sizes), model.target_filling
    surplus = density if filling is None else abs(sums.density(solved.sigma_iw, solved.mu) - filling)
    mu_scale = lattice.scale + abs(sums.guess.full_shift) * (lattice.n_orbitals > 1) / 4
    of_cell = {
        "mu": 0.0 if sums.guess.is_mu_fixed else relative * mu_scale,
        "density": density,
        "kinetic_energy": density * lattice.scale / 2 + surplus * abs(lattice.centre),
    }
    of_cell = {name: x + mode.error(name, line.error_estimate) for name, x in of_cell.items()}
    is_pinned = sums.guess.is_mu_fixed or model.superconducting  # whose gap moves with μ
    shifts = np.zeros(0) if is_pinned else _open_range(solved, step.G_w, of_cell["density"])
    of_cell["mu"] += abs(shifts).max(initial=0)
    if filling is not None:
        of_cell["density"] = filling_error(model, line.density)
    found = _joined(solved, [_local_errors(step, site, shifts) for site in sites])
    return found | of_cell | {"bath": bath_error(step)}


def _local_errors(step: Step, site: int, shifts: Array) -> dict[str, Any]:
    """`shifts` are those of the Fermi level that the filling leaves open."""
    solved, line, mode = step.solved, step.history[-1], step.following.slow_mode
    values = site_values(step.observables, site)
    found = _direct_errors(step, site, values)
    found = {
        name: x + mode.error(of_site(site, name) if site else name, line.error_estimate)
        for name, x in found.items()
    }
    # In a gap Σ(0) is about −1/G(0), which is small beside the values on which the loop is judged.
    # The spectrum, too, is judged beside its largest value. That counts as far as the rate limits A(0).
    largest, G_w = abs(_per_orbital(solved, step.G_iw, site)).max(), _per_orbital(solved, step.G_w, site)
    at_fermi_level, rate = abs(G_w[len(G_w) // 2]), values["scattering_rate"]
    of_spectrum = usual_spectral_accuracy(line.accuracy) * abs(G_w.imag).max(axis=0)
    share = np.minimum(bath_error(step) * largest / at_fermi_level + of_spectrum * abs(rate), 1)
    with np.errstate(divide="ignore", invalid="ignore"):  # if G(0) may vanish, a rate has no upper bound
        found["scattering_rate"] += np.where(rate > 0, rate * share / (1 - share), 0)
    if moved := [_from_sigma(solved, site, shift) for shift in shifts]:
        found |= {
            name: found[name] + np.max([abs(x[name] - values[name]) for x in moved], 0) for name in moved[0]
        }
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
    traces = [x.weight * G_w[block].trace(0, 1, 2) for x in solved.cell.impurities for block in x.blocks]
    weights = -np.sum(traces, axis=0).imag * sums.spacing / np.pi
    beyond = np.ptp(sums.w) / 2

    def density(shift: float) -> float:
        return float(weights @ scipy.special.expit(sums.model.beta * (shift - sums.w)))

    def edge(sign: int) -> float:
        wanted = density(0.0) + sign * error
        if not sign * (density(sign * beyond) - wanted) > 0:
            return sign * beyond
        return float(scipy.optimize.brentq(lambda shift: density(shift) - wanted, 0, sign * beyond))

    return np.array([edge(-1), edge(1)])


def _direct_errors(step: Step, site: int, values: dict[str, Any]) -> dict[str, Any]:
    """Those that the solver's error and the last residual cause, before the loop amplifies them.

    An occupation is taken to be off by half the relative error of G(iωₙ), and Σ(iω₀) by δG/G².
    """
    solved, line = step.solved, step.history[-1]
    sums, model, residual, accuracy = solved.sums, solved.sums.model, line.residual, line.accuracy
    lattice, omega_0, shift = model.lattice, sums.iw[0].imag, abs(sums.guess.full_shift)
    relative, count = line.error_estimate + residual, model.sizes[site]
    density, G_iw = relative * count, _per_orbital(solved, [*map(abs, step.G_iw)], site, True)
    sigma_iw = relative * G_iw.max() / G_iw[0] ** 2
    # The error of Σ(ω) ripples as the fit of Δ does, with a period of about twice this span.
    span = min(omega_0, lattice.scale / 4)
    thermal = _per_orbital(solved, step.edges.sigma_w_error, site, True)[np.abs(sums.w) <= span]
    thermal = thermal + 2 * accuracy * abs(values["scattering_rate"])  # what two resolutions may share
    slope = (thermal.max(axis=0) + residual * G_iw.max() / G_iw[0] ** 2) * np.pi / span
    # A rare configuration is not off by more than twice the root of its probability allows.
    double = min(1 / 4, 2 * abs(values["double_occupancy"] / count) ** 0.5)
    potential = min(shift / 4, 2 * abs(values["potential_energy"] * shift / count) ** 0.5)
    return {
        "density": density,
        "orbital_filling": relative + 0 * values["orbital_filling"],
        "double_occupancy": density * double,
        "magnetization": density * model.is_magnetic,
        "quasiparticle_weight": values["quasiparticle_weight"] ** 2 * sigma_iw / omega_0,
        "real_axis_Z": values["real_axis_Z"] ** 2 * slope,
        "mass_enhancement": slope,
        "scattering_rate": thermal[len(thermal) // 2] + residual * abs(values["scattering_rate"]),
        "potential_energy": density * potential,
    } | ({"pairing": density / 2} if model.superconducting else {})

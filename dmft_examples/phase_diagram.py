"""The phase diagram of the half-filled Hubbard model on the Bethe lattice, in units of the half bandwidth.

python dmft_examples/phase_diagram.py    writes phase_diagram.png
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from triqs_heom import ConvergenceWarning
from triqs_heom.dmft import Bethe, Controls, Model, free_energy, run, staggered_susceptibility

TEMPERATURES = [0.013, 0.016, 0.019, 0.022]  # of the Mott transition
INTERACTIONS = [0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5]  # of the Néel line
CONTROLS = Controls(accuracy=2e-3, max_iterations=30)


class PhaseLeft(Exception):
    pass


def is_metal(result):
    """−Im G(iω₀) is 2 in a cold Fermi liquid, and 0 in a gap."""
    return -result.G_iw["up"](0)[0, 0].imag > 0.6


def solved(U, T, start=None):
    """None if the run leaves the phase from which it starts, or does not settle in it."""

    def stay(result):
        if start and is_metal(result) != is_metal(start):
            raise PhaseLeft

    with suppress(PhaseLeft, ConvergenceWarning), warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        return run(Model(lattice=Bethe(), U=U, beta=1 / T), CONTROLS, start=start, progress=stay)


def spinodal(T, inside, beyond):
    """Bisect for the end of a branch, starting each run from the last one that stayed on it."""
    branch = [solved(inside, T)]
    while abs(beyond - inside) > 0.005:
        middle = (inside + beyond) / 2
        if result := solved(middle, T, branch[-1]):
            inside, branch = middle, [*branch, result]
        else:
            beyond = middle
    return (inside + beyond) / 2, branch


def mott_transition(T):
    """Both spinodals, and the U at which the two free energies are equal, with its error."""
    upper, metals = spinodal(T, 2.28, 2.58)
    lower, insulators = spinodal(T, 2.6, 2.3)
    U = (lower + upper) / 2
    metal, insulator = (
        solved(U, T, min(branch, key=lambda x: abs(x.model.U - U))) for branch in (metals, insulators)
    )
    (F_metal, error), (F_insulator, other_error) = (free_energy(x, accuracy=7e-5) for x in (metal, insulator))
    slope = metal.double_occupancy - insulator.double_occupancy  # since ∂F/∂U is the double occupancy
    crossing, error = U + (F_insulator - F_metal) / slope, np.hypot(error, other_error) / slope
    print(
        f"T = {T}: spinodals at U = {lower:.3f} and {upper:.3f}, transition at {crossing:.3f} ± {error:.3f}"
    )
    return lower, upper, crossing, error


def neel_temperature(U):
    """Where the inverse of the paramagnet's staggered susceptibility passes through zero."""

    def inverse(T):
        return 1 / staggered_susceptibility(solved(U, T))[0]

    points = {T: inverse(T) for T in (0.11, 0.09)}
    while True:
        (T_1, y_1), (T_2, y_2) = list(points.items())[-2:]
        T = max(T_2 - y_2 * (T_2 - T_1) / (y_2 - y_1), T_2 / 2)
        if abs(T - T_2) < 0.05 * T:
            print(f"U = {U}: Néel temperature {T:.4f}")
            return T
        points[T] = inverse(T)


def end_point(T, lower, upper):
    """The coexistence region closes as (T_c − T)^(3/2)."""
    T_c = np.roots(np.polyfit(T, (upper - lower) ** (2 / 3), 1))[0]
    return np.polyval(np.polyfit(T, (upper + lower) / 2, 2), T_c), T_c


def main():
    with ProcessPoolExecutor(2) as pool:
        mott, neel = pool.map(mott_transition, TEMPERATURES), pool.map(neel_temperature, INTERACTIONS)
        (lower, upper, crossing, error), neel = np.transpose(list(mott)), list(neel)
    U_c, T_c = end_point(TEMPERATURES, lower, upper)
    print(f"End point: U = {U_c:.2f}, T = {T_c:.3f}")

    figure, T = Figure(figsize=(9, 3.8), layout="constrained"), [*TEMPERATURES, T_c]
    whole, close = figure.subplots(1, 2)
    whole.plot(INTERACTIONS, neel, "s-", color="C2", label="Néel line")
    for axes, letter in (whole, "(a)"), (close, "(b)"):
        axes.plot([*lower, U_c], T, "--", color="C0", label="The insulator ends")
        axes.plot([*upper, U_c], T, "--", color="C1", label="The metal ends")
        axes.plot([*crossing, U_c], T, "k", label="First-order line")
        axes.plot(U_c, T_c, "ko", label="End point")
        axes.set(xlabel="U / D", ylabel="T / D", ylim=(0, None))
        axes.set_title(letter, loc="left")
    close.errorbar(crossing, TEMPERATURES, xerr=error, fmt="k.")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig("phase_diagram.png", dpi=130)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()

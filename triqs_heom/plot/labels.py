"""The names and the units on the axes, and the arrays that several figures read."""

import numpy as np

from ..dmft import Cluster, Degenerate, Model, Result
from ..dmft.result import diagonals, spin_arrays
from ..lattice.hoppings import Periodic
from ..lattice.lattices import BuiltIn
from ..numerics.arrays import Array

# The symbol of each quantity of a scan, and its power of the unit of energy.
QUANTITIES = {name: (name, 1) for name in ("U", "J", "T")} | {
    "beta": ("β", -1),
    "mu": ("μ", 1),
    "field": ("h", 1),
    "filling": ("n", 0),
    "Im_G_iw0": ("Im G(iω₀)", -1),
    "kinetic_energy": ("kinetic energy", 1),
    "free_energy": ("free energy", 1),
    "potential_energy": ("potential energy", 1),
    "scattering_rate": ("scattering rate", 1),
    "compressibility": ("compressibility", -1),
    **{f"{x}_susceptibility": (f"{x} susceptibility", -1) for x in ("local", "uniform", "staggered")},
    "hall_coefficient": ("Hall coefficient (site volume/|e|)", 0),
    "entropy": ("entropy (k_B)", 0),
    "specific_heat": ("specific heat (k_B)", 0),
    "error_estimate": ("solver's error estimate", 0),
}


def with_unit(symbol: str, model: Model, power: int = 1) -> str:
    """D is the half bandwidth of a built-in lattice. Wannier90 writes eV. Any other unit is the user's."""
    lattice = model.lattice.band if isinstance(model.lattice, Degenerate | Cluster) else model.lattice
    unit = "D" if isinstance(lattice, BuiltIn) else "eV" if isinstance(lattice, Periodic) else ""
    return f"{symbol} ({'1/' * (power < 0)}{unit})" if unit and power else symbol


def label_of(name: str, model: Model) -> str:
    symbol, power = QUANTITIES.get(name, (name.replace("_", " "), 0))
    return with_unit(symbol, model, power)


def conductivity_label(resistivity_unit: str) -> str:
    above, _, below = resistivity_unit.partition("/")
    below, above = below[1:-1] if below.startswith("(") else below, f"({above})" if len(above) > 1 else above
    return f"σ ({below or 1}/{above})"


def diagonal(result: Result, name: str) -> Array:
    """The diagonal elements of a function on all sites, as (spin, orbital, frequency)."""
    sites = [diagonals(spin_arrays(getattr(site, name))) for site in result.sites]
    return np.concatenate(sites, axis=2).swapaxes(1, 2)


def spectra(result: Result) -> Array:
    """A(ω) as (spin, orbital, frequency)."""
    return -diagonal(result, "G_w").imag / np.pi

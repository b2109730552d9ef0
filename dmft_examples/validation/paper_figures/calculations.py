"""The paper's models, in units of Δ, and a cache for what is computed from them."""

import hashlib
import os
import resource
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

from triqs_heom import Lead, Lorentzian, Solver
from triqs_heom.gf import MeshImTime, MeshReFreq
from triqs_heom.operators import Operator, c, c_dag, n

SPINS = ("up", "down")
W = np.linspace(-20, 20, 4001)
N_TAU = 401
ASYMMETRIC = {"U": [15], "levels": [-5], "width": 10}  # of Figure 1 and the tables
# The fewest poles that give G(iωₙ) would leave ripples of about 2% on the Hubbard peaks.
SMOOTH = {"accuracy": 2e-3, "n_poles": 12}

Record = dict[str, np.ndarray]


class Cache:
    """Calls a calculation once for each set of arguments, and adds up what the calls have cost."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._counted = folder, set()
        self.core_seconds = self.peak_megabytes = 0.0

    def __call__(self, calculation: Callable[..., dict[str, Any]], **arguments: Any) -> Record:
        key = hashlib.sha256(repr(sorted(arguments.items())).encode()).hexdigest()[:16]
        path = self._folder / f"{calculation.__name__}_{key}.npz"
        if not path.exists():
            began = sum(os.times()[:4])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                values = calculation(**arguments)
            values["seconds"] = sum(os.times()[:4]) - began
            values["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            values["warnings"] = " ".join(str(warning.message) for warning in caught)
            np.savez(path.with_suffix(".part.npz"), **values)
            path.with_suffix(".part.npz").rename(path)
        record = dict(np.load(path))
        if path not in self._counted:
            self._counted.add(path)
            self.core_seconds += float(record["seconds"])
            self.peak_megabytes = max(self.peak_megabytes, float(record["megabytes"]))
            if str(record["warnings"]):
                print(f"warning for {arguments}: {record['warnings']}")
        return record


def solved(
    T: float,
    U: Sequence[float],
    width: float,
    levels: Sequence[float] | None = None,
    t: float = 0.0,
    V: float = 0.0,
    **options: Any,
) -> Solver:
    """A chain of impurities, each between two leads of Δ/2 at ±V/2. The levels are −U/2 unless given."""
    S = Solver(1 / T, [(spin, len(U)) for spin in SPINS], n_w=len(W), w_min=W[0], w_max=W[-1])
    h_int, h_loc0 = Operator(), Operator()
    for i, level in enumerate(levels or [-u / 2 for u in U]):
        h_int += U[i] * n("up", i) * n("down", i)
        for spin in SPINS:
            h_loc0 += level * n(spin, i)
            if i and t:
                h_loc0 += t * (c_dag(spin, i) * c(spin, i - 1) + c_dag(spin, i - 1) * c(spin, i))
    leads = {name: Lead(Lorentzian(0.5, width), mu=side * V / 2) for name, side in (("L", 1), ("R", -1))}
    S.solve(h_int=h_int, h_loc0=h_loc0, leads=leads, verbosity=0, **options)
    return S


def _effort(S: Solver) -> dict[str, Any]:
    names = ("tier", "n_poles", "unknowns", "error_estimate", "spectral_error_estimate")
    return {name: getattr(S.report, name) for name in names}


def occupation(**model: Any) -> dict[str, Any]:
    S = solved(**model, spectra=False)
    return {"n": S.expectation(n("up", 0)), **_effort(S)}


def spectrum(**model: Any) -> dict[str, Any]:
    """πΔA(ω) of each impurity; Σ, G(τ) and the conductance in e²/h (Meir and Wingreen) of the first."""
    S, T = solved(**model), model["T"]
    near = np.linspace(-20 * T, 20 * T, 801)
    kondo = -S.evaluate(MeshReFreq(near[0], near[-1], len(near)))["up"].data[:, 0, 0].imag
    weight = 1 / (4 * T * np.cosh(near / (2 * T)) ** 2) / (1 + (near / model["width"]) ** 2)
    far = MeshReFreq(-400, 400, 80001)
    return {
        "A": -np.einsum("wii->iw", S.G_w["up"].data).imag,
        "Sigma": S.Sigma_w["up"].data[:, 0, 0],
        "G_tau": S.evaluate(MeshImTime(1 / T, "Fermion", N_TAU))["up"].data[:, 0, 0].real,
        "conductance": 2 * trapezoid(weight * kondo, near),
        "weight": -trapezoid(S.evaluate(far)["up"].data[:, 0, 0].imag, dx=0.01) / np.pi,
        **_effort(S),
    }


def current(**model: Any) -> dict[str, Any]:
    """In e Δ/h."""
    S = solved(**model, spectra=False)
    return {"I": 2 * np.pi * S.current("L"), **_effort(S)}


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * count, 3.4), layout="constrained")
    return figure, figure.subplots(1, count)


def effort(record: Record) -> str:
    error = f", estimated error {record['error_estimate']:.0e}" if record["error_estimate"] > 0 else ""
    return f"tier {record['tier']}, {record['n_poles']} poles{error}, {record['seconds']:.1f} s"


def at(w: float, values: np.ndarray) -> float:
    return float(np.interp(w, W, values))

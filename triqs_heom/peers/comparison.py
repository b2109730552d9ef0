"""One problem solved by HEOM and by CT-HYB."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..dmft import Bethe, Controls, Model, run
from ..dmft.impurity_step import Solved
from ..dmft.observables import by_spin, observables
from ..dmft.result import positive_frequencies
from ..dmft.self_consistency import SelfConsistency
from ..dmft.storage import header
from ..exceptions import InputError
from ..io.display import Table, Tabulated
from ..io.records import members
from ..numerics.arrays import Array
from . import montecarlo
from .bethe import bethe_loop, semicircle
from .montecarlo import DensityImpurity, Estimate, to_imaginary_time

N_TAU = 41


@dataclass(frozen=True, eq=False)
class Comparison(Tabulated):
    """`heom` and `cthyb` hold the same quantities; Green's functions are those of spin up."""

    model: Model
    controls: Controls
    loop: bool
    peer: str
    omega_n: Array
    tau: Array
    heom: dict[str, Array]
    cthyb: dict[str, Estimate]
    heom_seconds: float
    cthyb_seconds: float
    error_estimate: float
    complaints: list[str]  # why either side has not converged

    @property
    def parts(self) -> dict[str, Callable[[Array], Array]]:
        """The parts of G(iωₙ) and Σ(iωₙ) to show. Particle-hole symmetry fixes the real ones."""
        is_symmetric = self.model.particle_hole_symmetric and not self.model.afm
        return {"Im": np.imag} if is_symmetric else {"Re": np.real, "Im": np.imag}

    @property
    def scalars(self) -> dict[str, str]:
        """The names of the observables to show, and their symbols."""
        return {"density": "n", "double_occupancy": "d"} | ({"magnetization": "m"} if self.model.afm else {})

    def _table(self) -> Table:
        middle = len(self.tau) // 2
        shown: list[tuple[str, str, Any, Any]] = [
            (f"{prefix} {symbol}(iω{'₀₁₂'[index]})", name, index, part)
            for name, symbol, count in (("G_iw", "G", 3), ("Sigma_iw", "Σ", 2))
            for index in range(count)
            for prefix, part in self.parts.items()
        ]
        shown += [("G(τ = β/4)", "G_tau", middle // 2, np.real), ("G(τ = β/2)", "G_tau", middle, np.real)]
        shown += [(name.replace("_", " "), name, (), np.real) for name in self.scalars]
        rows = [["", " HEOM", f" CT-HYB ({self.peer})", "difference"]]
        for label, name, index, part in shown:
            sampled = self.cthyb[name]
            ours, mean, error = (part(x[index]) for x in (self.heom[name], sampled.mean, sampled.error))
            rows.append([label, f"{ours: .5f}", f"{mean: .5f} ± {error:.5f}", f"{ours - mean:+.5f}"])
        return Table("", [*rows, ["core-seconds", f"{self.heom_seconds: .1f}", f"{self.cthyb_seconds: .1f}"]])

    def entries(self) -> dict[str, Any]:
        """The content of the results file."""
        return header("triqs_heom comparison with CT-HYB", format_version=1) | {
            "loop": self.loop,
            "peer": self.peer,
            "omega_n": self.omega_n,
            "tau": self.tau,
            "error_estimate": self.error_estimate,
            "parameters": self.model.description(),
            "controls": members(self.controls),
            "converged": not self.complaints,
            "heom": self.heom | {"core_seconds": self.heom_seconds},
            "cthyb": {name: x.mean for name, x in self.cthyb.items()} | {"core_seconds": self.cthyb_seconds},
            "cthyb_error": {name: x.error for name, x in self.cthyb.items()},
        }


def compare(
    model: Model,
    controls: Controls,
    *,
    loop: bool,
    peer: str | None,
    seconds: float,
    iterations: int,
    seed: int,
    progress: Callable[[str], None],
) -> Comparison:
    """The Bethe lattice's loop, or with `loop` false the impurity in the bath 0.25 × semicircle."""
    try:
        peer = montecarlo.choose_peer(peer)
    except ImportError as missing:
        raise InputError(str(missing)) from None
    if (
        type(model.lattice) is not Bethe
        or model.U is None
        or model.filling is not None
        or model.magnetic
        or model.field
    ):
        raise InputError("The comparison is for the Bethe lattice, with U, at fixed mu or half filling.")
    if model.afm and not loop:
        raise InputError("Order arises only in the loop: add --loop to --afm.")
    if not 0 < seconds < np.inf:
        raise InputError(f"The Monte Carlo time must be positive, not {seconds}.")
    sums = SelfConsistency(model)
    mu = sums.guess.mu

    progress("HEOM")
    began = time.process_time()
    source: Any
    if loop:
        source = run(model, controls, progress=lambda x: progress(f"HEOM, iteration {x.iterations}"))
        G, Sigma = positive_frequencies(source.G_iw), positive_frequencies(source.Sigma_iw)
        error, complaint = source.error_estimate, "" if source.converged else source.status
    else:
        bath = np.sqrt(np.maximum(1 - sums.w**2, 0))
        bath *= model.lattice.variance / (bath.sum() * sums.spacing)
        baths = sums.physical([bath[:, None, None]])
        solved = Solved(sums, baths, mu, accuracy=controls.accuracy, **controls.solver_options)
        source = SimpleNamespace(**observables(solved))
        G, Sigma = by_spin(solved, solved.green(sums.iw)), by_spin(solved, solved.sigma_iw)
        error, complaint = solved.worst("error_estimate"), solved.complaint
    heom_seconds = time.process_time() - began
    complaints = [f"HEOM: {complaint}"] if complaint else []

    progress(peer)
    if loop:
        done = (f"{peer}, iteration {index + 1} of {iterations}" for index in range(iterations))
        effort: dict[str, Any] = {"seconds": seconds, "iterations": iterations, "seed": seed, "peer": peer}
        effort["progress"] = lambda _: progress(next(done))
        sampled, drift = bethe_loop(model.beta, model.U, mu, afm=model.afm, **effort)
        if abs(drift.mean) > 4 * abs(drift.error):
            complaints.append(f"{peer}: G(iω₀) still drifts by {abs(drift.mean):.1e}; raise --mc-iterations")
    else:
        problem = DensityImpurity.hubbard(model.beta, model.U, mu, semicircle(model.beta))
        sampled = montecarlo.solve_cthyb(problem, seconds=seconds, seed=seed, peer=peer)

    shown = sampled.n_measured
    heom = {
        "G_iw": G[0, :shown, 0, 0],
        "Sigma_iw": Sigma[0, :shown, 0, 0],
        "G_tau": to_imaginary_time(G[0, :, 0, 0], model.beta, N_TAU),
    } | {name: np.asarray(getattr(source, name)) for name in ("density", "double_occupancy", "magnetization")}
    cthyb = {
        "G_iw": sampled.G_iw.samples[:, 0, :shown],
        "Sigma_iw": sampled.Sigma_iw.samples[:, 0, :shown],
        "G_tau": sampled.G_tau(N_TAU).samples[:, 0],
        "density": sampled.density.samples.sum(axis=1),
        "double_occupancy": sampled.double_occupancy.samples[:, 0],
        "magnetization": sampled.density.samples @ [1, -1],
    }
    return Comparison(
        model=model,
        controls=controls,
        loop=loop,
        peer=peer,
        omega_n=sums.iw[:shown].imag,
        tau=np.linspace(0, model.beta, N_TAU),
        heom=heom,
        cthyb={name: Estimate(samples) for name, samples in cthyb.items()},
        heom_seconds=heom_seconds,
        cthyb_seconds=sampled.core_seconds,
        error_estimate=float(error),
        complaints=complaints,
    )

"""What Monte Carlo scripts read beside the solver's attributes: histograms, and ctseg's results."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..gf import MeshImTime
from ..model import FockSpace
from ..numerics.arrays import Array
from . import meshes
from .backend import backend
from .results import Results


@dataclass(frozen=True)
class EmptyHistogram:
    """What the embedded back end offers in place of TRIQS's Histogram. Nothing is sampled or counted."""

    _hdf5_format_ = "TRIQS_HEOM_EmptyHistogram"
    limits, data = (0.0, 1.0), np.zeros(2)
    n_data_pts = n_lost_pts = 0

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"limits": self.limits, "n_data_pts": self.n_data_pts, "n_lost_pts": self.n_lost_pts}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> "EmptyHistogram":
        return cls()


def empty_histogram() -> Any:
    if backend.name != "triqs":
        return EmptyHistogram()
    from triqs.stat import Histogram

    return Histogram(0, 1)


backend.formats.register_class(EmptyHistogram)


class SegmentResults:
    """What a ctseg script reads from `S.results`."""

    # The statistics of a Monte Carlo run. Nothing is sampled here, so they are constants.
    average_sign = 1.0
    average_order_Delta = average_order_Jperp = np.nan
    pert_order_Delta = pert_order_Jperp = np.zeros(1)
    g2w = g3w = nn_nu_dlr = Sminus_Splus_tau = Splus_Sminus_tau = dyn_phi_n = dyn_phi_phi = None  # refused

    def __init__(self, results: Results) -> None:
        self._results, self.densities = results, results.densities
        n_tau = results.parameters.n_tau_G or len(results.meshes[meshes.TIME])
        self._mesh = MeshImTime(beta=results.beta, statistic="Fermion", n_tau=n_tau)

    @cached_property
    def G_tau(self) -> Any:
        return self._results.evaluate("green", self._mesh)

    @cached_property
    def F_tau(self) -> Any:
        """The transform of Σ(iω) G(iω)."""
        solution = self._results.solution
        return self._results.on_mesh(lambda z: solution.self_energy(z) @ solution.green(z), self._mesh)

    @cached_property
    def nn_tau(self) -> Any:
        """⟨n_i(τ) n_j⟩ as a Block2Gf on TRIQS and else as a dict, or None without `measure_nn_tau`."""
        if "nn_tau" not in self._results.measured:
            return None
        structure, names = self._results.structure, self._results.structure.names
        blocks = {
            (a, b): self._results.correlator("nn_tau", i, j) for a, i in structure for b, j in structure
        }
        if backend.name != "triqs":
            return blocks
        return backend.gf.Block2Gf(names, names, [[blocks[a, b] for b in names] for a in names])

    @cached_property
    def Sperp_tau(self) -> Any:
        """⟨S_x(τ) S_x⟩ as a 1 × 1 matrix, or None without `measure_Sperp_tau`."""
        return self._results.correlator("Sperp_tau")

    @cached_property
    def state_hist(self) -> Array:
        """The probability of each Fock state; bit i of its position is the occupation of mode i."""
        return self._results.solution.density_matrix.diagonal().real.copy()

    @cached_property
    def nn_static(self) -> dict[tuple[str, str], Array]:
        """⟨n_i n_j⟩ for each pair of blocks."""
        structure = self._results.structure
        filled = FockSpace(structure.size).occupations
        pairs = np.einsum("s,si,sj->ij", self.state_hist, filled, filled)
        return {(a, b): pairs[rows, columns] for a, rows in structure for b, columns in structure}

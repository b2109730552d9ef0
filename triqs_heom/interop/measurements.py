"""The correlators in imaginary time that cthyb and ctseg measure during a solve."""

from typing import Any

import numpy as np

from ..impurity.solved import SolvedImpurity
from ..numerics.arrays import Array
from ..runtime.deadline import seconds_left, time_limit
from .correlators import Correlators
from .keywords import Parameters
from .structure import Structure


def count(parameters: Parameters) -> int:
    """The number of correlators that are asked for. Each gets as much of `max_time` as the solve itself."""
    return (parameters.measure_O_tau is not None) + parameters.measure_Sperp_tau + parameters.measure_nn_tau


def measure(
    impurity: SolvedImpurity, structure: Structure, parameters: Parameters, n_tau: int, n_tau_bosonic: int
) -> tuple[dict[str, Array], list[str]]:
    """Each ⟨A(τ) B⟩ by the name of its output, with nothing subtracted, and the warnings for the user."""
    requests = {}
    if parameters.measure_O_tau is not None:
        first, second = (structure.polynomial("measure_O_tau", o) for o in parameters.measure_O_tau)
        requests["O_tau"] = Correlators.of_pair(impurity, "O_tau", second, first, "frequency"), n_tau
        if requests["O_tau"][0].fermionic:
            raise ValueError("measure_O_tau takes bosonic operators; for fermionic ones call correlation.")
    n_bosonic = parameters.n_tau_chi2 or parameters.n_tau_bosonic or n_tau_bosonic
    if parameters.measure_Sperp_tau:
        if structure.size != 2:
            raise ValueError(
                "measure_Sperp_tau is for one orbital with two spins. For more, call correlation with the "
                "spin operators after the solve."
            )
        spin_x: Any = {((True, i), (False, 1 - i)): 0.5 + 0j for i in range(2)}
        requests["Sperp_tau"] = Correlators(impurity, "Sperp_tau", [spin_x]), n_bosonic
    if parameters.measure_nn_tau:
        densities: list[Any] = [{((True, i), (False, i)): 1 + 0j} for i in range(structure.size)]
        requests["nn_tau"] = Correlators(impurity, "nn_tau", densities), n_bosonic
    measured: dict[str, Array] = {}
    for name, (correlators, size) in requests.items():
        tau = np.linspace(0, impurity.problem.beta, size)
        with time_limit(seconds_left() / (len(requests) - len(measured)), grace=np.inf):
            measured[name] = correlators.disconnected - correlators.imaginary_time().at(tau)
    return measured, impurity.complaints

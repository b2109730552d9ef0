"""What `Controls(thermodynamics=True)` adds to a converged run, and its parts on their own."""

from dataclasses import replace
from typing import Any

from ..exceptions import InputError
from ..runtime.threads import one_blas_thread
from . import response
from .cell import Paramagnet
from .free_energy import grand_potential
from .free_orbitals import interacting_part
from .impurity_step import Solved
from .model import Model
from .result import Result
from .self_consistency import SelfConsistency
from .start import first_input

_CHANNELS: dict[str, response.Channel] = {
    "compressibility": "charge",
    "uniform_susceptibility": "uniform",
    "staggered_susceptibility": "staggered",
}


def check_thermodynamics(model: Model) -> None:
    if model.phonons or interacting_part(model).lattice.n_ligands:
        raise InputError("The thermodynamics of a model with phonons or ligands is not computed.")


def _solved_again(result: Result) -> Solved:
    check_thermodynamics(result.model)
    if not result.converged:
        raise InputError("Thermodynamics needs a converged run.")
    sums = SelfConsistency(result.model, accuracy=result.controls.accuracy)
    state, options = first_input(sums, result, None), result.controls.solver_options
    return Solved(
        sums, state.bath, result.mu, **options, accuracy=result.controls.accuracy, seeks_spectrum=False
    )


def _potentials(result: Result, solved: Solved) -> dict[str, tuple[float, float]]:
    """The entropy takes energy and density from the lattice alone, so that their errors largely cancel."""
    sums, model, mu = solved.sums, result.model, result.mu
    copies, (omega, error) = model.lattice.n_copies, grand_potential(solved)
    density, (energy, of_energy) = sums.density(solved.sigma_iw, mu), solved.energy
    of_density = abs(density - solved.density) + float(result.errors["density"]) * copies
    of_energy += float(result.errors["bath"]) * sums.scale * sum(model.lattice.shell_sizes) / 4
    of_energy += of_density * abs(mu - model.lattice.centre) * (not sums.guess.is_symmetric)
    if model.target_filling is None:
        error += abs(mu) * of_density
    return {
        "entropy": (
            model.beta * (energy - mu * density - omega) / copies,
            model.beta * (of_energy + error) / copies,
        ),
        "free_energy": ((omega + mu * (model.target_filling or density)) / copies, error / copies),
    }


def _applies(name: str, solved: Solved) -> bool:
    model = solved.sums.model
    if name == "compressibility":
        return not model.superconducting
    has_sublattices = model.lattice.is_bipartite
    return isinstance(solved.cell, Paramagnet) and (name == "uniform_susceptibility" or has_sublattices)


def _response(result: Result, solved: Solved, name: str) -> tuple[float, float]:
    value, error = response.susceptibility(solved, _CHANNELS[name], float(result.errors["bath"]))
    return value / result.model.lattice.n_copies, error / result.model.lattice.n_copies


def free_energy(result: Result, accuracy: float | None = None) -> tuple[float, float]:
    """The free energy alone, without the cost of the susceptibilities.

    :param result: A converged run.
    :param accuracy: Of the impurity solves that it takes, by default the run's. A smaller one pays, since the
        free energy is stationary in the bath.
    :returns: E − TS, and its error.
    """
    if accuracy is not None:
        result = replace(result, controls=replace(result.controls, accuracy=accuracy))
    with one_blas_thread():
        return _potentials(result, _solved_again(result))["free_energy"]


def staggered_susceptibility(result: Result) -> tuple[float, float]:
    """The staggered susceptibility alone. It is negative below the Néel temperature.

    :param result: A converged paramagnet on a bipartite lattice.
    :returns: ∂m/∂h for a field of opposite signs on the sublattices, and its error.
    """
    with one_blas_thread():
        if not _applies(name := "staggered_susceptibility", solved := _solved_again(result)):
            raise InputError("This needs a paramagnet on a bipartite lattice, and so one without t′.")
        return _response(result, solved, name)


def with_thermodynamics(result: Result) -> Result:
    solved, model, more = _solved_again(result), result.model, dict[str, Any]()
    found = _potentials(result, solved)
    found |= {name: _response(result, solved, name) for name in _CHANNELS if _applies(name, solved)}
    if not (model.superconducting or model.lattice.is_spinor or model.lattice.n_copies > 1):
        value, error, more["local_susceptibility_w"] = response.local_susceptibility(solved)
        found["local_susceptibility"] = value, error
    more |= {name: float(value) for name, (value, _) in found.items()}
    return replace(result, **more, errors=result.errors | {name: float(x) for name, (_, x) in found.items()})

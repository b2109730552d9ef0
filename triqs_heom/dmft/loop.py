"""A DMFT run: the loop's iterations as results, and their file."""

import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..exceptions import ConvergenceWarning
from ..gf import BlockGf, Gf, MeshImFreq, MeshReFreq
from ..io.files import FilePath, OwnFile
from ..lattice.shells import Shells
from ..numerics.arrays import Array
from ..numerics.matrices import dagger
from ..runtime.threads import one_blas_thread
from . import storage
from .cell import Paramagnet
from .free_orbitals import interacting_part, restore_free_orbitals
from .iteration import steps
from .model import SPINORS, SPINS, Controls, Model
from .nambu import Nambu
from .observables import by_spin, errors, observables, site_values
from .result import Checkpoint, Iteration, Result, Site
from .self_consistency import SelfConsistency
from .start import first_input
from .thermodynamics import check_thermodynamics, with_thermodynamics

_MOST_STEPS = 5  # beyond which changes of the spectrum are scatter, and do not add up
_HOT = 3  # the temperature, over the band's half width and the interaction, from which its unit is doubted


def run(
    model: Model,
    controls: Controls | None = None,
    *,
    out: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start: Result | FilePath | None = None,
    progress: Callable[[Result], None] | None = None,
) -> Result:
    """Iterate to self-consistency. A run that does not get there issues a ConvergenceWarning.

    :param model: The `Model` that is solved.
    :param controls: The `Controls`, which say how closely.
    :param out: A file that is replaced atomically after every iteration. If it holds this same run,
        interrupted, the loop goes on from there. Any other existing file is an error.
    :param overwrite: Starts afresh, whatever `out` holds.
    :param resume: Continues the same model in `out`, under the present `controls`.
    :param start: Another run, or its file, whose bath is the first guess.
    :param progress: Is called with the `Result` of every iteration.
    :returns: A `Result`.

    >>> from triqs_heom.dmft import Bethe, Model, run
    >>> result = run(Model(lattice=Bethe(), U=1, beta=2))
    >>> result.converged, round(result.density, 3)
    (True, 1.0)
    >>> spectrum = -result.G_w["up"].data[:, 0, 0].imag / 3.14159  # at result.omega
    """
    if not isinstance(model, Model) or not isinstance(controls, Controls | None):
        raise TypeError("run takes a Model and, optionally, Controls.")
    controls, file = (controls or Controls()).completed(model), None if out is None else OwnFile(out)
    warn_of_units(model)
    if controls.thermodynamics:
        check_thermodynamics(model)
    earlier = None if out is None else storage.claim(Path(out), Result, model, controls, overwrite, resume)
    if earlier is not None and not storage.asks_more(controls, earlier):
        return earlier
    with one_blas_thread():
        for result in iterations(model, controls, earlier, start):
            if file is not None:
                storage.write(file, storage.run_entries(result))
            if progress is not None:
                progress(result)
    if not result.converged:
        warnings.warn(f"The DMFT loop has not converged: {result.status}", ConvergenceWarning, stacklevel=2)
    return result


def warn_of_units(model: Model) -> None:
    """A temperature far above all other energies was most likely given in kelvin."""
    temperature, scale = 1 / model.beta, model.lattice.scale
    if temperature > _HOT * (scale + abs(model.full_shift)):
        warnings.warn(
            f"T = {temperature:g} is {temperature / scale:.0f} times the half width of the band. It is in "
            f"the band's unit of energy, not in kelvin: {temperature:g} K would be T = "
            f"{temperature * scipy.constants.k / scipy.constants.e:.3g} for a band in eV.",
            stacklevel=3,
        )


def iterations(
    model: Model, controls: Controls, earlier: Result | None, start: Result | FilePath | None
) -> Iterator[Result]:
    """The result after each iteration, going on from `earlier` or else beginning with the bath of `start`."""
    sums, history = (
        SelfConsistency(interacting_part(model), accuracy=controls.accuracy),
        earlier.history if earlier else [],
    )
    last = controls.max_iterations + (len(history) if earlier and earlier.finished else 0)
    first, before = first_input(sums, earlier, start), None
    # The second site of a plain antiferromagnet is not stored.
    is_neel = model.afm and not (model.field or model.orbital_order)
    is_plain = not isinstance(model.lattice, Shells) and (model.n_sites == 1 or is_neel)
    for step in steps(sums, controls, first, history, last, observables, is_guess=start is None):
        solved, edges, following, found = step.solved, step.edges, step.following, errors(step)
        G_w_error = sums.G_w_error(edges.sigma_w, edges.sigma_w_error, solved.mu, step.G_w)
        steps_left = 1 if isinstance(sums.cell, Paramagnet) else _steps_left(step.history, controls)
        for error, new, old in zip(G_w_error, step.G_w, before or step.G_w, strict=True):
            # Each peak of an ordered band makes the next one, and so hands its error on.
            error *= steps_left if model.has_sharp_peaks else 1
            error += steps_left * abs(new - old) + found["bath"] * abs(new)
        functions = {"G_w": step.G_w, "Sigma_w": edges.sigma_w, "G_iw": step.G_iw, "Sigma_iw": edges.sigma_iw}
        functions |= {"Delta_w": edges.delta_w, "G_w_error": G_w_error, "Sigma_w_error": edges.sigma_w_error}
        sites, before, paired = [], step.G_w, dict[str, Any]()
        for site in range(1 if is_plain else model.n_sites):
            arrays = {name: by_spin(solved, x, site, name.endswith("error")) for name, x in functions.items()}
            values, own_errors = (site_values(x, site) for x in (step.observables, found))
            if sums.model is not model:
                restore_free_orbitals(model, sums, solved.mu, arrays, values, own_errors)
            if isinstance(cell := sums.cell, Nambu):
                paired = {"pairing": values.pop("pairing"), "anomalous": {}}
                for name, x in functions.items():
                    element = cell.anomalous(x, name.endswith("error"))[None]
                    paired["anomalous"][name] = _block_gf(sums, name.endswith("iw"), element)[SPINORS[0]]
                    arrays[name] += (model.U or 0) / 2 * (name in ("Sigma_w", "Sigma_iw"))  # see `Nambu`
            values, own_errors = _per_copy(values, model), _per_copy(own_errors, model)
            values |= {name: _block_gf(sums, name.endswith("iw"), x) for name, x in arrays.items()}
            sites.append(Site(**values, errors=own_errors, double_counting=sums.guess.double_counting[site]))
        of_cell = ("mu", "density", "kinetic_energy", "potential_energy")
        local = {name: x for name, x in vars(sites[0]).items() if name not in ("errors", "double_counting")}
        bath, *others = (sums.cell.whole(following.bath, site) for site in range(len(sites)))
        result = Result(
            model=model,
            controls=controls,
            status=step.status,
            history=step.history,
            **local | _per_copy({name: step.observables[name] for name in of_cell}, model),
            **paired,
            errors=sites[0].errors | _per_copy({name: found[name] for name in (*of_cell, "bath")}, model),
            _next=Checkpoint(bath, following.mu, following.slow_mode, others or None),
            _sites=None if is_plain else sites,
        )
        yield with_thermodynamics(result) if controls.thermodynamics and result.converged else result


def _steps_left(history: list[Iteration], controls: Controls) -> float:
    """How many more changes like the last the spectrum may have before it, by the rate at which they fall."""
    changes = [line.spectral_residual for line in history[-_MOST_STEPS:]]
    rate = max((new / old for old, new in pairwise(changes) if old > controls.tolerance), default=0.0)
    return 1 / max(1 - rate, 1 / _MOST_STEPS)


def _per_copy(numbers: dict[str, Any], model: Model) -> dict[str, Any]:
    """A cluster counts per site."""
    summed = "density", "double_occupancy", "magnetization", "kinetic_energy", "potential_energy"
    return {name: x / model.lattice.n_copies if name in summed else x for name, x in numbers.items()}


def _block_gf(sums: SelfConsistency, is_matsubara: bool, data: Array) -> Any:
    mesh = MeshReFreq(float(sums.w[0]), float(sums.w[-1]), len(sums.w))
    if is_matsubara:
        mesh = MeshImFreq(beta=float(sums.model.beta), statistic="Fermion", n_iw=len(sums.iw))
        data = np.concatenate([dagger(data[:, ::-1]), data], axis=1)
    blocks = [Gf(mesh=mesh, target_shape=list(values.shape[1:])) for values in data]
    for block, values in zip(blocks, data, strict=True):
        block.data[...] = values
    return BlockGf(name_list=list(SPINS if len(data) > 1 else SPINORS), block_list=blocks, make_copies=False)

"""A DMFT run: the loop's iterations as results, and their file."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import ConvergenceWarning
from ..gf import BlockGf, Gf, MeshImFreq, MeshReFreq
from ..io.files import FilePath
from ..numerics.matrices import dagger
from ..runtime.threads import one_blas_thread
from . import storage
from .cell import Blocks
from .impurity_step import Solved
from .iteration import filling_error, steps
from .model import SPINS, Controls, Model
from .observables import by_spin, direct_errors, observables
from .result import Checkpoint, Result
from .self_consistency import SelfConsistency
from .start import first_input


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
    """Iterate to self-consistency; a run that does not get there issues a ConvergenceWarning.

    `out` is replaced atomically after every iteration. If it holds this same run, interrupted, the
    loop goes on from there. Any other existing file is an error, unless `overwrite` starts afresh or
    `resume` continues the same model under the present `controls`. `start` is another run, or its file,
    whose bath is the first guess. `progress` is called after every iteration.

    >>> from triqs_heom.dmft import Bethe, Model, run
    >>> result = run(Model(lattice=Bethe(), U=1, beta=2))
    >>> result.converged, round(result.density, 3)
    (True, 1.0)
    >>> spectrum = -result.G_w["up"].data[:, 0, 0].imag / 3.14159  # at result.omega
    """
    if not isinstance(model, Model) or not isinstance(controls, Controls | None):
        raise TypeError("run takes a Model and, optionally, Controls.")
    controls = controls or Controls.default_for(model.lattice)
    earlier = None if out is None else storage.claim(Path(out), Result, model, controls, overwrite, resume)
    if earlier is not None and not storage.asks_more(controls, earlier):
        return earlier
    with one_blas_thread():
        for result in iterations(model, controls, earlier, start):
            if out is not None:
                storage.write(out, storage.run_entries(result))
            if progress is not None:
                progress(result)
    if not result.converged:
        warnings.warn(f"The DMFT loop has not converged: {result.status}", ConvergenceWarning, stacklevel=2)
    return result


def iterations(
    model: Model, controls: Controls, earlier: Result | None, start: Result | FilePath | None
) -> Iterator[Result]:
    """The result after each iteration, going on from `earlier` or else beginning with the bath of `start`."""
    sums, history = SelfConsistency(model), earlier.history if earlier else []
    last = controls.max_iterations + (len(history) if earlier and earlier.finished else 0)
    first, before = first_input(sums, earlier, start), None
    for step in steps(sums, controls, first, history, last, observables, is_guess=start is None):
        solved, edges, line, following = step.solved, step.edges, step.history[-1], step.following
        errors = {
            name: direct + following.slow_mode.error(name, line.error_estimate)
            for name, direct in direct_errors(
                solved, step.G_iw, edges.sigma_w_error, step.observables, line.residual
            ).items()
        }
        if model.target_filling is not None:
            errors["density"] = filling_error(model, line.density)
        G_w_error = sums.G_w_error(edges.sigma_w, edges.sigma_w_error, solved.mu, step.G_w)
        changes = [abs(new - old) for new, old in zip(step.G_w, before or step.G_w, strict=True)]
        on_real_axis, before = partial(_block_gf, solved, False), step.G_w
        yield Result(
            model=model,
            controls=controls,
            status=step.status,
            history=step.history,
            G_w=on_real_axis(step.G_w),
            Sigma_w=on_real_axis(edges.sigma_w),
            G_iw=_block_gf(solved, True, step.G_iw),
            Sigma_iw=_block_gf(solved, True, edges.sigma_iw),
            Delta_w=on_real_axis(edges.delta_w),
            G_w_error=on_real_axis([*map(np.add, G_w_error, changes)]),
            Sigma_w_error=on_real_axis(edges.sigma_w_error),
            **step.observables,
            errors=errors,
            _next=Checkpoint(by_spin(solved, following.bath), following.mu, following.slow_mode),
        )


def _block_gf(solved: Solved, is_matsubara: bool, function: Blocks) -> Any:
    sums, data = solved.sums, by_spin(solved, function)
    mesh = MeshReFreq(float(sums.w[0]), float(sums.w[-1]), len(sums.w))
    if is_matsubara:
        mesh = MeshImFreq(beta=float(sums.model.beta), statistic="Fermion", n_iw=len(sums.iw))
        data = np.concatenate([dagger(data[:, ::-1]), data], axis=1)
    blocks = [Gf(mesh=mesh, target_shape=list(values.shape[1:])) for values in data]
    for block, values in zip(blocks, data, strict=True):
        block.data[...] = values
    return BlockGf(name_list=list(SPINS), block_list=blocks, make_copies=False)

"""The self-consistency loop: solve the impurity, sum over the lattice, mix, and judge."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

import numpy as np

from ..engines.controls import DRAFT
from ..exceptions import ConvergenceWarning, InputError
from ..impurity.examination import usual_spectral_accuracy
from ..numerics.arrays import Array
from ..runtime.blas import one_blas_thread
from . import files, storage
from .band_edges import BandEdges
from .impurity_step import ImpurityStep
from .model import Controls, Model
from .next_bath import BathMixer, displaced_weight, is_gapped
from .observables import direct_errors, observables
from .result import CONVERGED, RUNNING, Checkpoint, Iteration, Result
from .resuming import asks_more, claim
from .self_consistency import SelfConsistency

ROUGH_ACCURACY = 3e-2  # asked of the solver while Δ is still further than this from the fixed point
ANY_SPECTRUM = 100.0  # a spectral accuracy that asks for nothing but an error bar
NEAR = 5  # tolerances from the fixed point, within which A(ω) is asked to be accurate too
MAX_ROUGH_ITERATIONS = 10  # in a row, since the solver's scatter alone can keep Δ that far away
MAX_EDGE_ITERATIONS = 8  # beyond those that the imaginary axis needs
FILLING_TOLERANCE = 5e-5  # so that four decimals of the density are right
SPECTRAL_SLACK = 20  # the tolerance on the real axis, in units of that on the contour
CRITICAL = 10  # the amplification from which a run is said to be near a transition
ORDERED = 0.1  # the least magnetization of a start, which would otherwise cling to the paramagnet


def run(
    model: Model,
    controls: Controls | None = None,
    *,
    out: files.FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    start: Result | files.FilePath | None = None,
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
    earlier = None if out is None else claim(Path(out), Result, model, controls, overwrite, resume)
    if earlier is not None and not asks_more(controls, earlier):
        return earlier
    with one_blas_thread():
        for result in iterations(model, controls, earlier, start):
            if out is not None:
                files.write_atomically(out, files.archive_image(storage.run_entries(result)))
            if progress is not None:
                progress(result)
    if not result.converged:
        warnings.warn(f"The DMFT loop has not converged: {result.status}", ConvergenceWarning, stacklevel=2)
    return result


def iterations(
    model: Model, controls: Controls, earlier: Result | None, start: Result | files.FilePath | None
) -> Iterator[Result]:
    """The result after each iteration, going on from `earlier` or else beginning with the bath of `start`."""
    sums, history = SelfConsistency(model), earlier.history if earlier else []
    impurity, mixer = ImpurityStep(sums), BathMixer(sums, controls.accuracy)
    if earlier and len(earlier.omega) == len(sums.w) and np.allclose(earlier.omega, sums.w):
        state = replace(earlier._next, slow_mode=earlier._next.slow_mode.inherited())
    else:  # another release may have laid out the mesh differently
        state = _first_input(sums, earlier or start)
    last = controls.max_iterations + (len(history) if earlier and earlier.finished else 0)
    status, before = RUNNING, None
    while status == RUNNING:
        began, is_last = time.process_time(), len(history) + 1 >= last
        is_far = _stays_far(history, controls) if history else start is None
        accuracy = max(controls.accuracy, ROUGH_ACCURACY * (is_far and not is_last))
        is_early = not is_last and _spectrum_can_wait(history, model, controls)
        options = controls.solver_options
        if is_early or _waives_spectrum(model, controls):
            options = options | {"spectral_accuracy": DRAFT if is_early else ANY_SPECTRUM}
        if kept_poles := _settled_poles(history, model, controls):
            options = options | {"n_poles": kept_poles}
        solution = impurity.solve(state.bath, state.mu, accuracy=accuracy, **options)
        report, values = solution.report, observables(sums, solution, state.mu)
        edges = BandEdges(sums, solution, state.bath, state.mu)
        following, measures = mixer.advance(state, solution, edges, values, history)
        G_iw = sums.local(sums.zeta_iw(solution.sigma_iw, state.mu))
        G_w = sums.G_w(edges.sigma_w, state.mu)
        G_w_error = sums.G_w_error(edges.sigma_w, edges.sigma_w_error, state.mu, G_w)
        G_w_error, before = G_w_error + (0 if before is None else abs(G_w - before)), G_w
        line = Iteration(
            **measures,
            **{name: values[name] for name in ("mu", "density", "double_occupancy", "magnetization")},
            mismatch=float(np.abs(G_iw - solution.G_iw).max() / np.abs(G_iw).max()),
            spectral_mismatch=displaced_weight(*(G.diagonal(0, 2, 3).imag for G in (solution.G_w, G_w))),
            accuracy=accuracy,
            tier=int(report.tier),
            n_poles=int(report.n_poles),
            error_estimate=float(report.error_estimate),
            spectral_error_estimate=float(report.spectral_error_estimate),
            solver_converged=not solution.complaint,
            core_seconds=time.process_time() - began,
        )
        history = [*history, line]
        needs_poles = bool(kept_poles and solution.complaint)
        can_go_on = is_early or (not is_last and (needs_poles or _edges_move(history, controls)))
        status = RUNNING if can_go_on else _verdict(sums, controls, line, solution.complaint)
        if status == RUNNING and is_last:
            status = f"after {len(history)} iterations, {_what_is_left(model, controls, line)}"
        errors = {
            name: direct + following.slow_mode.error(name, line.error_estimate)
            for name, direct in direct_errors(sums, solution, values, line.residual).items()
        }
        if model.target_filling is not None:
            errors["density"] = _filling_error(model, line.density)
        yield Result(
            model=model,
            controls=controls,
            status=status,
            history=history,
            G_w=impurity.on_real_mesh(G_w),
            Sigma_w=impurity.on_real_mesh(edges.sigma_w),
            G_iw=impurity.on_matsubara_mesh(G_iw),
            Sigma_iw=impurity.on_matsubara_mesh(solution.sigma_iw),
            Delta_w=impurity.on_real_mesh(edges.delta_w),
            G_w_error=impurity.on_real_mesh(G_w_error),
            Sigma_w_error=impurity.on_real_mesh(edges.sigma_w_error),
            **values,
            errors=errors,
            _next=following,
        )
        state = following


def _first_input(sums: SelfConsistency, start: Result | files.FilePath | None) -> Checkpoint:
    bath, mu = sums.first_bath(), sums.first_mu()
    if start is None:
        return Checkpoint(bath, mu)
    other = start if isinstance(start, Result) else storage.load(start)
    if not isinstance(other, Result):
        raise InputError(
            f"{start} holds a scan; start from a single run, or from one of its points in Python."
        )
    if other.model.lattice.n_orbitals != sums.lattice.n_orbitals:
        raise InputError("The run to start from has another number of orbitals.")
    if not sums.fixed_mu:
        mu = _predicted_mu(sums, other)
    guess = _carried_over(sums, other)
    weight = np.einsum("swaa->", guess).real / np.einsum("swaa->", bath).real
    # A bath in other units, or one that lies mostly outside the window, is no useful guess.
    if not 0.5 < weight < 16 or (sums.model.afm and abs(other.magnetization) < ORDERED):
        return Checkpoint(bath, mu)
    return Checkpoint(sums.physical(guess / weight), mu, other._next.slow_mode.inherited())


def _carried_over(sums: SelfConsistency, other: Result) -> Array:
    """Its next bath on this mesh. The two bands of a half-filled Mott insulator move with U."""
    stored, above, shift = other._next.bath, (1 + np.sign(other.omega))[:, None, None] / 2, 0.0
    is_half_filled = sums.symmetric and other.model.particle_hole_symmetric and sums.lattice.n_orbitals == 1
    if is_half_filled and is_gapped(stored):
        shift = (abs(sums.full_shift) - abs(other.model.full_shift)) / 2

    def moved(part: Array, by: float) -> Array:
        return np.apply_along_axis(lambda x: np.interp(sums.w - by, other.omega, x, 0, 0), 1, part)

    return moved(above * stored, shift) + moved((1 - above) * stored, -shift) if shift else moved(stored, 0)


def _predicted_mu(sums: SelfConsistency, other: Result) -> float:
    """The usual guess, corrected by its error in the other run if that was doped the same way."""
    half, filling = sums.lattice.n_orbitals, sums.model.target_filling or 0.0
    doping = np.array([other.density - half, filling - half])
    sides = np.sign(doping) * (np.abs(doping) > 1e-3)
    if sides[0] != sides[1] or not 1e-3 < other.density < 2 * half - 1e-3:
        return sums.first_mu()
    there = replace(other.model, mu=None, filling=other.density if sides[0] else filling)
    return sums.first_mu() + other.mu - SelfConsistency(there).first_mu()


def _seeks_spectrum(model: Model, controls: Controls) -> bool:
    """By default only where that is affordable. The peaks of an antiferromagnet take some thirty poles."""
    return controls.spectral_accuracy is not None or (model.lattice.n_orbitals == 1 and not model.afm)


def _waives_spectrum(model: Model, controls: Controls) -> bool:
    """Whether the solver would seek it by default, as it does for one orbital, and must be told not to."""
    return model.lattice.n_orbitals == 1 and not _seeks_spectrum(model, controls)


def _spectrum_can_wait(history: list[Iteration], model: Model, controls: Controls) -> bool:
    """On the way, baths have spikes that a sharp fit would follow at great cost, and the loop would keep."""
    is_far = all(line.distance > NEAR * controls.tolerance for line in history)
    if _seeks_spectrum(model, controls):
        return is_far
    is_moving = all(line.spectral_residual > 2 * SPECTRAL_SLACK * controls.tolerance for line in history)
    return _waives_spectrum(model, controls) and (is_far or is_moving)


def _settled_poles(history: list[Iteration], model: Model, controls: Controls) -> int:
    """Their number once the imaginary axis has converged, if it is to be kept from then on; else 0.

    A fit would go on following the peaks of a spectrum that nobody seeks, and each new pole would move them.
    """
    if controls.n_poles or controls.tier or not _waives_spectrum(model, controls):
        return 0
    since = [*dropwhile(lambda x: x.distance > controls.tolerance or x.accuracy > controls.accuracy, history)]
    return since[0].n_poles if since and all(line.solver_converged for line in since) else 0


def _edges_move(history: list[Iteration], controls: Controls) -> bool:
    """They are waited for, but not for ever: what is left of their way is in the error bar."""
    waited = sum(line.distance <= controls.tolerance for line in history)
    wanted = controls.spectral_accuracy or usual_spectral_accuracy(controls.accuracy)
    return history[-1].edge_distance > wanted and waited <= MAX_EDGE_ITERATIONS


def _stays_far(history: list[Iteration], controls: Controls) -> bool:
    """Whether a rough solve will do next: at the start, and while the loop leaves a branch that has ended."""
    rough = [line.accuracy > controls.accuracy for line in history[-MAX_ROUGH_ITERATIONS:]]
    is_stalling = len(history) > 1 and history[-1].residual > 0.9 * history[-2].residual
    return history[-1].residual > ROUGH_ACCURACY and (
        sum(rough) < MAX_ROUGH_ITERATIONS if rough[-1] else is_stalling
    )


def _filling_error(model: Model, density: float) -> float:
    return 0.0 if model.target_filling is None else abs(density - model.target_filling)


def _misses_filling(model: Model, controls: Controls, density: float) -> bool:
    """The density of a shell scatters too much from solve to solve to be held to four decimals."""
    is_shell = model.lattice.is_shell and model.lattice.n_orbitals > 1
    return _filling_error(model, density) > max(FILLING_TOLERANCE, is_shell * controls.tolerance / 2)


def _verdict(sums: SelfConsistency, controls: Controls, line: Iteration, complaint: str) -> str:
    off_filling = _misses_filling(sums.model, controls, line.density)
    moving = max(line.distance, line.spectral_residual / SPECTRAL_SLACK) > controls.tolerance
    if moving or line.accuracy > controls.accuracy or (off_filling and not sums.fixed_mu):
        return RUNNING
    if complaint:
        return complaint
    if off_filling:
        return f"the density is {line.density:.5f} against the model's symmetry; ask for a smaller accuracy"
    if line.mismatch > 2 * (controls.accuracy + controls.tolerance):
        return (
            f"the loop is stationary, but G(iωₙ) of lattice and impurity differ by {line.mismatch:.1e}; "
            "ask for a smaller accuracy"
        )
    return CONVERGED


def _what_is_left(model: Model, controls: Controls, line: Iteration) -> str:
    status = f"Δ is about {line.distance:.1e} from a fixed point"
    if line.spectral_residual > SPECTRAL_SLACK * controls.tolerance:
        status += f" and its spectrum still moves by {line.spectral_residual:.1%}"
    if _misses_filling(model, controls, line.density):
        status += f" and the filling is off by {_filling_error(model, line.density):.1e}"
    if line.amplification > CRITICAL:
        status += f"; a transition is near, and amplifies every error {line.amplification:.0f} times"
    return status + "; resume the run to go on"

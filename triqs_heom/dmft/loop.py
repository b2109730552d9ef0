"""The self-consistency loop."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..blas import one_blas_thread
from ..exceptions import ConvergenceWarning, InputError
from . import files, storage
from .hilbert import retarded
from .impurity_step import ImpuritySolution, ImpurityStep
from .mixing import Anderson
from .model import Controls, Model, differences
from .result import CONVERGED, OBSERVABLES, RUNNING, Iteration, NextInput, Result
from .self_consistency import SelfConsistency
from .slow_mode import SlowMode

ROUGH_ACCURACY = 3e-2  # asked of the solver while Δ is still further than this from the fixed point
MAX_ROUGH_ITERATIONS = 10  # in a row
FILLING_TOLERANCE = 5e-5
BLUR, BLUR_FADES = 0.07, 1e-2  # the relative width of a blur, and the distance below which it shrinks
BLUR_ENDS = 1e-3  # for good at this distance, so that sharp features of the solution can form
GAPPED = 0.3  # the spectrum at the Fermi level over its maximum, below which a bath is blurred
SPECTRAL_SLACK = 20  # the tolerance on the real axis, in units of that on the contour
CRITICAL = 10  # the amplification from which a run is said to be near a transition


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
    """
    controls = controls or Controls()
    if not isinstance(model, Model) or not isinstance(controls, Controls):
        raise TypeError("run takes a Model and, optionally, Controls.")
    with one_blas_thread():
        sums = SelfConsistency(model)
        earlier = _earlier_run(model, controls, Path(out), overwrite, resume) if out is not None else None
        if earlier is not None and earlier.converged and not asks_more(controls, earlier.controls):
            return earlier
        for result in iterations(sums, controls, earlier, start):
            if out is not None:
                storage.save(result, out)
            if progress is not None:
                progress(result)
    if not result.converged:
        warnings.warn(f"The DMFT loop has not converged: {result.status}", ConvergenceWarning, stacklevel=2)
    return result


def iterations(
    sums: SelfConsistency, controls: Controls, earlier: Result | None, start: Result | files.FilePath | None
) -> Iterator[Result]:
    """The result after each iteration, going on from `earlier` or else beginning with the bath of `start`."""
    if earlier is None:
        state, history = _first_input(sums, start), []
    else:
        state, history = _carried_over(sums, earlier), earlier.history
        state.mixer.forget_last()  # a new Solver may choose another truncation
        state = replace(state, slow_mode=state.slow_mode.inherited())
    last = controls.max_iterations + (len(history) if earlier and earlier.status != RUNNING else 0)
    impurity = ImpurityStep(sums)
    while True:
        result = _iterate(sums, impurity, controls, state, history)
        if result.status == RUNNING and result.iterations >= last:
            result = replace(result, status=_out_of_iterations(result))
        yield result
        if result.status != RUNNING:
            return
        state, history = result._next, result.history


def _earlier_run(model: Model, controls: Controls, out: Path, overwrite: bool, resume: bool) -> Result | None:
    storage.check_storable(model)
    earlier = storage.claim(out, overwrite, resume)
    if earlier is None:
        return None
    if not isinstance(earlier, Result):
        raise files.refusal(out, "holds a scan")
    if changed := differences(model.description(), earlier.model.description()):
        raise files.refusal(out, f"holds a run with another {' and '.join(changed)}")
    if not resume and earlier.status != RUNNING:
        raise files.refusal(out, "holds a finished run", resumable=True)
    if not resume and earlier.controls != controls:
        raise files.refusal(out, "holds an interrupted run with other settings", resumable=True)
    return earlier


def asks_more(new: Controls, old: Controls) -> bool:
    truncation = (new.tier, new.n_poles) != (old.tier, old.n_poles)
    return truncation or new.accuracy < old.accuracy or new.tolerance < old.tolerance


def _carried_over(sums: SelfConsistency, earlier: Result) -> NextInput:
    """The stored state, unless another release has laid out the mesh differently."""
    if len(earlier.omega) == len(sums.w) and np.allclose(earlier.omega, sums.w):
        return earlier._next
    return _first_input(sums, earlier)


def _first_input(sums: SelfConsistency, start: Result | files.FilePath | None) -> NextInput:
    bath, mu = sums.first_bath(), sums.first_mu()
    if start is None:
        return NextInput(bath, mu, rough=True, mixer=Anderson())
    other = start if isinstance(start, Result) else storage.load(start)
    if not isinstance(other, Result):
        raise InputError(
            f"{start} holds a scan; start from a single run, or from one of its points in Python."
        )
    if other.model.lattice.n_orbitals != sums.lattice.n_orbitals:
        raise InputError("The run to start from has another number of orbitals.")
    if not sums.fixed_mu:
        mu = _predicted_mu(sums, other)
    # A paramagnet is a fixed point too, and would never find the ordered state. Nor is a bath in
    # other units a useful guess.
    unseeded = sums.model.afm and abs(other.magnetization) < 0.1
    if unseeded or not 0.25 < other.model.lattice.scale / sums.lattice.scale < 4:
        return NextInput(bath, mu, rough=False, mixer=Anderson())
    stored = other._next.bath
    guess = np.apply_along_axis(lambda x: np.interp(sums.w, other.omega, x, left=0, right=0), 1, stored)
    weight = np.einsum("swaa->", guess).real / np.einsum("swaa->", bath).real
    bath = sums.physical(guess / weight if weight > 0.5 else bath)
    return NextInput(bath, mu, False, Anderson(), other._next.slow_mode.inherited())


def _predicted_mu(sums: SelfConsistency, other: Result) -> float:
    """The usual guess, corrected by its error in the other run if that was doped the same way."""
    half, filling = sums.lattice.n_orbitals, sums.model.target_filling or 0.0
    doping = np.array([other.density - half, filling - half])
    sides = np.sign(doping) * (np.abs(doping) > 1e-3)
    if sides[0] != sides[1] or not 1e-3 < other.density < 2 * half - 1e-3:
        return sums.first_mu()
    there = replace(other.model, mu=None, filling=other.density if sides[0] else filling)
    return sums.first_mu() + other.mu - SelfConsistency(there).first_mu()


def _iterate(
    sums: SelfConsistency, impurity: ImpurityStep, controls: Controls, state: NextInput, past: list[Iteration]
) -> Result:
    began = time.process_time()
    rough = state.rough and controls.accuracy < ROUGH_ACCURACY and len(past) + 1 < controls.max_iterations
    accuracy = ROUGH_ACCURACY if rough else controls.accuracy
    solution = impurity.solve(state.bath, state.mu, accuracy=accuracy, **controls.solver_options)
    report = solution.report

    def per_orbital(matrices: Array) -> Array:
        diagonal = matrices.mean(axis=0).diagonal()
        return diagonal if len(diagonal) > 1 else diagonal[0]

    observables: dict[str, Any] = {
        "mu": state.mu,
        "density": solution.density,
        "double_occupancy": solution.double_occupancy,
        "magnetization": solution.magnetization,
        "quasiparticle_weight": 1 / (1 - per_orbital(solution.sigma_iw[:, 0]).imag / sums.iw[0].imag),
        "scattering_rate": -per_orbital(solution.sigma_w[:, len(sums.w) // 2]).imag,
        "kinetic_energy": sums.kinetic_energy(solution.sigma_iw, state.mu),
        "potential_energy": solution.potential_energy,
    }
    mixer = copy.copy(state.mixer)
    if past and (past[-1].tier, past[-1].n_poles) != (report.tier, report.n_poles):
        mixer.forget_last()
    bath, mu, residual, distance, spectral_residual, slow_mode = _mix(
        sums, mixer, state, solution, controls.accuracy, np.hstack(list(observables.values()))
    )
    if min([distance, *(line.distance for line in past)]) > BLUR_ENDS and residual > 0:
        bath = _despiked(sums, bath, min(distance, 2.5 * residual))

    G_iw = sums.local(sums.zeta_iw(solution.sigma_iw, state.mu))
    G_w = sums.G_w(solution.sigma_w, state.mu)
    line = Iteration(
        residual=residual,
        distance=distance,
        mismatch=float(np.abs(G_iw - solution.G_iw).max() / np.abs(G_iw).max()),
        spectral_residual=spectral_residual,
        spectral_mismatch=_share(np.einsum("swaa->swa", solution.G_w).imag, np.einsum("swaa->swa", G_w).imag),
        mu=state.mu,
        density=solution.density,
        double_occupancy=solution.double_occupancy,
        magnetization=solution.magnetization,
        accuracy=accuracy,
        tier=int(report.tier),
        n_poles=int(np.max(report.n_poles)),
        error_estimate=_number(report.error_estimate),
        spectral_error_estimate=_number(report.spectral_error_estimate),
        solver_converged=not solution.complaint,
        core_seconds=time.process_time() - began,
        amplification=slow_mode.present_amplification,
    )
    status = RUNNING if rough else _verdict(sums, controls, line, solution.complaint)
    return Result(
        model=sums.model,
        controls=controls,
        status=status,
        history=[*past, line],
        G_w=impurity.on_real_mesh(G_w),
        Sigma_w=impurity.on_real_mesh(solution.sigma_w),
        G_iw=impurity.on_matsubara_mesh(G_iw),
        Sigma_iw=impurity.on_matsubara_mesh(solution.sigma_iw),
        Delta_w=impurity.on_real_mesh(retarded(state.bath)),
        **observables,
        errors=_errors(sums, solution, line, slow_mode, observables),
        _next=NextInput(
            bath,
            mu,
            _stays_far([*past, line], controls),
            mixer if status == RUNNING else Anderson(),
            slow_mode,
        ),
    )


def _errors(
    sums: SelfConsistency, solution: ImpuritySolution, line: Iteration, mode: SlowMode, values: dict[str, Any]
) -> dict[str, Any]:
    """What the relative error of G means for each observable, plus what the slow mode adds to that."""
    model, lattice = sums.model, sums.lattice
    relative = line.error_estimate + line.residual

    def of_sigma(G: Array, at: int) -> Array:
        """δΣ = δG/G² for each orbital, at one frequency, if δG is as large as the largest G."""
        diagonal = np.abs(np.einsum("swaa->swa", G))
        return (diagonal.max() / diagonal[:, at] ** 2).mean(axis=0)

    occupation = relative * lattice.n_orbitals
    direct = {
        "mu": 0.0 if sums.fixed_mu else relative * lattice.scale,
        "density": occupation if model.target_filling is None else _filling_error(model, line.density),
        "double_occupancy": occupation / 4,
        "magnetization": occupation * model.afm,
        "quasiparticle_weight": relative
        * of_sigma(solution.G_iw, 0)
        * values["quasiparticle_weight"] ** 2
        / sums.iw[0].imag,
        "scattering_rate": (line.spectral_error_estimate + line.residual)
        * of_sigma(solution.G_w, len(sums.w) // 2),
        "kinetic_energy": occupation * (lattice.scale / 2 + abs(lattice.centre) * (model.mu is not None)),
        "potential_energy": occupation * abs(sums.full_shift) / 4,
    }
    # The loop's vectors hold the root mean square, which is about half of the largest value.
    total = np.hstack(list(direct.values())) + mode.errors(line.error_estimate / 2)
    parts = np.split(total, np.cumsum([np.size(value) for value in values.values()])[:-1])
    errors = {name: x if len(x) > 1 else float(x[0]) for name, x in zip(OBSERVABLES, parts, strict=True)}
    return errors | ({} if model.target_filling is None else {"density": direct["density"]})


def _stays_far(history: list[Iteration], controls: Controls) -> bool:
    """Whether a rough solve will do next: at the start, and while the loop leaves a branch that has ended."""
    rough = [line.accuracy > controls.accuracy for line in history]
    if rough[-1]:
        return (
            history[-1].residual > ROUGH_ACCURACY
            and sum(rough[-MAX_ROUGH_ITERATIONS:]) < MAX_ROUGH_ITERATIONS
        )
    return len(history) > 1 and history[-1].residual > max(ROUGH_ACCURACY, 0.9 * history[-2].residual)


def _number(value: float | None) -> float:
    return np.nan if value is None else float(value)


def _mix(
    sums: SelfConsistency,
    mixer: Anderson,
    state: NextInput,
    solution: ImpuritySolution,
    accuracy: float,
    observables: Array,
) -> tuple[Array, float, float, float, float, SlowMode]:
    """The next bath and μ, the residual, the distance, the real axis's residual, and the slowest mode."""
    mu = sums.next_mu(solution.sigma_iw, state.mu, solution.density)
    bath = sums.bath(solution.sigma_w, mu)
    size = np.abs(sums.on_contour(bath)).max()

    def pack(bath: Array, mu: float) -> Array:
        return np.append(bath.ravel().view(float), mu)

    def unpack(vector: Array) -> Array:
        return np.ascontiguousarray(vector[:-1]).view(complex).reshape(bath.shape)

    def relative(vector: Array) -> Array:
        return sums.on_contour(unpack(vector)).ravel() / size

    def largest(vector: Array) -> float:
        return float(np.abs(relative(vector)).max())

    def measure(vector: Array) -> Array:
        delta = relative(vector)
        return np.append(delta.view(float) / len(delta) ** 0.5, 2 * vector[-1] / sums.lattice.scale)

    x = pack(state.bath, state.mu)
    change = pack(bath, mu) - x
    mode = state.slow_mode.after(measure(x), measure(change), observables, jumped=not mixer.previous)

    def amplified(vector: Array) -> float:
        seen = measure(vector)
        return largest(vector) * max(1, mode.distance(seen) / np.linalg.norm(seen)) if seen.any() else 0.0

    step = mixer.step(x, change, measure, mode.present_amplification)
    residual, distance = largest(change), max(amplified(change), largest(step))
    moving = _share(state.bath, bath)
    # Within its accuracy, the solver may answer nearly equal baths differently. That scatter never
    # shrinks, so it is its mean that has to vanish.
    mean = mixer.mean_of_noise(largest, accuracy)
    if mean is not None and amplified(mean) < distance:
        distance, moving = amplified(mean), min(moving, _share(bath - unpack(mean), bath))
    # Inside a Hubbard band, each iteration turns ripples that the contour cannot see without damping
    # them. Half a step makes them cancel.
    damped = (unpack(step) + sums.smooth_part(unpack(step), state.bath + bath)) / 2
    next_bath, next_mu = sums.physical(state.bath + damped), float(state.mu + step[-1])
    return next_bath, next_mu, residual, distance, moving, mode


def _despiked(sums: SelfConsistency, bath: Array, distance: float) -> Array:
    """Blur the bath, the less the nearer it is to the fixed point.

    A gap that closes sheds spikes from its edges. They wander inwards for tens of iterations, and take
    more poles and longer Krylov runs than the solution does. A metal would only be slowed down.
    """
    spectrum = np.einsum("swaa->w", bath).real
    if spectrum[len(spectrum) // 2] > GAPPED * spectrum.max():
        return bath
    change = sums.blurred(bath, BLUR * min(1, distance / BLUR_FADES) ** 0.5) - bath
    effect = np.abs(sums.on_contour(change)).max() / np.abs(sums.on_contour(bath)).max()
    return bath + change / max(1, 3 * effect / distance)


def _share(spectrum: Array, reference: Array) -> float:
    return float(np.abs(spectrum - reference).sum() / np.abs(reference).sum())


def _filling_error(model: Model, density: float) -> float:
    return 0.0 if model.target_filling is None else abs(density - model.target_filling)


def _verdict(sums: SelfConsistency, controls: Controls, line: Iteration, complaint: str) -> str:
    off_filling = _filling_error(sums.model, line.density) > FILLING_TOLERANCE
    moving = max(line.distance, line.spectral_residual / SPECTRAL_SLACK) > controls.tolerance
    if moving or (off_filling and not sums.fixed_mu):
        return RUNNING
    if complaint:
        return complaint
    if off_filling:
        return f"the density is {line.density:.5f} where symmetry demands 1; ask for a smaller accuracy"
    if line.mismatch > 2 * (controls.accuracy + controls.tolerance):
        return (
            f"the loop is stationary, but G(iωₙ) of lattice and impurity differ by {line.mismatch:.1e}; "
            "ask for a smaller accuracy"
        )
    return CONVERGED


def _out_of_iterations(result: Result) -> str:
    line = result.history[-1]
    status = f"after {result.iterations} iterations, Δ is about {line.distance:.1e} from a fixed point"
    if line.spectral_residual > SPECTRAL_SLACK * result.controls.tolerance:
        status += f" and its spectrum still moves by {line.spectral_residual:.1%}"
    if (error := _filling_error(result.model, line.density)) > FILLING_TOLERANCE:
        status += f" and the filling is off by {error:.1e}"
    if line.amplification > CRITICAL:
        status += f"; a transition is near, and amplifies every error {line.amplification:.0f} times"
    return status + "; resume the run to go on"

"""Do the error bars hold? Seeded random impurities at default settings, against the answers of truths.py.

    python dmft_examples/validation/calibration.py FOLDER --seed N [--count 300] [--jobs 2] [INDICES...]

The first 300 problems have a diagonal Δ, and all further ones a matrix.
Every problem that is drawn is judged. To bound the run, each gets 50 core-seconds for each orbital, or 200
with real-axis input; the default has no limit. One that ends in an error counts as not converged.
Only the distance beyond the truth's own error counts against the solver. FOLDER keeps the
truths and the results, which are not computed again. The shells need pyalps. The exit status is 1 if a target
is missed.
"""

import argparse
import pickle
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import loop_calibration as loops
import matrix_impurities
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from random_impurities import MESH, draw
from scipy.ndimage import maximum_filter1d
from truths import truth

from triqs_heom.runtime import deadline
from triqs_heom.runtime.threads import at_most_threads

ACCURACY = 5e-3
DIAGONAL = 300  # so many problems have a diagonal Δ, and the further ones a matrix
SECONDS = 50  # of the processor, for each orbital


class Verdict(NamedTuple):
    """Errors are relative to the largest |G(iωₙ)|, and to the largest A(ω) of each spin-orbital."""

    kind: str
    is_real_input: bool
    is_solved: bool = False  # whether the solve was converged before the real axis was read
    is_converged: bool = False
    error: float = 0.0
    estimate: float = np.inf
    spectral_error: float = 0.0
    spectral_estimate: float = np.inf
    spectral_target: float = np.inf
    uncovered: float = 0.0  # the share of a spectrum's weight at which G is outside twice its bar
    seconds: float = 0.0
    has_spectrum: bool = False  # whether the true one is known


def count_processor_time():
    """Let `max_time` do so, so that neither other work on the machine nor compiling changes a result."""
    deadline.time = SimpleNamespace(monotonic=time.process_time, process_time=time.process_time)
    warnings.simplefilter("ignore")
    draw(4, 0).solve(accuracy=0.1, max_time=60)


def cached(path, compute, again=False):
    """The folder is trusted like a script."""
    if again or not path.exists():
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def solved(problem, seconds):
    began = time.process_time()
    try:
        S = problem.solve(max_time=seconds)
    except (TimeoutError, MemoryError, ValueError) as refusal:
        return str(refusal)
    is_solved = S.report.converged
    functions = [problem.diagonal(getattr(S, name)) for name in ("G_iw", "G_w", "G_w_error")]
    is_mean = ~np.isclose(functions[1], problem.diagonal(S.evaluate(S.G_w.mesh)))
    return is_solved, *functions, is_mean, S.report, time.process_time() - began


def true_lines(true):
    """The poles of an exact G on the real axis: the four points around each, its place and its height.

    The place counts steps from the first point. The height is that of its weight if spread over one step.
    Over four points at which G is real, G is taken to be a straight line plus one pole.
    """
    G, x, third = sliding_window_view(true, 4, axis=2), np.arange(4), np.array([-1, 3, -3, 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        place = G.real @ (third * x) / (G.real @ third)
        height = np.pi * (G.real @ third) / (1 / (x - place[..., None]) @ third)
    is_pole = (abs(G.imag) < 1e-6 * abs(G)).all(3) & (place > 1) & (place < 2) & (height > 0)
    for spin, orbital, first in np.argwhere(is_pole):
        yield (
            np.s_[spin, orbital, first : first + 4],
            place[spin, orbital, first],
            height[spin, orbital, first],
        )


def spectrum_error(G_w, bar, is_mean, true, doubt):
    """As the manual defines it, for the worst spin-orbital.

    A line that is narrower than the mesh has no height, and near it the error counts by how far it would
    move the line. Where G_w `is_mean` over the line, and not the value at the point, the sum rule must hold.
    A line that is too faint to stand out is held to the weight and the place of the true pole.
    """
    step, spectrum = MESH[1] - MESH[0], abs(G_w.imag)
    # A line may lie right at the edge of a band, and so stands out only on one side.
    stands_out = spectrum > 10 * np.array([np.roll(spectrum, shift, axis=2) for shift in (3, -3)])
    stands_out &= spectrum * step > 0.01
    is_narrow, is_line = stands_out.all(0), stands_out.any(0) & (bar > 0.1 * spectrum)
    # On a background, a peak need not stand out to be narrower than a step. Then 1/G tells its width.
    with np.errstate(divide="ignore", invalid="ignore"):
        (low, high), rise = (
            np.moveaxis(sliding_window_view(1 / true, 2, axis=2), 3, 0),
            np.diff((1 / true).real),
        )
    is_between = (low.real < 0) & (high.real >= 0) & (np.minimum(abs(low.imag), abs(high.imag)) < rise / 2)
    is_line |= np.pad(is_between, ((0, 0), (0, 0), (0, 1))) & is_mean
    is_line |= is_line.any(1, keepdims=True) & is_mean  # orbitals that mix have their lines in common
    has_line, is_near = is_line.any(2, keepdims=True), maximum_filter1d(is_line, 5, axis=2)
    heights = (abs(true.imag) * ~is_near).max(2, keepdims=True)
    heights = np.maximum(heights, has_line * np.maximum(1, 25 * step * abs(true) ** 2)) + np.finfo(float).tiny
    errors = (abs((G_w - true).imag) - doubt) / heights
    true_sum = abs(true.imag).sum(2)
    for points, place, height in true_lines(true):
        true_sum[points[:2]] += height
        found, wanted = spectrum[points], height * (1 - abs(np.arange(4) - place)).clip(0)
        moved = abs(found @ (np.arange(4) - place)) / found.sum() if found.sum() > height / 2 else np.inf
        as_line = max(moved / 25, abs(found.sum() - height) * step / np.pi)
        as_line = np.minimum(as_line, abs(found - wanted) / heights[points])
        # Where G falls throughout, the bend between two other poles looks just like a faint one.
        is_open = (np.diff(true[points].real) < 0).all()
        errors[points] = min(as_line, errors[points].copy(), key=max) if is_open else as_line
    pointwise = (~is_near * errors).max(initial=0)
    # No other peak may fall between the points.
    can_be_summed = (is_line & is_mean).any(2) & ~(is_narrow & ~(is_near & is_mean)).any((1, 2))[:, None]
    # Beside a steep band edge, the sum of the true values misses one too.
    missing = abs(spectrum.sum(2) - np.array([0 * true_sum + np.pi / step, true_sum])).min(0) * step / np.pi
    return max(pointwise, (can_be_summed * missing).max())


def judged(problem, result, on_matsubara, on_axis):
    if isinstance(result, str):
        return Verdict(problem.kind, problem.source == "Delta_w"), result
    is_solved, G_iw, G_w, bar, is_mean, report, seconds = result
    error = np.nanmax(abs(G_iw - on_matsubara.G) - on_matsubara.doubt, initial=0) / abs(G_iw).max()
    # A δ function that lies right on a mesh point has no value.
    is_known = np.isfinite(on_axis.G + on_axis.doubt) & (abs(on_axis.G) < 1e9)
    weight, difference = abs(np.where(is_known, on_axis.G.imag, 0)), np.where(is_known, G_w - on_axis.G, 0)
    doubt, tiny = np.where(is_known, on_axis.doubt, 0), np.finfo(float).tiny
    spectral_error = spectrum_error(G_w, abs(bar), is_mean, np.where(is_known, on_axis.G, G_w), doubt)
    is_outside = abs(difference) - doubt > 2 * abs(bar)
    uncovered = ((weight * is_outside).sum(2) / (weight.sum(2) + tiny)).max()
    states = problem.kind, problem.source == "Delta_w", is_solved, report.converged
    spectral = spectral_error, report.spectral_error_estimate, report.spectral_accuracy or 0.02, uncovered
    return Verdict(*states, error, report.error_estimate, *spectral, seconds, is_known.any()), report.message


@at_most_threads(1)
def case(folder, seed, again, longer, index):
    drawn, solution = (draw, truth) if index < DIAGONAL else (matrix_impurities.draw, matrix_impurities.truth)
    problem = drawn(index, seed)
    seconds = problem.orbitals * (longer if problem.source == "Delta_w" else SECONDS)
    result = cached(
        folder / f"result_{seed}_{index}_{seconds}.pickle", partial(solved, problem, seconds), again
    )
    is_claimed = not isinstance(result, str) and result[-2].converged
    path = folder / f"truth_{seed}_{index}_{is_claimed}.pickle"
    v, message = judged(problem, result, *cached(path, partial(solution, problem, is_claimed)))
    print(
        f"{index:3d} {'ok  ' if v.is_converged else 'WARN'} G {v.error:.1e} ({v.estimate:.1e}) "
        f"A {v.spectral_error:.3f} ({v.spectral_estimate:.3f}) outside {v.uncovered:3.0%} "
        f"{v.seconds:4.1f} s  {problem}" + f"\n{'':9}{message}" * bool(message and v.is_real_input),
        flush=True,
    )
    return v


@at_most_threads(1)
def loop_case(folder, seed, again, index):
    model = loops.draw(index, seed)
    return loops.judged(
        index, model, cached(folder / f"loop_{seed}_{index}.pickle", partial(loops.solved, model), again)
    )


def summarize(verdicts):
    """Print the figures, and return whether all targets are met."""
    print(
        "\nkind: problems; converged from Δ(ω) and from Δ(iωₙ); worst converged G, A over target, uncovered"
    )
    for kind in (*sorted({v.kind for v in verdicts}), "all"):
        chosen = [v for v in verdicts if kind in (v.kind, "all")]
        good = [v for v in chosen if v.is_converged]
        counts = [[v.is_converged for v in chosen if v.is_real_input == axis] for axis in (True, False)]
        worst = (
            max((v.error / ACCURACY for v in chosen if v.is_solved), default=0),
            max((v.spectral_error / v.spectral_target for v in good), default=0),
            max((v.uncovered for v in good), default=0),
        )
        print(
            f"{kind}: {len(chosen)};",
            *(f"{sum(x)} of {len(x)};" for x in counts),
            *(f"{x:.2f}" for x in worst),
        )
    within = np.mean([v.error <= 2 * v.estimate for v in verdicts])
    warned = [v.uncovered for v in verdicts if not v.is_converged and v.has_spectrum]
    print(f"G(iωₙ) is within twice its estimate in {within:.1%}")
    print(
        f"Of {len(warned)} known spectra that warned, {sum(x > 0.1 for x in warned)} have over 10% uncovered"
    )
    unknown = sum(v.is_converged and not v.has_spectrum for v in verdicts)
    print(f"For {unknown} converged spectra no truth is known; these are judged on the Matsubara axis alone")
    print(f"Median time {np.median([v.seconds for v in verdicts]):.1f} core-seconds")
    return max(worst[:2]) <= 3 and worst[2] <= 0.1 and within >= 0.99 and np.mean(counts[0]) >= 0.9


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("indices", type=int, nargs="*", help="only these problems")
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--loops", action="store_true", help="DMFT runs in place of impurities")
    parser.add_argument("--count", type=int, help="by default 300 impurities or 30 runs")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--longer", type=int, default=200, help="the seconds with real-axis input")
    parser.add_argument("--again", action="store_true", help="solve again, but keep the truths")
    given = parser.parse_intermixed_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(given.jobs, initializer=count_processor_time) as pool:
        common = given.folder, given.seed, given.again
        run = partial(loop_case, *common) if given.loops else partial(case, *common, given.longer)
        count = 30 if given.loops else DIAGONAL
        verdicts = list(pool.map(run, given.indices or range(given.count or count)))
    raise SystemExit(not (loops.summarize if given.loops else summarize)(verdicts))


if __name__ == "__main__":
    main()

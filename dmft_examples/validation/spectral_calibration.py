"""Hold `G_w_error` and `spectral_accuracy` against the truth, for seeded random impurities.

    python spectral_calibration.py [--seed N] [--count N]

Each generic one-orbital problem of random_impurities.py is solved by default from Δ(ω) and from Δ(iωₙ). In a
fifth of them the band edges are rounded, and in a quarter Δ(iωₙ) has only five to eight decimals. An eighth
have no interaction, and so an exact spectrum. For the others the truth is this solver's own, from Δ(ω) with
six more poles and at a third of both accuracies, which tests convergence and not the equations. A problem
whose truth is less certain than both the result and its target is set aside, and another is drawn. If it
claimed convergence, it is judged at the end against a longer solve that chooses its poles itself.
"""

import argparse
import time
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from random_impurities import SEED, SPINS, Impurity, count_processor_time, draw

TARGET = 0.02
FINER = {"accuracy": 1.7e-3, "spectral_accuracy": TARGET / 3}
SOURCES = "Delta_w", "Delta_iw"


@dataclass(frozen=True)
class Varied(Impurity):
    rounding: float = 0.0  # of the band edges
    decimals: int | None = None  # of Δ(iωₙ)

    @property
    def label(self):
        return str(self).rsplit(maxsplit=1)[0].ljust(60)

    def delta(self, z):
        values = super().delta(z + 1j * self.rounding)
        return values.round(self.decimals) if self.decimals and self.source == "Delta_iw" else values


def problems(seed):
    for index in count():
        if (drawn := draw(index, seed)).orbitals == 1 and drawn.shape != "crossing":
            random = np.random.default_rng([seed, index, 1])
            is_round, is_cut, is_free = random.random(3) < (1 / 5, 1 / 4, 1 / 8)
            varied = Varied(
                **vars(drawn) | {"source": "Delta_w", "max_time": 15.0},
                rounding=random.uniform(0.01, 0.05) * is_round,
                decimals=int(random.integers(5, 9)) if is_cut else None,
            )
            yield replace(varied, U=0.0, levels=varied.levels + varied.U / 2) if is_free else varied


def spectra(S, name="G_w"):
    return np.array([getattr(S, name)[spin].data[:, 0, 0] for spin in SPINS])


def truth(problem, usual, seconds):
    """G(ω) and its uncertainty."""
    if not problem.U:
        w = np.linspace(usual.w_min, usual.w_max, usual.n_w)
        exact = 1 / (w - problem.levels[:, 0] - problem.delta(w)[:, 0])
        return np.where(abs(exact) < 1e9, exact, np.nan), 0.0  # a δ function on a mesh point has no value
    if usual.report.spectral_error_estimate > 10 * TARGET:  # as for a line in a gap, which no solve resolves
        return spectra(usual), np.inf
    n_poles = min(usual.report.n_poles + 6, 30)
    try:
        S = problem.solve(**FINER, n_poles=n_poles, max_time=seconds)
    except TimeoutError:
        return spectra(usual), np.inf
    return spectra(S), S.report.spectral_error_estimate


def judge_again(problem):
    """Its error and the uncertainty of that."""
    usual = spectra(problem.solve()).imag
    S = problem.solve(**FINER, max_time=25)
    error, doubt = abs(usual - spectra(S).imag).max() / abs(usual).max(), S.report.spectral_error_estimate
    print(f"{problem.label} truth ±{doubt:.3f} | {error:.3f}", flush=True)
    return error, doubt


def main(seed, wanted):
    count_processor_time()
    rows, set_aside, claims = {source: [] for source in SOURCES}, 0, []
    for problem in problems(seed):
        began, solved = time.process_time(), {"Delta_w": problem.solve()}
        usual = solved["Delta_w"].report
        seconds = np.clip(4 * (time.process_time() - began) * usual.converged, 8, 16)
        exact, doubt = truth(problem, solved["Delta_w"], seconds)
        line = f"{problem.label} {problem.rounding:.2f} {problem.decimals or '-'}"
        if not doubt <= max(TARGET, usual.spectral_error_estimate) or not np.isfinite(doubt):
            set_aside += 1
            claims += [problem] * usual.converged
            print(f"{line} truth ±{doubt:.3f}: not judged{'' if usual.converged else ', warned'}", flush=True)
            continue
        solved["Delta_iw"] = replace(problem, source="Delta_iw").solve()
        line, largest = f"{line} truth ±{doubt:.3f}", np.nanmax(abs(exact.imag))
        for source, S in solved.items():
            error, report = spectra(S) - exact, S.report
            is_covered = abs(error) <= 2 * spectra(S, "G_w_error").real + 1e-6 * largest
            share, worst = (
                is_covered[abs(exact.imag) > 0.02 * largest].mean(),
                abs(error.imag[~np.isnan(exact)]).max() / largest,
            )
            rows[source].append(
                (share, worst, report.spectral_error_estimate, report.converged, not problem.U)
            )
            line += f" | {worst:.3f} (estimate {report.spectral_error_estimate:.3f}) {share:.0%} covered"
            line += "" if report.converged else " warned"
        print(line, flush=True)
        if len(rows["Delta_w"]) == wanted:
            break
    for source, table in rows.items():
        share, worst, estimate, converged, is_free = np.transpose(table)
        print(
            f"\n{source}: {len(share)} problems, {is_free.sum():.0f} exact, {converged.sum():.0f} converged"
        )
        print(f"within twice the error bar at {share.mean():.1%} of the frequencies with weight")
        hard = share[(is_free == 0) & (converged > 0)]
        print(f"if converged and interacting: {hard.mean():.1%}; in the worst problem: {share.min():.0%}")
        print(f"error: median {np.median(worst):.3f}, largest if converged {worst[converged > 0].max():.3f}")
        print(f"largest error where the estimate is within the target: {worst[estimate <= TARGET].max():.3f}")
    print(f"\n{set_aside} were set aside, of which {len(claims)} claimed convergence")
    error, doubt = np.reshape([judge_again(problem) for problem in claims], (-1, 2)).T
    print(f"their largest error: {error.max(initial=0):.3f}; {(doubt <= TARGET).sum()} have a good truth")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    main(arguments.seed, arguments.count)

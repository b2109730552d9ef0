"""Hold `G_w_error` and `spectral_accuracy` against much larger solves of seeded random impurities.

    python spectral_calibration.py [--seed N] [--count N]

Each one-orbital problem of random_impurities.py is solved from Δ(ω) and from Δ(iωₙ) at default settings. The
truth is this solver's own, from Δ(ω) at a fifth of both accuracies, so it tests convergence and not the
equations. A claim of convergence is not judged where the truth is itself too uncertain.
"""

import argparse
from dataclasses import replace
from itertools import count, islice

import numpy as np
from random_impurities import SEED, SPINS, draw

TARGET = 0.02


def spectra(S, name="G_w"):
    return np.array([getattr(S, name)[spin].data[:, 0, 0] for spin in SPINS])


def main(seed, problems):
    drawn = (draw(index, seed) for index in count())
    covered, claimed = {"Delta_w": [], "Delta_iw": []}, []
    for problem in islice((p for p in drawn if p.orbitals == 1), problems):
        truth = replace(problem, source="Delta_w").solve(accuracy=1e-3, spectral_accuracy=4e-3, max_time=40)
        exact, doubt = spectra(truth), truth.report.spectral_error_estimate
        largest = abs(exact.imag).max()
        has_weight = abs(exact.imag) > 0.02 * largest
        line = f"{str(problem).rsplit(maxsplit=1)[0]:64} truth ±{doubt:.3f}"
        for source, shares in covered.items():
            S = replace(problem, source=source).solve(max_time=40)
            error, report = spectra(S) - exact, S.report
            share = np.mean((abs(error) <= 2 * spectra(S, "G_w_error").real)[has_weight])
            worst = abs(error.imag).max() / largest
            shares.append(share)
            if source == "Delta_w" and report.converged and doubt < 3 * TARGET:
                claimed.append(worst)
            line += f" | {worst:.3f} (estimate {report.spectral_error_estimate:.3f}) {share:.0%} covered"
            line += "" if report.converged else " warned"
        print(line, flush=True)
    for source, shares in covered.items():
        print(f"{source}: within twice the error bar at {np.mean(shares):.1%} of the frequencies with weight")
    print(f"{len(claimed)} claimed convergence from Delta_w; the worst is off by {max(claimed):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    main(arguments.seed, arguments.count)

"""Do the printed errors of a DMFT run hold? Seeded random runs at default settings, against tighter ones.

    python dmft_examples/validation/calibration.py FOLDER --seed N --loops [--count 30]

The tighter run starts from the default one, at a fifth of its accuracy and of its tolerance. Its whole
distance counts against the default run, whether either has converged or not.
"""

import time

import numpy as np

from triqs_heom.dmft import Bethe, Controls, Cubic, Model, Square, run
from triqs_heom.dmft.result import cell

SECONDS = 15  # for each solve


def draw(index, seed):
    """One orbital, doped or not. A sixth are attractive, and a sixth are free to order."""
    random = np.random.default_rng([seed, index])
    lattice = random.choice([Bethe(), Bethe(), Square(), Cubic()])
    is_attractive, afm = index % 6 == 2, index % 6 == 5
    U, beta = random.uniform(0.3, 4), np.exp(random.uniform(np.log(2), np.log(15 if afm else 50)))
    U = -U / 2 if is_attractive else U
    doping = [
        {},
        {"filling": random.uniform(0.5, 0.98)},
        {"mu": U / 2 - random.uniform(0, 0.3 + max(U, 0) / 2)},
    ]
    return Model(lattice=lattice, U=U, beta=beta, afm=afm, **doping[0 if afm else random.integers(3)])


def printed(result):
    """The value and the error of each number that the command prints."""
    pairs = {name: result.with_error(name) for name in result.observables}
    pairs["resistivity"] = result.transport.resistivity, result.transport.resistivity_error
    pairs["thermopower"] = result.transport.thermopower, result.transport.thermopower_error
    return {name: (float(x), float(error)) for name, (x, error) in pairs.items()}


def solved(model):
    began = time.process_time()
    usual = run(model, Controls(max_time=SECONDS))
    seconds = time.process_time() - began
    tight = Controls(accuracy=1e-3, tolerance=2e-4, max_iterations=12, max_time=SECONDS)
    tighter = run(model, tight, start=usual)
    return printed(usual), printed(tighter), usual.status, tighter.history[-1].distance, seconds


def judged(index, model, outcome):
    """For each printed number, its distance from the tighter run's in units of its error."""
    usual, tighter, status, distance, seconds = outcome
    ratios = {
        name: abs(x - tighter[name][0]) / (error + 1e-4 * (name == "density") + 1e-12)
        for name, (x, error) in usual.items()
        if cell(name, x, error, "g") != "none"
    }
    worst = ", ".join(f"{name} {x:.1f}" for name, x in sorted(ratios.items(), key=lambda p: -p[1])[:3])
    print(
        f"{index:2d} {model.summary()}: {status[:90]}, {seconds:.0f} s; "
        f"the tighter within {distance:.0e}. {worst}",
        flush=True,
    )
    return ratios


def summarize(verdicts):
    """Print the figures, and return whether the target is met."""
    shares = []
    for name in dict.fromkeys(name for ratios in verdicts for name in ratios):
        values = np.array([ratios[name] for ratios in verdicts if name in ratios])
        shares.append(np.mean(values <= 2))
        print(
            f"{name}: within twice its error in {sum(values <= 2)} of {len(values)}, "
            f"median {np.median(values):.2f}, largest {values.max():.2f}"
        )
    return min(shares) >= 0.95

"""Tuning and timing shared by the two worker scripts, which run outside the package."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

WARM_UP = 300  # measurement intervals


def run_chains(job: Any, chain: Callable[[int, int, int], dict[str, Any]], updates_per_order: float) -> None:
    """Write chains.npz. `chain(seed, measurements, interval)` returns its averages and the mean "order"."""

    def timed(seed: int, measurements: int, interval: int) -> tuple[dict[str, Any], float]:
        start = time.process_time()
        return chain(seed, measurements, interval), time.process_time() - start

    seeds = [int(seed) for seed in job["seeds"]]
    order = chain(seeds[0], 100, 50)["order"]
    interval = int(max(10 * len(job["levels"]), updates_per_order * order))
    measurements = int(job["measurements"])
    if not measurements:
        short, long = (timed(seeds[0], count, interval)[1] for count in (100, 1100))
        each = max(long - short, long / 10) / 1000
        measurements = max(500, int((job["seconds"] - short) / each))
    results, seconds = zip(*(timed(seed, measurements, interval) for seed in seeds), strict=True)
    stacked: dict[str, Any] = {name: np.array([result[name] for result in results]) for name in results[0]}
    np.savez("chains.npz", interval=interval, core_seconds=sum(seconds), **stacked)

"""Tuning and timing shared by the two worker scripts, which run outside the package."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

WARM_UP = 300  # measurement intervals
FEW, PILOT = 10, 4000  # measurements of the runs that time the start-up and the sampling


def run_chains(job: Any, chain: Callable[[int, int, int], dict[str, Any]], updates_per_order: float) -> None:
    """Write chains.npz. `chain(index, measurements, interval)` returns its averages and the mean "order"."""

    def timed(index: int, measurements: int, interval: int) -> tuple[dict[str, Any], float]:
        start = time.process_time()
        return chain(index, measurements, interval), time.process_time() - start

    interval = int(job["interval"])
    if not interval:
        interval = int(max(10 * len(job["levels"]), updates_per_order * chain(0, 100, 50)["order"]))
    start_up = timed(0, FEW, interval)[1]  # warm-up, and writing the chain's output
    measurements = int(job["measurements"])
    if not measurements:
        pilot = timed(0, PILOT, interval)[1]
        measurements = max(1000, int(PILOT * job["seconds"] / max(pilot - start_up, pilot / 4)))
    results, seconds = zip(*(timed(i, measurements, interval) for i in range(len(job["seeds"]))), strict=True)
    # One long chain would pay for its start only once, and so would be the peer's best setting.
    core_seconds = seconds[0] + sum(max(each - start_up, 0) for each in seconds[1:])
    stacked: dict[str, Any] = {name: np.array([result[name] for result in results]) for name in results[0]}
    np.savez("chains.npz", interval=interval, core_seconds=core_seconds, **stacked)

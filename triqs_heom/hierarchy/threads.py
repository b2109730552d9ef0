"""Compiled kernels on every core.

The kernels release the interpreter lock and run in plain threads. These sleep when idle, where OpenMP's
would spin, so that jobs which share a machine do not slow each other down beyond their share.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np

_LEAST_WORK = 150_000  # multiplications; below this, waking a thread costs more than it saves
_PIECES_PER_THREAD = 8


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def in_parallel(kernel: Callable[..., Any], lo: int, hi: int, work: float, *arguments: Any) -> list[Any]:
    """Call kernel(a, b, *arguments) on pieces [a, b) of [lo, hi), and return the results in order."""
    threads = int(min(numba.get_num_threads(), work // _LEAST_WORK)) if work >= 2 * _LEAST_WORK else 1
    if threads == 1:
        return [kernel(lo, hi, *arguments)]
    n_pieces = threads * int(min(_PIECES_PER_THREAD, work // (threads * _LEAST_WORK)))
    pieces = iter(list(enumerate(pairwise(np.linspace(lo, hi, n_pieces + 1).astype(int).tolist()))))
    results: list[Any] = [None] * n_pieces

    def work_through() -> None:
        for i, (a, b) in pieces:
            results[i] = kernel(a, b, *arguments)

    others = [_pool(os.getpid()).submit(work_through) for _ in range(threads - 1)]
    try:
        work_through()
    finally:
        wait(others)
    for other in others:
        other.result()
    return results

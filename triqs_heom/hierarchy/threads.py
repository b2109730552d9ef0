"""Compiled kernels on every core.

The kernels release the interpreter lock and run in plain threads. These sleep when idle, where OpenMP's
would spin, so that jobs which share a machine do not slow each other down beyond their share.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numba

_LEAST_WORK = 1_000_000  # multiplications; below this, waking a thread costs more than it saves
_PIECES_PER_THREAD = 64  # at most; rows of low tiers are far longer than the others


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def is_worth_sharing(work: float) -> bool:
    return work >= 2 * _LEAST_WORK and numba.get_num_threads() > 1


def in_parallel(kernel: Callable[..., Any], lo: int, hi: int, work: float, *arguments: Any) -> None:
    """Call kernel(a, b, *arguments) on pieces [a, b) of [lo, hi); `work` counts its multiplications."""
    if not is_worth_sharing(work):
        kernel(lo, hi, *arguments)
        return
    threads = int(min(numba.get_num_threads(), work // _LEAST_WORK))
    n_pieces = min(hi - lo, threads * _PIECES_PER_THREAD, int(4 * work // _LEAST_WORK))
    pieces = iter(
        [(lo + (hi - lo) * k // n_pieces, lo + (hi - lo) * (k + 1) // n_pieces) for k in range(n_pieces)]
    )

    def work_through() -> None:
        for a, b in pieces:
            kernel(a, b, *arguments)

    others = [_pool(os.getpid()).submit(work_through) for _ in range(threads - 1)]
    try:
        work_through()
    finally:
        wait(others)
    for other in others:
        other.result()

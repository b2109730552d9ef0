"""Compiled kernels on every core.

The kernels release the interpreter lock and run in plain threads. These sleep when idle, where OpenMP's
would spin, so that jobs which share a machine do not slow each other down beyond their share.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba

_LEAST_WORK = 1_000_000  # multiplications; below this, waking a thread costs more than it saves
_PIECES_PER_THREAD = 64  # at most; rows of low tiers are far longer than the others
_most_threads = ContextVar("most_threads", default=numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def n_threads() -> int:
    """How many threads a kernel may use.

    Asking Numba starts its OpenMP runtime, which does not survive a fork. So it is asked only if the
    user has started that already, as by `numba.set_num_threads`.
    """
    try:
        numba.threading_layer()
    except ValueError:
        return _most_threads.get()
    return min(_most_threads.get(), numba.get_num_threads())


@contextmanager
def at_most_threads(limit: int) -> Iterator[None]:
    token = _most_threads.set(min(limit, _most_threads.get()))
    try:
        yield
    finally:
        _most_threads.reset(token)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def is_worth_sharing(work: float) -> bool:
    return work >= 2 * _LEAST_WORK and n_threads() > 1


def in_parallel(kernel: Callable[..., Any], lo: int, hi: int, work: float, *arguments: Any) -> None:
    """Call kernel(a, b, *arguments) on pieces [a, b) of [lo, hi); `work` counts its multiplications."""
    if not is_worth_sharing(work):
        kernel(lo, hi, *arguments)
        return
    threads = int(min(n_threads(), work // _LEAST_WORK))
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

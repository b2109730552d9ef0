"""Compiled kernels on every core.

The kernels release the interpreter lock and run in plain threads. These sleep when idle, where OpenMP's
would spin, so that jobs which share a machine do not slow each other down beyond their share.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from .deadline import check_deadline

# Work is counted in multiplications.
LEAST_WORK = 1e6  # below this, waking a thread costs more than it saves
_PIECE = LEAST_WORK / 4  # rows of low tiers are far longer than the others, so threads take turns
ROUND = 2e7  # the work between two checks of the deadline, about a tenth of a second
_most_threads = ContextVar("most_threads", default=numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]

_libraries = cache(ThreadpoolController)


def one_blas_thread() -> Any:
    """A context for small matrices, on which BLAS's spinning threads cost time and gain none."""
    return _libraries().limit(limits=1, user_api="blas")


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


def is_worth_threads(work: float) -> bool:
    return work >= 2 * LEAST_WORK and n_threads() > 1


def _pieces(lo: int, hi: int, count: int) -> list[tuple[int, int]]:
    return list(pairwise(lo + (hi - lo) * k // count for k in range(count + 1)))


def rounds(length: int, work: float, least: int = 0) -> Iterator[tuple[int, int]]:
    """Pieces of range(length), between which the deadline is checked. Ranks must give the same `work`."""
    for k, piece in enumerate(_pieces(0, length, 1 + max(int(work / ROUND), least))):
        if k:
            check_deadline()
        yield piece


def in_rounds(kernel: Callable[..., Any], length: int, work: float, *arguments: Any) -> None:
    """`in_parallel` over the `rounds`."""
    for lo, hi in rounds(length, work):
        in_parallel(kernel, lo, hi, min(work, ROUND), *arguments)


def in_parallel(kernel: Callable[..., Any], lo: int, hi: int, work: float, *arguments: Any) -> None:
    """Call kernel(a, b, *arguments) on pieces [a, b) of [lo, hi)."""
    if not is_worth_threads(work):
        kernel(lo, hi, *arguments)
        return
    threads, pieces = int(min(n_threads(), work // LEAST_WORK)), iter(_pieces(lo, hi, int(work / _PIECE)))

    def work_through() -> None:
        for a, b in pieces:
            kernel(a, b, *arguments)

    together([work_through] * threads)


def together(jobs: Sequence[Callable[[], Any]]) -> None:
    """Run each in a thread. They must share one list of work, so that the first can do it all."""
    others = [_pool(os.getpid()).submit(job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        others = [other for other in others if not other.cancel()]  # on a busy machine, none may have begun
        wait(others)
    for other in others:
        other.result()

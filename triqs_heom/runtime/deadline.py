"""One time limit for everything that a solve does, and reports of its progress.

The limit is a context variable, so a loop at any depth only has to call `check_deadline`. Time spent on
compiling or loading the kernels does not count.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from numba.core import event


class OutOfTime(TimeoutError):
    """`max_time` has passed before there was any result."""


class _Limit(NamedTuple):
    due: float = math.inf  # work that can end early with a poorer result does so now
    end: float = math.inf  # all other work is given up now
    least_work: float = -math.inf  # but not before the processor's clock shows this
    agree: Callable[[Any], Any] = lambda value: value
    watcher: Callable[[float], None] = lambda done: None


_limit = ContextVar("limit", default=_Limit())  # noqa: B039
_compiler = event.TimingListener()
event.register("numba:compiler_lock", _compiler)


def clock(of_processor: bool = False) -> float:
    """Seconds from an arbitrary start, less those of the compiler."""
    now = time.process_time() if of_processor else time.monotonic()
    return now - (_compiler.duration if _compiler.done else 0.0)


@contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    token = _limit.set(_limit.get()._replace(**changes))
    try:
        yield
    finally:
        _limit.reset(token)


def time_limit(seconds: float, grace: float = 0.0) -> AbstractContextManager[None]:
    """Within it, `is_late` after `seconds`, and `check_deadline` raises `grace` later. It never extends.

    The process gets at least `grace` of the processor's time, so that a busy machine still gives a result.
    """
    limit, due = _limit.get(), clock() + seconds
    if due + grace < limit.end:
        return _changed(due=min(limit.due, due), end=due + grace, least_work=clock(True) + grace)
    return _changed(due=min(limit.due, due))


@contextmanager
def solve_within(max_time: float | None, agree: Callable[[Any], Any]) -> Iterator[None]:
    """The limit of a whole solve. Half of the promised 20% and 1 s is left for the last, unchecked step."""
    seconds = max_time or math.inf
    with decided_by(agree), time_limit(seconds, grace=0.1 * seconds + 0.5):
        yield


def decided_by(agree: Callable[[Any], Any]) -> AbstractContextManager[None]:
    """Within it, readings of the clock pass through `agree`, so that MPI ranks stop together."""
    return _changed(agree=agree)


def watched_by(watcher: Callable[[float], None]) -> AbstractContextManager[None]:
    """Within it, `watcher` is called at every `check_deadline`, with the share that is done."""
    return _changed(watcher=watcher)


def seconds_left() -> float:
    """Until the work is due; infinite outside any `time_limit`."""
    limit = _limit.get()
    return limit.due if limit.due == math.inf else limit.agree(limit.due - clock())


def is_late() -> bool:
    return seconds_left() < 0


def check_deadline(done: float = math.nan) -> None:
    """Raise OutOfTime if the time is up. `done` is the share of the work that is done, if that is known.

    Ranks that work together must call this equally often.
    """
    limit = _limit.get()
    limit.watcher(done)
    if limit.end < math.inf and limit.agree(clock() > limit.end and clock(True) > limit.least_work):
        raise OutOfTime("max_time ran out before there was any result. Allow more time.")

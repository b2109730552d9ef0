"""The first run after an installation compiles the inner loops. It says so, and uses a second core."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context

from ..interop.problem import Lead, Lorentzian
from ..operators import n
from ..runtime.compiled import before_compiling, compile_notice
from ..runtime.threads import n_threads
from ..solver import Solver


def _compile_the_hierarchy() -> None:
    """Two tiny solves that fit no bath. The first is in Majorana form, the second in the general one."""
    up, down, leads = n("up", 0), n("down", 0), {"L": Lead(Lorentzian(0.3, 2.0))}
    solver = Solver(1.0, [("up", 1), ("down", 1)], n_iw=2, n_w=2)
    for depth in ({"accuracy": 0.5}, {"tier": 2}):
        solver.solve(2 * up * down, -up - down, leads=leads, n_pade=1, verbosity=0, **depth)


@contextmanager
def first_run(say: Callable[[str], None]) -> Iterator[None]:
    """While this process compiles the bath fit, a copy of it compiles the hierarchy into the disk cache."""
    may_fork, child = sys.platform == "linux" and n_threads() > 1, 0

    def divide(module: str, is_kept: bool) -> None:
        nonlocal may_fork, child
        is_first, may_fork = may_fork, False
        if is_first and is_kept and ".engines." not in module:
            child = _compile_in_a_child()

    try:
        with compile_notice(say), before_compiling(divide):
            yield
    finally:
        if child:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _compile_in_a_child() -> int:
    """Returns the child's process number, or 0. The work is optional, so it fails in silence."""
    try:
        child = os.fork()
    except OSError:
        return 0
    if not child:
        try:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            Context().run(_compile_the_hierarchy)  # free of the parent's deadline
        finally:
            os._exit(0)
    return child

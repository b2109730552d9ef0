"""A clock for the tests of `max_time`, which neither the speed nor the load of the machine affects."""

from contextlib import contextmanager
from itertools import count
from types import SimpleNamespace
from unittest.mock import patch


@contextmanager
def ticking(tick):
    """Within it, the solver's clock goes on by `tick` seconds when it is read, and not while compiling."""
    read = count(0, tick).__next__
    clock = SimpleNamespace(monotonic=read, process_time=read)
    with patch.multiple("triqs_heom.runtime.deadline", time=clock, _compiler=SimpleNamespace(done=False)):
        yield clock

"""Word of what a long solve is doing."""

from collections.abc import Callable
from time import monotonic

_FIRST, _LONGEST = 10.0, 120.0  # seconds of silence; each is twice the last


def now_and_then(say: Callable[[str], None]) -> Callable[[str, float], None]:
    """A listener for `Controls.progress`, which stays silent in a quick solve."""
    began, due = monotonic(), _FIRST

    def listen(stage: str, done: float) -> None:
        nonlocal due
        if (elapsed := monotonic() - began) > due:
            due = elapsed + min(elapsed, _LONGEST)
            say(f"triqs_heom: after {elapsed:.0f} s, at {stage}.")

    return listen

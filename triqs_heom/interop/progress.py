"""Messages and a bar that show the progress of a long calculation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

Listener = Callable[[str, float], None]  # see `Controls.progress`

_FIRST, _LONGEST = 10.0, 120.0  # seconds between two messages; the pause doubles each time


def now_and_then(say: Callable[[str], None]) -> Listener:
    """A listener that says a line now and then, and nothing in a quick solve."""
    began, due = monotonic(), _FIRST

    def listen(stage: str, done: float) -> None:
        nonlocal due
        if (elapsed := monotonic() - began) > due:
            due = elapsed + min(elapsed, _LONGEST)
            say(f"triqs_heom: after {elapsed:.0f} s, at {stage}.")

    return listen


@contextmanager
def of_question(is_shown: bool) -> Iterator[Listener]:
    """A listener that draws a bar on a terminal. A notebook would need ipywidgets, so it gets lines."""
    from rich.console import Console  # slow to import, and a plain solve does not need it
    from rich.progress import Progress

    console = Console(stderr=True, quiet=not is_shown)
    if not is_shown or console.is_jupyter or not console.is_terminal:
        yield now_and_then(console.out)
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("", total=1, visible=False)
        yield lambda stage, done: bar.update(
            task, description=stage.capitalize(), completed=max(0, done), visible=True
        )

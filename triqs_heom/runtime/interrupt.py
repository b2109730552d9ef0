"""Ctrl-C in the command `triqs-heom`: one line that says how to go on, and never a traceback.

The package imports this module first, since the libraries behind it take a second to load. A program
that merely imports the package keeps Python's KeyboardInterrupt.
"""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

INTERRUPTED = 130  # the exit status that shells give to Ctrl-C


def _leave(advice: str = "") -> None:
    show_cursor = "\x1b[?25h" * os.isatty(2)  # a spinner may have hidden it
    os.write(2, f"{show_cursor}\nInterrupted. {advice}\n".encode(errors="replace"))
    os._exit(INTERRUPTED)


def _leave_at_once(*_: object) -> None:
    _leave("To go on, give the same command again.")


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python has not yet found the module; its name stands before the arguments
        return sys.orig_argv[-len(sys.argv)] in ("triqs_heom", "-mtriqs_heom")
    return os.path.basename(program) == "triqs-heom"


@contextmanager
def interruptible(advice: Callable[[], str]) -> Iterator[None]:
    """Ctrl-C unwinds the block, so that its drafts and processes go, and then exits with `advice`.

    Libraries turn a KeyboardInterrupt into other errors, and callbacks from C swallow it. So it is the
    signal that counts, whatever became of the exception.
    """
    pressed = False

    def unwind(*_: object) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, lambda *_: _leave(advice()))
        sys.unraisablehook = lambda _: _leave(advice())
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is _leave_at_once:
        signal.signal(signal.SIGINT, unwind)
    try:
        yield
    except KeyboardInterrupt:
        pressed = True
    finally:
        if signal.getsignal(signal.SIGINT) is unwind:
            signal.signal(signal.SIGINT, lambda *_: _leave(advice()))
        if pressed:
            print(f"\nInterrupted. {advice()}", file=sys.stderr)
            sys.exit(INTERRUPTED)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave_at_once)

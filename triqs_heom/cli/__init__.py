"""The command `triqs-heom`."""

import atexit
import gc

import click

from ..dmft import Scan
from ..version import version
from . import common, resume
from .compare import compare
from .run import LATTICE_COMMANDS, plot
from .scan import scan

__all__ = ["main"]


class _Commands(click.Group):
    """`triqs-heom --resume FILE` is short for the command that wrote FILE, with that option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = [*args[0].split("=", 1), *args[1:]] if args else []
        if len(words) > 1 and words[0] == "--resume":
            with common.reporting({"out": None}):
                earlier = resume.stored(words[1])
            name = "scan" if isinstance(earlier, Scan) else earlier.model.lattice.name
            args = [name if name in self.commands else "dos", *args]
        return super().parse_args(ctx, args)


@click.group(
    cls=_Commands,
    commands=[*LATTICE_COMMANDS, scan, compare, plot],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(version, prog_name="triqs-heom")
def main() -> None:
    """DMFT for the Hubbard model on the real axis, with the HEOM impurity solver.

    Start with:  triqs-heom bethe --U 2 --beta 20

    Go on with a run or a scan:  triqs-heom --resume FILE.h5

    The exit status is 0 for a converged result, 3 for one that has not converged, 2 for bad input,
    130 after Ctrl-C and 1 for any other failure.
    """
    # The libraries' objects live as long as the process: spare the collector, now and at the exit.
    gc.freeze()
    atexit.register(gc.freeze)

"""The command `triqs-heom`."""

import atexit
import gc

import click

from ..version import version
from .compare import compare
from .run import LATTICE_COMMANDS, plot
from .scan import scan

__all__ = ["main"]


@click.group(
    commands=[*LATTICE_COMMANDS, scan, compare, plot],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(version, prog_name="triqs-heom")
def main() -> None:
    """DMFT for the Hubbard model on the real axis, with the HEOM impurity solver.

    Start with:  triqs-heom bethe --U 2 --beta 20

    The exit status is 0 for a converged result, 3 for one that has not converged, 2 for bad input and 1
    for any other failure.
    """
    # The libraries' objects live as long as the process: spare the collector, now and at the exit.
    gc.freeze()
    atexit.register(gc.freeze)

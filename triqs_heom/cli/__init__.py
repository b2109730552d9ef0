"""The command `triqs-heom`."""

import atexit
import gc

import click

from ..dmft import Scan
from ..lattice.lattices import Lattice, lattice_commands
from ..version import version
from .commands import compare, plot, run_command, scan_command
from .inputs import stored_in
from .outputs import reporting

__all__ = ["main"]


class _Commands(click.Group):
    """Makes the command of a lattice on demand, so that a lattice from outside the package has one too."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*lattice_commands(), "scan", *self.commands]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in Lattice.kinds:
            return run_command(cmd_name)
        return scan_command() if cmd_name == "scan" else self.commands.get(cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`triqs-heom --resume FILE` is short for the command that wrote FILE, with that option."""
        words = [*args[0].split("=", 1), *args[1:]] if args else []
        if len(words) > 1 and words[0] == "--resume":
            with reporting():
                earlier = stored_in(words[1])
            args = ["scan" if isinstance(earlier, Scan) else earlier.model.lattice.name, *args]
        return super().parse_args(ctx, args)


@click.group(
    cls=_Commands, commands=[compare, plot], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(version, prog_name="triqs-heom")
def main() -> None:
    """DMFT for the Hubbard model on the real axis, with the HEOM impurity solver.

    Start with:  triqs-heom bethe --U 2 --beta 20

    Go on with a run or a scan:  triqs-heom --resume FILE.h5

    The exit status is 0 for a converged result, 3 for one that has not converged, 2 for bad input,
    130 after Ctrl-C and 1 for any other failure.
    """
    # The garbage collector would search the libraries' objects in vain, for a large part of a short run.
    gc.freeze()
    atexit.register(gc.freeze)

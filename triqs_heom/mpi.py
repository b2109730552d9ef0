"""The guard that scripts put around their output, on either back end and with or without MPI."""

from .runtime.ranks import Ranks

__all__ = ["is_master_node"]


def is_master_node() -> bool:
    """Whether this is the first rank of an MPI job, or a serial run."""
    return Ranks.world().rank == 0

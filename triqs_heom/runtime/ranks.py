"""The processes that solve one problem together: those of an MPI job, or this one alone."""

import io
import os
import pickle
import socket
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from functools import cache, cached_property
from typing import Any, TypeVar

from .deadline import decided_by
from .processes import ALONE, PetscProcesses, Processes, Value
from .threads import at_most_threads, one_blas_thread

Item = TypeVar("Item")

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_OTHER_SIGNS_OF_MPI = ("CRAY_MPICH_VERSION", "TRIQS_FORCE_MPI_INIT")


def _is_one_of_several() -> bool:
    """Whether a launcher says that it has started other processes beside this one."""
    alone = dict.fromkeys(_RANK_VARIABLES, "0") | dict.fromkeys(_SIZE_VARIABLES, "1")
    return any(os.environ.get(name, value) not in (value, "") for name, value in alone.items())


def _portable(error: Exception) -> Exception:
    """The error itself if it survives a trip to another rank, else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class Ranks:
    """`Ranks()` is serial. With an mpi4py communicator, every rank must make the same calls."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = 0 if communicator is None else communicator.Get_rank()
        self.size: int = 1 if communicator is None else communicator.Get_size()

    def warn(self, message: str, category: type[Warning], stacklevel: int = 2) -> None:
        """Every rank warns, so that all of them raise if warnings are errors; only the first shows it."""
        with redirect_stderr(io.StringIO()) if self.rank else nullcontext():
            warnings.warn(message, category, stacklevel=stacklevel + 1)

    @staticmethod
    @cache
    def world() -> "Ranks":
        """All ranks under an MPI launcher, else this process. Only a launcher makes mpi4py load."""
        if not any(name in os.environ for name in _RANK_VARIABLES + _OTHER_SIGNS_OF_MPI):
            return Ranks()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            ranks, cause = Ranks(), f"mpi4py does not load ({error})"
            remedy = "Install mpi4py to share the work."
        else:
            library = MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 ")
            ranks, cause = Ranks(MPI.COMM_WORLD), f"mpi4py's MPI ({library}) does not match the launcher"
            remedy = "Use the mpirun of that MPI, or give srun the --mpi option that it needs."
        if ranks.size == 1 and _is_one_of_several():
            warnings.warn(
                f"This is an MPI job, but {cause}, so each rank solves the whole problem and prints its own "
                f"log. {remedy}",
                stacklevel=2,
            )
        return ranks

    def each(self, function: Callable[[], Value]) -> list[Value]:
        """What `function` returns on each rank. If it raises on any rank, it raises on all."""
        if self.size == 1:
            return [function()]
        try:
            with decided_by(lambda own: own):
                value = function()
        except Exception as error:
            self._communicator.allgather((None, _portable(error)))
            raise
        outcomes = self._communicator.allgather((value, None))
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return [value for value, _ in outcomes]

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """`[function(item) for item in items]` on every rank, each item being computed by one of them."""
        items = list(items)
        shares = self.each(lambda: [function(item) for item in items[self.rank :: self.size]])
        return [shares[i % self.size][i // self.size] for i in range(len(items))]

    def agree(self, value: Value) -> Value:
        """The first rank's value, for a decision that hangs on a clock or on free memory."""
        return value if self.size == 1 else self._communicator.bcast(value, root=0)

    def processes(self) -> Processes:
        """The ranks as holders of one hierarchy between them."""
        if self.size == 1:
            return ALONE
        self.each(PetscProcesses.check)
        return PetscProcesses(self._communicator)

    @cached_property
    def _neighbours(self) -> tuple[set[int], list[set[int]]]:
        """The cores on which this rank may run, and those of every rank on its machine."""
        allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
        host, cores = socket.gethostname(), set(allowed)
        return cores, [theirs for name, theirs in self.each(lambda: (host, cores)) if name == host]

    @property
    def on_machine(self) -> int:
        """How many ranks share this machine's memory."""
        return len(self._neighbours[1])

    @contextmanager
    def threads(self) -> Iterator[None]:
        """Keep the kernels to this rank's share of the cores, and BLAS to one. No limit is ever raised."""
        if self.size == 1:
            yield
            return
        cores, everyone = self._neighbours
        share = max(1, len(cores) // sum(bool(cores & theirs) for theirs in everyone))
        with one_blas_thread(), at_most_threads(share):
            yield

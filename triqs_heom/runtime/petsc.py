"""Vectors spread over MPI ranks with PETSc, whose scalars may be real or complex."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .processes import Processes, Transfer, Value


def _load(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, ValueError) as error:  # the latter if it was built for another NumPy
        raise ValueError(
            f"distribute=True needs petsc4py, which does not load ({error}). Install the extra "
            "triqs_heom[petsc]; for Debian's package, set PETSC_DIR. Or leave the argument out."
        ) from None


class PetscProcesses(Processes):
    @staticmethod
    def check() -> None:
        """Raise if petsc4py is missing here. Starting PETSc is collective, and would hang the other ranks."""
        _load("petsc4py")

    def __init__(self, communicator: Any) -> None:
        """`communicator` is one of mpi4py."""
        PETSc = _load("petsc4py.PETSc")
        if np.dtype(PETSc.RealType) != float:
            raise ValueError("distribute=True needs a PETSc that was built in double precision.")
        self.PETSc, self.communicator = PETSc, communicator
        self.rank, self.size = communicator.Get_rank(), communicator.Get_size()
        self.has_real_solver = np.dtype(PETSc.ScalarType) == float
        self.block = 2 if self.has_real_solver else 1  # PETSc's scalars to one of our entries

    def total(self, summand: Value) -> Value:
        total = np.empty_like(summand)
        self.communicator.Allreduce(np.asarray(summand), total)
        return cast(Value, total[()])

    @contextmanager
    def wrapped(self, vector: NDArray, communicator: Any = None) -> Iterator[Any]:
        """A Vec that shares the array's memory."""
        scalars = vector.view(self.PETSc.ScalarType)
        vec = self.PETSc.Vec().createWithArray(
            scalars, (len(scalars), None), self.block, communicator or self.communicator
        )
        try:
            yield vec
        finally:
            vec.destroy()

    def transfer(self, length: int, wanted: NDArray, copies: NDArray) -> Transfer:
        PETSc = self.PETSc
        PETSc.garbage_cleanup(self.communicator)  # freeing earlier scatters is collective, so Python cannot
        indices = PETSc.IS().createBlock(self.block, wanted.astype(PETSc.IntType), PETSc.COMM_SELF)
        with self.wrapped(np.empty(length, complex)) as whole, self.wrapped(copies, PETSc.COMM_SELF) as part:
            scatter = PETSc.Scatter().create(whole, indices, part, None)
        indices.destroy()

        def fetch(vector: NDArray) -> None:
            with self.wrapped(vector) as whole, self.wrapped(copies, PETSc.COMM_SELF) as part:
                scatter.scatter(whole, part)

        return fetch

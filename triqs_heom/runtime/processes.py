"""The processes over which vectors are spread. Each holds one stretch of every vector."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")
Transfer = Callable[[NDArray, NDArray], object]  # fills in copies, from this process's stretch of a vector


class Processes:
    """This process alone; `PetscProcesses` is for several, which must all make the same calls."""

    rank, size = 0, 1
    block = 1  # the offsets that one entry takes up in a whole vector
    has_real_solver = True  # whether equations can be solved that are linear over the real numbers only

    def total(self, summand: Value) -> Value:
        """The sum over all processes."""
        return summand

    def transfer(self, length: int, wanted: NDArray) -> Transfer:
        """A function that copies the entries `wanted` of a whole vector, whose stretch here has `length`."""
        return lambda vector, copies: vector.take(wanted, out=copies)

    def norm(self, vector: NDArray) -> float:
        return float(np.sqrt(self.total(np.vdot(vector, vector).real)))


ALONE = Processes()


def _load(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, ValueError) as error:  # the latter if it was built for another NumPy
        raise ValueError(
            f"distribute=True needs petsc4py, which does not load ({error}). Install the extra "
            "triqs_heom[petsc]; for Debian's package, set PETSC_DIR. Or leave the argument out."
        ) from None


class PetscProcesses(Processes):
    """MPI ranks with PETSc, whose scalars may be real or complex."""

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
    def _wrapped(self, vector: NDArray, communicator: Any = None) -> Iterator[Any]:
        """A Vec that shares the array's memory."""
        scalars, communicator = vector.view(self.PETSc.ScalarType), communicator or self.communicator
        vec = self.PETSc.Vec().createWithArray(scalars, (len(scalars), None), self.block, communicator)
        try:
            yield vec
        finally:
            vec.destroy()

    def transfer(self, length: int, wanted: NDArray) -> Transfer:
        PETSc, alone = self.PETSc, self.PETSc.COMM_SELF
        PETSc.garbage_cleanup(self.communicator)  # freeing earlier scatters is collective, so Python cannot
        indices = PETSc.IS().createBlock(self.block, wanted.astype(PETSc.IntType), alone)
        vector, copies = np.empty(length, complex), np.empty(len(wanted), complex)
        with self._wrapped(vector) as whole, self._wrapped(copies, alone) as part:
            scatter = PETSc.Scatter().create(whole, indices, part, None)
        indices.destroy()

        def fetch(vector: NDArray, copies: NDArray) -> None:
            with self._wrapped(vector) as whole, self._wrapped(copies, alone) as part:
                scatter.scatter(whole, part)

        return fetch

    def solve(
        self, apply: Callable[..., object], x: NDArray, r: NDArray, vectors: float, goal: float, steps: int
    ) -> None:
        """Improve x in place by PETSc's KSP until the residual r = b − Ax is below `goal`. r is overwritten.

        The more `vectors` it may hold, the sturdier the method: BiCGStab, BiCGStab(2), or a long GMRES.
        """
        PETSc, failures = self.PETSc, list[Exception]()

        def multiply(_: Any, vec: Any, out: Any) -> None:
            nonlocal steps
            steps -= 1
            try:
                apply(vec.array_r.view(complex), out.array.view(complex))
            except Exception as failure:  # PETSc would print it as a crash
                failures.append(failure)
                out.set(0)

        def status(_: Any, iteration: int, residual: float) -> int:
            reasons = PETSc.KSP.ConvergedReason
            if failures or steps <= 0 or not np.isfinite(residual):
                return reasons.DIVERGED_BREAKDOWN
            return reasons.CONVERGED_ATOL if residual <= goal else reasons.ITERATING

        # BiCGStab tests against the first residual, and breaks down if that has only a few entries. So we
        # begin with one step of minimal residual, which fills it.
        apply(r, image := np.empty_like(x))
        step = self.total(np.vdot(image, r).real) / self.norm(image) ** 2
        apply(x, image)
        x += step * r
        r += image  # now b
        del image
        sizes, solver = (self.block * len(x), None), PETSc.KSP().create(self.communicator)
        matrix = PETSc.Mat().createPython((sizes, sizes), SimpleNamespace(mult=multiply), self.communicator)
        solver.setOperators(matrix.setUp())
        solver.setType("bcgs" if vectors < 15 else "bcgsl" if vectors < 60 else "gmres")
        solver.setGMRESRestart(int(vectors) - 6)
        solver.getPC().setType("none")
        solver.setInitialGuessNonzero(True)
        solver.setOptionsPrefix("heom_")  # of the options by which a user can choose another method
        solver.setFromOptions()
        solver.setConvergenceTest(status)
        with self._wrapped(r) as right, self._wrapped(x) as solution:
            solver.solve(right, solution)
        solver.destroy()
        matrix.destroy()
        if failures:
            raise failures[0]

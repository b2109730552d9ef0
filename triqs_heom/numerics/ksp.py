"""PETSc's Krylov solver, for equations that are spread over MPI ranks."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..runtime.petsc import PetscProcesses
from .arrays import Array

_PREFIX = "heom_"  # of the options by which a user can choose another method


def solve(
    processes: PetscProcesses,
    apply: Callable[[Array, Array], object],
    x: Array,
    r: Array,
    vectors: float,
    goal: float,
    steps: int,
) -> None:
    """Improve x in place, given its residual r = b − Ax, until that is below `goal`. r is overwritten.

    The more `vectors` it may hold, the sturdier the method: BiCGStab, BiCGStab(2), or a long GMRES.
    """
    PETSc = processes.PETSc
    failures: list[Exception] = []
    products = 0

    def multiply(_: Any, vec: Any, out: Any) -> None:
        nonlocal products
        products += 1
        try:
            apply(vec.array_r.view(complex), out.array.view(complex))
        except Exception as failure:  # PETSc would print it as a crash
            failures.append(failure)
            out.set(0)

    def status(_: Any, iteration: int, residual: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if failures or products >= steps or not np.isfinite(residual):
            return reasons.DIVERGED_BREAKDOWN
        return reasons.CONVERGED_ATOL if residual <= goal else reasons.ITERATING

    options = PETSc.Options(_PREFIX)
    defaults = {
        "ksp_type": "bcgs" if vectors < 15 else "bcgsl" if vectors < 60 else "gmres",
        "pc_type": "none",
    }
    defaults |= {"ksp_bcgsl_ell": "2", "ksp_gmres_restart": str(int(vectors) - 6)}
    defaults = {name: value for name, value in defaults.items() if not options.hasName(name)}
    for name, value in defaults.items():
        options[name] = value
    sizes, image = (processes.block * len(x), None), np.empty_like(x)
    # BiCGStab tests against the first residual, and breaks down if that has only a few entries. So we begin
    # with one step of minimal residual, which fills it.
    apply(r, image)
    step = processes.total(np.vdot(image, r).real) / processes.norm(image) ** 2
    apply(x, image)
    x += step * r
    r += image  # now b
    del image
    matrix = PETSc.Mat().createPython((sizes, sizes), SimpleNamespace(mult=multiply), processes.communicator)
    matrix.setUp()
    solver = PETSc.KSP().create(processes.communicator)
    solver.setOperators(matrix)
    solver.setOptionsPrefix(_PREFIX)
    solver.setInitialGuessNonzero(True)
    solver.setFromOptions()
    for name in defaults:
        options.delValue(name)
    solver.setConvergenceTest(status)
    with processes.wrapped(r) as right, processes.wrapped(x) as solution:
        solver.solve(right, solution)
    solver.destroy()
    matrix.destroy()
    if failures:
        raise failures[0]

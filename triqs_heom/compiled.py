"""How inner loops are compiled: by Numba, when first called, and kept on disk where that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):
    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk or quota
            super().save_overload(sig, data)


def compiled(function: Function) -> Function:
    """The function in machine code, which releases the interpreter lock and divides by zero like NumPy."""
    kernel: Any = njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        kernel._cache = _Cache(function)
    return kernel

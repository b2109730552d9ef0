"""How inner loops are compiled: by Numba, when first called, and kept on disk where that is possible."""

import inspect
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """Numba's cache, which neither a full disk nor the files of another version can trip up."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Numba heeds only the kernel's own file, though it inlines what that imports."""
        modules = {str(getattr(value, "__module__", "")) for value in self._py_func.__globals__.values()}
        sources = [
            inspect.getsource(sys.modules[m]) for m in sorted(modules) if m.startswith(f"{__package__}.")
        ]
        return *super()._index_key(sig, codegen), zlib.crc32("".join(sources).encode())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file, or one that names a class which is gone
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Function) -> Function:
    """The function in machine code, which releases the interpreter lock and divides by zero like NumPy."""
    kernel: Any = njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        kernel._cache = _Cache(function)
    return kernel


def _scratch(context: Any, length: Any) -> Any:
    """Room for so many integers on the stack of a kernel, with no bounds and no negative indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.alloca(context.get_data_type(types.int64), arguments[0])

    return types.CPointer(types.int64)(types.int64), generate


scratch: Any = intrinsic(_scratch)


def _unchecked(context: Any, arrays: Any) -> Any:
    """A tuple of contiguous arrays as flat pointers. Without negative indices they are much faster."""
    pointers = types.Tuple([types.CPointer(array.dtype) for array in arrays])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in given]
        return context.make_tuple(builder, pointers, data)

    return (pointers(arrays), generate) if all(array.is_c_contig for array in arrays) else None


unchecked: Any = intrinsic(_unchecked)

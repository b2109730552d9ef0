"""How inner loops are compiled: by Numba, when first called, and kept on disk where that is possible."""

import inspect
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache, NullCache
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
Observer = Callable[[str, bool], None]  # hears a kernel's module, and whether its code will be kept

_OPTIONS: dict[str, Any] = dict(nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True)
_observers: ContextVar[tuple[Observer, ...]] = ContextVar("observers", default=())
_has_told = False


@contextmanager
def before_compiling(observer: Observer) -> Iterator[None]:
    """Within it, `observer` hears of each kernel that is not on disk, and may yet put it there."""
    token = _observers.set((*_observers.get(), observer))
    try:
        yield
    finally:
        _observers.reset(token)


def compile_notice(say: Callable[[str], None]) -> AbstractContextManager[None]:
    """Within it, the first compilation of the process is announced."""

    def observer(module: str, is_kept: bool) -> None:
        global _has_told
        if not _has_told:
            _has_told = True
            once = (
                "It is done only once."
                if is_kept
                else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            )
            say(f"Compiling the inner loops takes a few seconds. {once}")

    return before_compiling(observer)


class _NoCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__

    def load_overload(self, sig: Any, target_context: Any) -> None:
        for observer in _observers.get():
            observer(self._module, False)


class _Cache(FunctionCache):
    """Numba's cache, which neither a full disk nor the files of another version can trip up."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Numba heeds only the kernel's own file, though it inlines what that imports."""
        modules = {str(getattr(value, "__module__", "")) for value in self._py_func.__globals__.values()}
        sources = [inspect.getsource(sys.modules[m]) for m in sorted(modules) if m.startswith("triqs_heom.")]
        return *super()._index_key(sig, codegen), zlib.crc32("".join(sources).encode())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if found := self._load(sig, target_context):
            return found
        for observer in _observers.get():
            observer(self._py_func.__module__, True)
        return self._load(sig, target_context)

    def _load(self, sig: Any, target_context: Any) -> Any:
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
    """The function in machine code, which releases the interpreter lock and divides by zero like NumPy.

    A user's first run waits for the compiler. Work arrays are best passed in, since each kind of array
    that a kernel makes costs as much as twenty lines of loops.
    """
    kernel: Any = njit(**_OPTIONS)(function)
    try:
        kernel._cache = _Cache(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        kernel._cache = _NoCache(function)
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

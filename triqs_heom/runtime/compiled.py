"""How inner loops are compiled: by Numba, when first called, and kept on disk where that is possible.

They also need some things below the level of Numba's Python: stack memory, pointers, and pieces of LLVM code.
"""

import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial, update_wrapper
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])
Observer = Callable[[str, bool], None]  # is told a kernel's module, and whether its code will be kept

_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"})
_on_disk: set[Any] = set()  # the compiled functions that have a folder for their code
_has_told = False
INT32 = ir.IntType(32)


class Kernel:
    """A compiled function that keeps running if Numba's cache is read-only, full or damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        # Numba notices changes to the kernel's own file only, though it inlines what that file imports. It
        # names its cache after the function, so a checksum in that name keeps different versions apart.
        function.__qualname__ += f"_{_checksum(function.__module__):x}"
        self.dispatcher = self.uncached = _jit(function)
        with suppress(RuntimeError):  # no folder can be written
            self.dispatcher = _jit(function, cache=True)
            _on_disk.add(self.dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.dispatcher(*arguments)
        except TimeoutError:  # from a signal handler, after the kernel may have run
            raise
        except (OSError, EOFError, pickle.UnpicklingError):  # from the cache, before the kernel has run
            with suppress(OSError, RuntimeError):  # this empties the cache, for the next process to refill
                _jit(self.uncached.py_func, cache=True).recompile()
            self.dispatcher = self.uncached
            return self.uncached(*arguments)


# A kernel that another one calls becomes part of the caller's code, and needs no cache of its own.
typeof_impl.register(Kernel)(lambda kernel, _: numba.typeof(kernel.uncached))


def compiled(function: Function) -> Function:
    """The function in machine code, which releases the interpreter lock and divides by zero like NumPy.

    A user's first run waits for the compiler. Work arrays are best passed in, since each kind of array
    that a kernel makes costs as much as twenty lines of loops.
    """
    return cast(Function, Kernel(function))


@cache
def _checksum(module: str) -> int:
    """Covers a module's source, its constants, and the package's modules whose functions it imports."""
    names = vars(sys.modules[module])
    constants = [x for name, x in names.items() if name.isupper() and isinstance(x, int | float)]
    used = {str(getattr(x, "__module__", "")) for x in names.values()}
    others = [_checksum(name) for name in sorted(used - {module}) if name.startswith("triqs_heom.")]
    return zlib.crc32(f"{names['__loader__'].get_source(module)}{constants}{others}".encode())


class _Compilations(event.Listener):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if (module := str(dispatcher.py_func.__module__)).startswith("triqs_heom."):
            self._observer(module, dispatcher in _on_disk)

    def on_end(self, event: Any) -> None:
        pass


def before_compiling(observer: Observer) -> AbstractContextManager[Any]:
    """Within it, `observer` is called for each kernel that was not found on disk and has to be compiled."""
    return event.install_listener("numba:compile", _Compilations(observer))


def compile_notice(say: Callable[[str], None]) -> AbstractContextManager[Any]:
    """Within it, the first compilation of the process is announced."""

    def observer(module: str, is_kept: bool) -> None:
        global _has_told
        if not _has_told:
            _has_told, remedy = True, "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            once = "It is done only once for each of them." if is_kept else remedy
            say(f"Compiling the inner loops takes a few seconds. {once}")

    return before_compiling(observer)


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's own functions, whose value has the type `result`."""
    kind, module = ir.FunctionType(result, [value.type for value in values]), builder.module
    return builder.call(module.globals.get(name) or ir.Function(module, kind, name), values)


def variable(builder: Any, value: Any) -> Any:
    """Emit a variable with this initial value. LLVM keeps those of the entry block in registers."""
    with builder.goto_entry_block():
        place = builder.alloca(value.type)
    builder.store(value, place)
    return place


@contextmanager
def loop(builder: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Emit `for index in range(start, stop, step)` around the code that is emitted within."""
    counter = variable(builder, start)
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(builder.icmp_signed("<", index := builder.load(counter), stop), body, after)
    builder.position_at_end(body)
    yield index
    builder.store(builder.add(index, index.type(step), flags=["nsw"]), counter)
    builder.branch(test)
    builder.position_at_end(after)


def _scratch(context: Any, length: Any) -> Any:
    """Room for so many integers on the stack of a kernel, with no bounds and no negative indices."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.alloca(arguments[0].type, arguments[0])

    return types.CPointer(types.int64)(types.int64), generate


def _unchecked(context: Any, arrays: Any) -> Any:
    """A tuple of contiguous arrays as flat pointers. Without negative indices they are much faster."""
    pointers = types.Tuple([types.CPointer(array.dtype) for array in arrays])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = ((kind, builder.extract_value(arguments[0], k)) for k, kind in enumerate(arrays))
        data = [context.make_array(kind)(context, builder, value).data for kind, value in given]
        return context.make_tuple(builder, pointers, data)

    return (pointers(arrays), generate) if all(array.is_c_contig for array in arrays) else None


def _next_ticket(context: Any, counter: Any) -> Any:
    """The first entry of an array of integers, which is raised by one before any other thread can read it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


next_ticket: Any = intrinsic(_next_ticket)
scratch: Any = intrinsic(_scratch)
unchecked: Any = intrinsic(_unchecked)

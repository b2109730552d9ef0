"""What kernels need below the level of Numba's Python: stack memory, pointers, and pieces of LLVM code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

INT32 = ir.IntType(32)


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


scratch: Any = intrinsic(_scratch)
unchecked: Any = intrinsic(_unchecked)

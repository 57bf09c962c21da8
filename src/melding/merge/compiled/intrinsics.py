"""Three machine-level operations that numba lacks. They change speed and never a result."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def borrowed(typing_context: Any, kind: Any) -> Any:
    """The same value, with its arrays outside numba's reference counting.

    Counting references to every view costs more than a cheap density does. This is safe for the
    arguments of a call from Python, which holds them until the call returns.
    """

    def strip(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        if isinstance(kind, numba.types.BaseTuple):
            parts = enumerate(cgutils.unpack_tuple(builder, value))
            stripped = [strip(context, builder, kind[i], part) for i, part in parts]  # type: ignore[index]
            return context.make_tuple(builder, kind, stripped)
        context.nrt.incref(builder, kind, value)
        return value

    return kind(kind), lambda context, builder, _, values: strip(context, builder, kind, values[0])


@intrinsic
def pointer(typing_context: Any, buffer: Any, offset: Any) -> Any:
    """The address of an element, from which `carray` makes a view without any checks."""

    def address(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(context.make_array(buffer)(context, builder, values[0]).data, values[1:])

    return numba.types.CPointer(buffer.dtype)(buffer, offset), address


@intrinsic
def prefetch(typing_context: Any, vector: Any) -> Any:
    """Ask the processor to load both ends of a vector, without waiting for them."""

    def request(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array = context.make_array(vector)(context, builder, values[0])
        last = builder.sub(array.nitems, array.nitems.type(1))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        reading_data_soon = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        for end in (array.data, builder.gep(array.data, [last])):
            builder.call(function, [builder.bitcast(end, cgutils.voidptr_t), *reading_data_soon])
        return context.get_dummy_value()

    return numba.types.none(vector), request

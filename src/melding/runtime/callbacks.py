"""Let a compiled loop call a plain Python function, which halves the cost of a cheap density."""

from typing import Any

import numba
import numpy as np
from numba import njit
from numba.core import cgutils
from numba.extending import intrinsic

from melding.arrays import Array
from melding.vectors import Flat, copy_into


class Callback:
    """`flat` stands in for a plain one, for as long as this object is kept.

    The point goes to Python, and the result comes back, through one buffer.
    """

    def __init__(self, plain: Flat, is_vector: bool) -> None:
        function, notes, ints = plain
        buffer = np.empty(2 * ints[0] + 1)
        x, out = buffer[: ints[0]], buffer[ints[0] :]
        where = slice(-1) if is_vector else 0

        def call(unit: int) -> None:
            out[where] = function(x, unit, notes, ints)

        self.call, entry = call, _vector if is_vector else _number
        if not entry.signatures:
            entry.compile((numba.float64[::1], numba.int64, numba.float64[::1], numba.int64[::1]))
        self.flat = Flat(entry, buffer, np.array([id(call)]))


@intrinsic
def _call_python(typing_context: Any, address: Any, unit: Any) -> Any:
    """Call the Python object at this address. Any exception that it raises ends the loop."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        argument = python.long_from_longlong(values[1])
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), [argument])
        python.decref(argument)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        python.decref(result)
        return context.get_dummy_value()

    return numba.types.none(numba.int64, numba.int64), generate


@njit(cache=True)
def _number(x: Array, unit: int, buffer: Array, ints: Array) -> float:
    copy_into(buffer, x)
    _call_python(ints[0], unit)  # type: ignore[call-arg]
    copy_into(x, buffer[: len(x)])  # It may have written derived variables.
    return buffer[len(x)]


@njit(cache=True)
def _vector(x: Array, unit: int, buffer: Array, ints: Array) -> Array:
    _number(x, unit, buffer, ints)
    return buffer[len(x) : 2 * len(x)].copy()

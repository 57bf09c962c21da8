"""Call a compiled density by its address, so that one compiled loop serves every program."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import njit
from numba.extending import intrinsic

from melding.arrays import Array


@intrinsic
def _call(typing_context: Any, address: Any, handle: Any, x: Any, out: Any) -> Any:
    """Call, by its address, double function(void* handle, double* x, double* out)"""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip((x, out), values[2:], strict=True)
        ]
        kind = ir.FunctionType(ir.DoubleType(), [values[1].type, *(p.type for p in pointers)])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], *pointers])

    return numba.float64(numba.int64, numba.int64, x, out), generate


@njit(cache=True)
def value_at(x: Array, address: int, handle: int) -> float:
    return _call(address, handle, x, x)  # type: ignore[call-arg]


@njit(cache=True)
def gradient_at(x: Array, address: int, handle: int) -> Array:
    out = np.full(len(x), np.nan)
    _call(address, handle, x, out)  # type: ignore[call-arg]
    return out

"""Call a compiled density by its address, so that one compiled loop serves every program."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import njit
from numba.extending import intrinsic

from melding.arrays import Array
from melding.model.density import Density
from melding.model.marginals import Supports
from melding.model.supports import Layout


def density_at(
    addresses: Sequence[int], handle: int, layout: Layout, of: Supports, engine: str, name: str
) -> Density:
    """`addresses` are those of a density of the whole `layout`, and of its gradient `of` some."""

    def bound(call: Any, role: str, address: int) -> Density:
        label = f"the {engine} {role} of '{name}'"
        return Density.of_vector(call, layout.supports, label, address=address, handle=handle)

    gradient = bound(_gradient_at, "gradient", addresses[1])
    return bound(_value_at, "density", addresses[0]).with_gradient(gradient, of)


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
def _value_at(x: Array, address: int, handle: int) -> float:
    return _call(address, handle, x, x)  # type: ignore[call-arg]


@njit(cache=True)
def _gradient_at(x: Array, address: int, handle: int) -> Array:
    out = np.full(len(x), np.nan)
    _call(address, handle, x, out)  # type: ignore[call-arg]
    return out

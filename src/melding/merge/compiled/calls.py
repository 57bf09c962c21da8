"""Run one piece of source as plain Python or compiled, according to the densities it is given."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import is_jitted, register_jitable

from melding.arrays import Array

from .compiler import compile_source

# Marks for functions that `run` may compile. The last two are for those that allocate nothing,
# so that numba need not count references to their arrays.
loop = register_jitable
lean_loop = register_jitable(_nrt=False)
inlined = register_jitable(_nrt=False, forceinline=True)

WHOLE = -1  # In place of a unit's number: all units.
ARGUMENTS = (types.float64[::1], types.int64, types.float64[::1], types.int64[::1])
_entries: dict[Any, Callable[..., Any]] = {}


class Flat(NamedTuple):
    """A function of one flat vector, and the numbers that it reads."""

    function: Callable[..., Any]
    reals: Array
    ints: Array


def run(function: Callable[..., Any], flats: Sequence[Flat], *arguments: Any) -> Any:
    """Call `function(*flats, *arguments)`, compiled if every one of `flats` is."""
    if not all(is_jitted(flat.function) for flat in flats):
        with np.errstate(all="ignore"):  # Proposals overflow at times.
            return function(*flats, *arguments)
    # Functions go in as pointers, so that a loop is compiled once for all models.
    signatures = tuple(flat.function.nopython_signatures[0] for flat in flats)  # type: ignore[attr-defined]
    if (function, signatures) not in _entries:
        _entries[function, signatures] = _entry(function, signatures, arguments)
    return _entries[function, signatures](*(part for flat in flats for part in flat), *arguments)


def _entry(
    function: Callable[..., Any], signatures: Sequence[Any], arguments: Sequence[Any]
) -> Any:
    """Each loop always takes arguments of the same types, which are slow to work out."""
    kinds = [kind for one in signatures for kind in (types.FunctionType(one), *ARGUMENTS[2:])]
    kinds += map(typeof, arguments)
    names = [f"a{i}" for i in range(len(kinds))]
    values = [f"borrowed({name})" for name in names]
    triples = [f"({', '.join(values[3 * i : 3 * i + 3])})" for i in range(len(signatures))]
    passed = ", ".join(triples + values[3 * len(signatures) :])
    source = f"def generated({', '.join(names)}):\n    return f0({passed})\n"
    return compile_source(source, (function,), tuple(kinds))


@register_jitable(forceinline=True)
def call(flat: Any, x: Array, unit: int) -> Any:
    """The value of a `Flat` at `x`, for one unit or for the WHOLE."""
    return flat[0](x, unit, flat[1], flat[2])

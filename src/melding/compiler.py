"""Turn a few generated lines of source into a function, compiled once and kept on disk.

Numba's own cache misses a change in a function that another one calls. Here the file's name
holds a fingerprint of everything that the source reaches, so stale code is never found.
"""

import functools
import pickle
import shutil
import sys
import types
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .density import importable
from .fingerprint import fingerprint
from .storage import cache_home, write_text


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


def define(source: str, functions: tuple[Any, ...], **names: Any) -> Callable[..., Any]:
    """The plain function `generated`, whose source calls `functions` as f0, f1 and so on."""
    namespace = _namespace(functions) | names
    exec(source, namespace)
    return namespace["generated"]


@functools.lru_cache(maxsize=256)
def compile_source(source: str, functions: tuple[Any, ...], signature: Any) -> Callable[..., Any]:
    """As `define`, compiled for one signature."""
    with warnings.catch_warnings(action="ignore", category=numba.NumbaExperimentalFeatureWarning):
        if all(map(importable, functions)):
            with suppress(OSError):  # A cache that cannot be written only costs time.
                return _compile_on_disk(source, functions, signature)
        return numba.njit(signature)(define(source, functions))


def _namespace(functions: tuple[Any, ...]) -> dict[str, Any]:
    return {"np": np, "borrowed": borrowed, "pointer": pointer, "carray": numba.carray} | {
        f"f{i}": function for i, function in enumerate(functions)
    }


def _compile_on_disk(source: str, functions: tuple[Any, ...], signature: Any) -> Any:
    name = "melding_" + fingerprint(source, functions, str(signature), numba.__version__)
    path = cache_home() / "compiled" / name / "generated.py"
    if not path.exists():
        write_text(path, source)
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(_namespace(functions))
    exec(compile(source, path, "exec"), vars(module))
    try:
        return numba.njit(signature, cache=True)(module.generated)
    except (pickle.UnpicklingError, EOFError):
        shutil.rmtree(path.parent / "__pycache__")
        return numba.njit(signature, cache=True)(module.generated)

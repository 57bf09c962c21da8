"""Compile the core's own loops with numba.

Nothing here changes a result. Densities reach a loop as function pointers, so each loop is
compiled once for all models, and kept on disk. Numba's own cache misses a change in a function
that another one calls, so a file's name holds a fingerprint of all that its source reaches.
"""

import functools
import pickle
import shutil
import sys
import types
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic, is_jitted

from melding.core import vectors
from melding.core.density import Density
from melding.core.target import Flat, Target, log_target
from melding.errors import MeldingError, listed

from .adapters import Source, densities_of, gradient_source, obstacle, target_source
from .callbacks import Callback
from .clock import timed
from .fingerprint import fingerprint
from .storage import cache_home, write_text
from .user_code import VersionedCache, version_of

PATIENCE = 5.0  # Seconds in a plain loop before it is compiled, which takes about ten.
# Numba optimises a function again inside each of its callers. Pasting in its source spares that.
_pasted = numba.njit(inline="always")
_VECTOR = numba.float64[::1]
_ARGUMENTS = (_VECTOR, numba.int64, _VECTOR, numba.int64[::1])  # Of a `Flat`'s function.


class NumbaCompiler:
    def __init__(self) -> None:
        self._loops: dict[Any, Callable[..., None]] = {}
        self._plain_seconds: dict[Any, float] = defaultdict(float)

    def target(self, target: Target) -> Flat | None:
        densities = densities_of(target)
        if obstacle(densities):
            return None
        return _flat(target_source(target), numba.float64, densities)

    def gradient(self, target: Target) -> Flat | None:
        densities = [term.density for term in target.gradients]
        if not is_jitted(target.flat.function) or obstacle(densities):
            return None
        return _flat(gradient_source(target), _VECTOR, densities)

    def run(self, function: Any, flats: Sequence[Flat], arguments: Sequence[Any]) -> None:
        """`flats` are a target and perhaps its gradient."""
        plain = [i for i, flat in enumerate(flats) if not is_jitted(flat.function)]
        if plain and not self._is_worth_compiling(function):
            _, seconds, _ = timed(lambda: function(*flats, *arguments))
            self._plain_seconds[function] += seconds
            return
        callbacks = {i: Callback(flats[i], is_gradient=i > 0) for i in plain}
        flats = [callbacks[i].flat if i in plain else flat for i, flat in enumerate(flats)]
        # Each loop always takes arguments of the same types, which are slow to work out.
        if function not in self._loops:
            self._loops[function] = _compile_loop(function, len(flats), arguments)
            with suppress(OSError):  # A cache that cannot be written only costs time.
                _marker(function).touch()
        self._loops[function](*(part for flat in flats for part in flat), *arguments)

    def _is_worth_compiling(self, function: Any) -> bool:
        """Either way the arithmetic is the same, so the draws are too."""
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return False
        is_ready = function in self._loops or _is_on_disk(function)
        return is_ready or self._plain_seconds[function] > PATIENCE


@functools.cache
def _is_on_disk(function: Any) -> bool:
    with suppress(OSError):
        return _marker(function).exists()
    return False


def _marker(function: Any) -> Path:
    """A file that says that this loop has been compiled, and so is quick to load."""
    return cache_home() / "compiled" / f"{function.__name__}_{fingerprint(numba.__version__)}"


def _compile_loop(function: Any, flats: int, arguments: Sequence[Any]) -> Callable[..., None]:
    results = (numba.float64, _VECTOR)[:flats]
    pointers = [numba.types.FunctionType(result(*_ARGUMENTS)) for result in results]
    kinds = [kind for pointer in pointers for kind in (pointer, *_ARGUMENTS[2:])]
    kinds += map(numba.typeof, arguments)
    names = [f"a{i}" for i in range(len(kinds))]
    values = [f"borrowed({name})" for name in names]
    triples = [f"({', '.join(values[3 * i : 3 * i + 3])})" for i in range(flats)]
    passed = ", ".join(triples + values[3 * flats :])
    source = f"loop = pasted(f0)\ndef generated({', '.join(names)}):\n    return loop({passed})\n"
    return _compile(source, (function,), tuple(kinds), function.__name__)


def _flat(source: Source, result: Any, densities: Sequence[Density]) -> Flat:
    versions = tuple(map(version_of, source.functions))
    try:
        function = _compile(source.text, source.functions, result(*_ARGUMENTS), versions)
    except NumbaError as error:
        raise MeldingError(
            f"numba cannot compile {listed(dict.fromkeys(d.label for d in densities))}. A density "
            "must return one number, and a gradient an array of floats. Without `njit` it runs as "
            f"plain Python. Numba says: {' '.join(str(error).split())[:400]}"
        ) from None
    return Flat(function, source.reals, source.ints)


@functools.lru_cache(maxsize=256)
def _compile(source: str, functions: tuple[Any, ...], signature: Any, versions: Any) -> Any:
    """The function `generated`, whose source calls `functions` as f0, f1 and so on."""
    namespace = {
        "np": np,
        "borrowed": _borrowed,
        "pointer": _pointer,
        "of_booleans": _of_booleans,
        "carray": numba.carray,
        "pasted": _pasted,
        "log_target": _pasted(log_target),
        **{name: getattr(vectors, name) for name in ("note", "gather", "add_at")},
        **{f"f{i}": function for i, function in enumerate(functions)},
    }
    # What a script or a function defines is seldom met again, and would only fill the cache.
    lasting = all(f.__module__ != "__main__" and "<" not in f.__qualname__ for f in functions)
    name = "melding_" + fingerprint(source, versions, str(signature), numba.__version__)
    with warnings.catch_warnings(action="ignore", category=numba.NumbaExperimentalFeatureWarning):
        if lasting:
            with suppress(OSError):  # A cache that cannot be written only costs time.
                return _compile_on_disk(name, source, namespace, signature)
        exec(source, namespace)
        return numba.njit(signature)(namespace["generated"])


def _compile_on_disk(name: str, source: str, namespace: dict[str, Any], signature: Any) -> Any:
    path = cache_home() / "compiled" / name / "generated.py"
    if not path.exists():
        write_text(path, source)
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(namespace)
    exec(compile(source, path, "exec"), vars(module))
    function: Any = numba.njit(module.generated)
    function._cache = VersionedCache(module.generated, name)
    try:
        function.compile(signature)
    except (pickle.UnpicklingError, EOFError):
        shutil.rmtree(path.parent / "__pycache__")
        function.compile(signature)
    function.disable_compile()
    return function


@intrinsic
def _borrowed(typing_context: Any, kind: Any) -> Any:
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
def _pointer(typing_context: Any, buffer: Any, offset: Any) -> Any:
    """The address of an element, from which `carray` makes a view without any checks."""

    def address(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.gep(context.make_array(buffer)(context, builder, values[0]).data, values[1:])

    return numba.types.CPointer(buffer.dtype)(buffer, offset), address


@intrinsic
def _of_booleans(typing_context: Any, pointer: Any) -> Any:
    """The same address, as that of booleans."""

    def cast(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.boolean)(pointer), cast

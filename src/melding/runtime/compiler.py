"""Compile the samplers' own loops with numba.

Nothing here changes a result. Densities reach a loop as function pointers, so each loop is
compiled once for all models, and kept on disk. Numba's own cache misses a change in a function
that another one calls, so a file's name holds a fingerprint of all that its source reaches.
"""

import functools
import operator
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
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError
from numba.extending import intrinsic

from melding import vectors
from melding.errors import MeldingError, listed
from melding.model.density import Density
from melding.vectors import Flat

from .adapters import NumbaWriter, Writer
from .callbacks import Callback
from .clock import compiling, timed
from .fingerprint import fingerprint
from .storage import cache_home, write_text
from .user_code import is_lasting, keep_on_disk, version_of

PATIENCE = 5.0  # Seconds in a plain loop before it is compiled, which takes about ten.
_VECTOR = numba.float64[::1]
_ARGUMENTS = (_VECTOR, numba.int64, _VECTOR, numba.int64[::1])  # Of a `Flat`'s function.
_loops: dict[Any, dict[Any, Callable[..., None]]] = defaultdict(dict)
_built: dict[str, Any] = {}
_plain_seconds: dict[Any, float] = defaultdict(float)


def run(function: Callable[..., None], flats: Sequence[Flat], *arguments: Any) -> None:
    """Call `function(*flats, *arguments)`, compiled if that pays.

    The first of `flats` returns a number, and any others return vectors.
    """
    plain = [i for i, flat in enumerate(flats) if not isinstance(flat.function, Dispatcher)]
    with np.errstate(all="ignore"):  # Proposals overflow at times.
        if plain and not _is_worth_compiling(function):
            _, seconds, _ = timed(lambda: function(*flats, *arguments))
            _plain_seconds[function] += seconds
            return
        callbacks = {i: Callback(flats[i], is_vector=i > 0) for i in plain}
        flats = [callbacks[i].flat if i in plain else flat for i, flat in enumerate(flats)]
        # Types are slow to work out, and a loop's differ only in the lengths of its tuples.
        lengths = tuple(len(argument) for argument in arguments if type(argument) is tuple)
        if lengths not in _loops[function]:
            _loops[function][lengths] = _compile_loop(function, len(flats), arguments)
            with suppress(OSError):  # A cache that cannot be written only costs time.
                _marker(function).touch()
        _loops[function][lengths](*(part for flat in flats for part in flat), *arguments)


def _is_worth_compiling(function: Any) -> bool:
    """Either way the arithmetic is the same, so the draws are too."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return False
    return bool(_loops[function]) or _is_on_disk(function) or _plain_seconds[function] > PATIENCE


@functools.cache
def _is_on_disk(function: Any) -> bool:
    with suppress(OSError):
        return _marker(function).exists()
    return False


def _marker(function: Any) -> Path:
    """A file that says that this loop has been compiled, and so is quick to load."""
    return cache_home() / "compiled" / f"{function.__name__}_{fingerprint(numba.__version__)}"


def _compile_loop(function: Any, flats: int, arguments: Sequence[Any]) -> Callable[..., None]:
    results = [numba.float64, *[_VECTOR] * (flats - 1)]
    pointers = [numba.types.FunctionType(result(*_ARGUMENTS)) for result in results]
    kinds = [kind for pointer in pointers for kind in (pointer, *_ARGUMENTS[2:])]
    kinds += map(numba.typeof, arguments)
    names = [f"a{i}" for i in range(len(kinds))]
    values = [f"borrowed({name})" for name in names]
    triples = [f"({', '.join(values[3 * i : 3 * i + 3])})" for i in range(flats)]
    passed = ", ".join(triples + values[3 * flats :])
    source = f"loop = pasted(f0)\ndef generated({', '.join(names)}):\n    return loop({passed})\n"
    return _compile(source, (function,), tuple(kinds), function.__name__)


def built_once(inputs: object, build: Callable[[], Any]) -> Any:
    """For an engine's own compilation, which each process does once for the same `inputs`."""
    key = fingerprint(inputs)
    if key not in _built:
        with compiling():
            _built[key] = build()
    return _built[key]


def flat_from(
    writer: Writer, source: str, densities: Sequence[Density], is_vector: bool = False
) -> Flat:
    """The function that `writer` wrote, which calls these `densities`."""
    things, reals = tuple(writer.things.values()), np.array(writer.reals, float)
    ints = np.array(writer.ints + writer.named[::-1], np.int64)
    if not isinstance(writer, NumbaWriter):
        namespace = _namespace(things) | {"pasted": lambda f: f, "gather": operator.getitem}
        exec(source, namespace)
        return Flat(namespace["generated"], reals, ints)
    result = _VECTOR if is_vector else numba.float64
    try:
        function = _compile(source, things, result(*_ARGUMENTS), tuple(map(version_of, things)))
    except NumbaError as error:
        raise MeldingError(
            f"numba cannot compile {listed(dict.fromkeys(d.label for d in densities))}. A density "
            "must return one number, and a gradient an array of floats. Without `njit` it runs as "
            f"plain Python. Numba says: {' '.join(str(error).split())[:400]}"
        ) from None
    return Flat(function, reals, ints)


def _namespace(things: Sequence[Any]) -> dict[str, Any]:
    return {
        "np": np,
        "borrowed": _borrowed,
        "pointer": _pointer,
        "carray": numba.carray,
        "pasted": numba.njit(inline="always"),
        **{name: getattr(vectors, name) for name in ("note", "gather", "add_at")},
        **{f"f{i}": thing for i, thing in enumerate(things)},
    }


@functools.lru_cache(maxsize=256)
def _compile(source: str, functions: tuple[Any, ...], signature: Any, versions: Any) -> Any:
    """The function `generated`, whose source calls `functions` as f0, f1 and so on."""
    namespace = _namespace(functions)
    name = "melding_" + fingerprint(source, versions, str(signature), numba.__version__)
    with warnings.catch_warnings(action="ignore", category=numba.NumbaExperimentalFeatureWarning):
        if all(map(is_lasting, functions)):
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
    keep_on_disk(function, name)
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
        start = context.make_array(buffer)(context, builder, values[0]).data
        return builder.bitcast(builder.gep(start, values[1:]), cgutils.voidptr_t)

    return numba.types.voidptr(buffer, offset), address

"""Run the user's code as it now stands, here or on a worker.

Two things could run an older version. Numba copies a global's value into a function when it
compiles it, so a function is compiled again when its fingerprint has changed. And a worker would
import a module as it is on disk, or as it once was, so the user's code travels by value.
"""

import functools
import importlib.util
import io
import logging
import os
import pickle
import shutil
import sys
import threading
import types
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.extending import is_jitted
from scipy import stats

from melding.errors import MeldingError

from .fingerprint import Description, fingerprint, is_installed
from .storage import cache_home

_versions: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # Of what numba has compiled.
_received: dict[str, Any] = {}  # A worker compiles each version once.
_MEMOISED: Any = type(functools.cache(len))
_REGISTRY = threading.Lock()  # Cloudpickle has one list of what goes by value.


class NotPortable(MeldingError):
    """Code that another process cannot run as this one would."""


def refresh(description: Description) -> None:
    """Compile again each described function that may hold old values."""
    for function in description.compiled:
        up_to_date(function)


def up_to_date(function: Any) -> Any:
    """This `njit` function, with today's values. Every process then shares its compilation."""
    description = Description(function)
    if _versions.get(function) != description.key:
        _versions[function] = description.key
        for helper in description.compiled[1:]:  # Their compiled code is copied into this one's.
            up_to_date(helper)
        if function.stats.cache_path or is_lasting(function):
            keep_on_disk(function, description.key)
        function.recompile()
    return function


def version_of(function: Any) -> str:
    return _versions.get(function) or Description(function).key


def is_lasting(function: Any) -> bool:
    """What a script or a function defines is seldom met again, and would only fill the cache."""
    return function.__module__ != "__main__" and "<" not in function.__qualname__


def keep_on_disk(function: Any, version: str) -> None:
    """Numba's `cache=True` misses a change in a global or in another file. This does not."""
    function._cache = NullCache()
    with suppress(OSError, RuntimeError):  # No folder can be written, or it has no source file.
        function._cache = _VersionedCache(function.py_func, version)


class _VersionedCache(FunctionCache):
    """A folder for each version. One that is damaged, or cannot be written, only costs time."""

    def __init__(self, function: Any, version: str) -> None:
        super().__init__(function)
        self._cache_path = str(cache_home() / "compiled" / fingerprint(version))
        self._cache_file = IndexDataCacheFile(self._cache_path, "function", version)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (pickle.UnpicklingError, EOFError, OSError):
            shutil.rmtree(self._cache_path, ignore_errors=True)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Numba cannot link a recursive call to code that it has loaded, or from such code."""
        kinds = result.fndesc.typemap.values()
        recurses = any(isinstance(kind, numba.types.RecursiveCall) for kind in kinds)
        reaches_recursion = ".numba.unresolved" in result.library.get_llvm_str()
        if recurses or reaches_recursion or result.library.has_dynamic_globals:
            return
        with suppress(OSError):
            os.makedirs(self._cache_path, exist_ok=True)
            super().save_overload(signature, result)

    def flush(self) -> None:
        """Every entry stays true of its own version."""


def pack(task: object, description: Description | None = None) -> bytes:
    """A pickle, with the described code by value.

    Code that reaches something uncopyable, such as an open file, can only go by its name.
    """
    try:
        return _Packer(description).packed(task)
    except Exception as error:  # An object may refuse a pickle with any error that it likes.
        if description is None:
            raise NotPortable(f"a submodel cannot be sent to another process ({error}).") from error
        logging.getLogger("melding").info("Workers will import your code, as: %s", error)
        return pack(task)


class _Packer(cloudpickle.Pickler):
    def __init__(self, description: Description | None) -> None:
        self.stream, self.description = io.BytesIO(), description
        super().__init__(self.stream)

    def packed(self, task: object) -> bytes:
        with _REGISTRY:
            wanted = self.description.modules & sys.modules.keys() if self.description else set()
            added = [sys.modules[k] for k in wanted - cloudpickle.list_registry_pickle_by_value()]
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            try:
                self.dump(task)
            finally:
                for module in added:
                    cloudpickle.unregister_pickle_by_value(module)
        return self.stream.getvalue()

    def reducer_override(self, thing: Any) -> Any:
        compiled = bool(is_jitted(thing))
        is_module = isinstance(thing, types.ModuleType)
        if self.description and is_module and not is_installed(thing.__name__):
            used = {k: v for k, v in vars(thing).items() if k in self.description.names}
            return _module, (thing.__name__,), used
        if self.description and hasattr(type(thing), "state_for_worker"):
            return object.__new__, (type(thing),), thing.state_for_worker()
        if self.description and compiled and not is_installed(thing.__module__):
            fixed = [] if thing._can_compile else thing.nopython_signatures
            options = thing.targetoptions | {"locals": thing.locals}
            cached = bool(thing.stats.cache_path)
            return _compiled, (version_of(thing), thing.py_func, fixed, options, cached)
        if compiled and _is_importable(thing):  # Numba would send its source, to compile again.
            return thing.__qualname__
        if self.description and type(thing) is _MEMOISED and not is_installed(thing.__module__):
            return _memoised, (thing.__wrapped__, thing.cache_parameters())
        if isinstance(thing, functools.cached_property):  # It holds a lock.
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if type(thing) is getattr(stats, "Normal", None):  # It would arrive as a standard one.
            return object.__new__, (type(thing),), vars(thing)
        return super().reducer_override(thing)


def _is_importable(function: Any) -> bool:
    found = getattr(sys.modules.get(function.__module__), function.__qualname__, None)
    return found is function and function.__module__ != "__main__"


def _compiled(version: str, source: Any, signatures: list, options: dict, cached: bool) -> Any:
    if version not in _received:
        package = source.__module__.split(".")[0]
        if package in sys.modules or importlib.util.find_spec(package):
            importlib.import_module(source.__module__)  # Numba names its symbols by the module.
        else:
            source.__module__, cached = "__main__", False
        function = _received[version] = numba.jit(**options)(source)
        _versions[function] = version
        if cached:
            keep_on_disk(function, version)
        for signature in signatures:
            function.compile(signature)
        if signatures:
            function.disable_compile()
    return _received[version]


def _module(name: str) -> types.ModuleType:
    """The attributes that code names are put in afterwards. Any other is the imported one's."""
    module = types.ModuleType(name)

    def attribute(key: str) -> Any:
        if key.startswith("__"):
            raise AttributeError(key)
        return getattr(importlib.import_module(name), key)

    vars(module)["__getattr__"] = attribute
    return module


def _memoised(function: Any, parameters: dict) -> Any:
    return functools.lru_cache(**parameters)(function)

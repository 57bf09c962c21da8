"""A hash of data and code together, stable between runs, for use as a cache key.

A function is hashed with what it reads: its defaults, its closure and the globals it names.
Installed packages are hashed by their version, and this library by its source.
"""

import functools
import hashlib
import io
import pickle
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import numpy as np
from numba.extending import is_jitted

_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))


def fingerprint(*things: object) -> str:
    stream = io.BytesIO()
    _Describer(stream).dump((source_hash(Path(__file__).parents[1]), things))
    return hashlib.sha256(stream.getvalue()).hexdigest()[:32]


@functools.cache
def source_hash(folder: Path, pattern: str = "*.py") -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob(pattern)):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def importable(function: Any) -> bool:
    """Whether another process would find this very function by its name."""
    module = sys.modules.get(function.__module__)
    found = getattr(module, function.__qualname__, None)
    return found is function and function.__module__ != "__main__"


def _is_installed(module_name: str) -> bool:
    module = sys.modules.get(module_name)
    if module_name.split(".")[0] == "melding" or module_name in sys.builtin_module_names:
        return True
    return module_name != "__main__" and str(getattr(module, "__file__", "")).startswith(_INSTALLED)


def _version(module_name: str) -> str:
    return str(getattr(sys.modules.get(module_name.split(".")[0]), "__version__", ""))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, types.CodeType))
    return set(code.co_names).union(*inner)


class _Describer(pickle.Pickler):
    """Writes a pickle that is never read back, with descriptions in place of code."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.fast = True  # No memo, so equal values give equal bytes whether or not shared.
        self.seen: dict[int, object] = {}

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray) and thing.dtype != object:
            content = hashlib.sha256(np.ascontiguousarray(thing).view(np.uint8).ravel().data)
            return [str(thing.dtype), thing.shape, content.hexdigest()]
        if isinstance(thing, set | frozenset):
            return sorted(map(repr, thing))
        if thing is np.random.mtrand._rand:  # Every scipy distribution refers to it.
            return "global generator"
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
        if isinstance(thing, types.ModuleType):
            return [thing.__name__, _version(thing.__name__)]
        if is_jitted(thing):
            return [thing.py_func, repr(sorted(thing.targetoptions.items()))]
        if isinstance(thing, types.FunctionType | type):
            return self._describe_code(thing)
        return None

    def _describe_code(self, thing: Any) -> list[Any]:
        name = [thing.__module__, thing.__qualname__]
        if id(thing) in self.seen:
            return name
        self.seen[id(thing)] = thing
        if isinstance(thing, type):
            if _is_installed(thing.__module__):
                return [*name, _version(thing.__module__)]
            return [name, [m for m in vars(thing).values() if isinstance(m, types.FunctionType)]]
        closure = [cell.cell_contents for cell in thing.__closure__ or ()]
        if _is_installed(thing.__module__ or "builtins") and "<" not in thing.__qualname__:
            return [*name, _version(thing.__module__ or "builtins")]
        names = sorted(_names(thing.__code__))
        read = [thing.__globals__[key] for key in names if key in thing.__globals__]
        for module in [m for m in read if isinstance(m, types.ModuleType)]:
            if not _is_installed(module.__name__):
                read += [vars(module)[key] for key in names if key in vars(module)]
        return [name, thing.__code__, thing.__defaults__, thing.__kwdefaults__, closure, read]

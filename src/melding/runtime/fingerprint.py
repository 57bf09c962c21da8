"""A hash of data and code together, stable between runs, for use as a cache key.

A function is hashed with what it reads: its defaults, its closure and the globals it names,
through any depth of modules and classes. What it reads from a file is not seen.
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
    _Describer(stream).dump((source_hash(Path(__file__).parents[1], "*.[pRc]*"), things))
    return hashlib.sha256(stream.getvalue()).hexdigest()[:32]


@functools.cache
def source_hash(folder: Path, pattern: str = "*.py") -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob(pattern)):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


def importable(function: Any) -> bool:
    """Whether another process would find this very function by its name."""
    module = sys.modules.get(function.__module__)
    found = getattr(module, function.__qualname__, None)
    return found is function and function.__module__ != "__main__"


def is_installed(module_name: str) -> bool:
    module = sys.modules.get(module_name)
    if module_name.split(".")[0] == "melding" or module_name in sys.builtin_module_names:
        return True
    return module_name != "__main__" and str(getattr(module, "__file__", "")).startswith(_INSTALLED)


def _version(module_name: str) -> str:
    return str(getattr(sys.modules.get(module_name.split(".")[0]), "__version__", ""))


def names_in(code: types.CodeType) -> set[str]:
    inner = (names_in(value) for value in code.co_consts if isinstance(value, types.CodeType))
    return set(code.co_names).union(*inner)


class _Describer(pickle.Pickler):
    """Writes a pickle that is never read back, with descriptions in place of code."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.fast = True  # No memo, so equal values give equal bytes whether or not shared.
        self.seen: dict[int, object] = {}

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, np.ma.MaskedArray):
            return [thing.data, np.ma.getmaskarray(thing)]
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
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, functools.cached_property):
            return [thing.func]
        if isinstance(thing, staticmethod | classmethod):
            return [thing.__func__]
        # `functools.cache` and numba's ufuncs pickle by name alone.
        if callable(thing) and (wrapped := getattr(thing, "__wrapped__", None)):
            return [wrapped, getattr(thing, "__self__", None)]
        return None

    def _describe_code(self, thing: Any) -> list[Any]:
        name = [thing.__module__, thing.__qualname__]
        if id(thing) in self.seen:
            return name
        self.seen[id(thing)] = thing
        if isinstance(thing, type):
            if is_installed(thing.__module__):
                return [*name, _version(thing.__module__)]
            members = {k: v for k, v in vars(thing).items() if _is_content(k, v)}
            return [name, thing.__bases__, members]
        closure = [cell.cell_contents for cell in thing.__closure__ or ()]
        if is_installed(thing.__module__ or "builtins") and "<" not in thing.__qualname__:
            return [*name, _version(thing.__module__ or "builtins")]
        names = sorted(names_in(thing.__code__))
        read = [thing.__globals__[key] for key in names if key in thing.__globals__]
        modules = [m for m in (*read, *closure) if isinstance(m, types.ModuleType)]
        for module in modules:  # The list grows, as `a.b.c` leads from module to module.
            if not is_installed(module.__name__):
                found = [vars(module)[key] for key in names if key in vars(module)]
                modules += [
                    m for m in found if isinstance(m, types.ModuleType) and m not in modules
                ]
                read += found
        defaults = thing.__defaults__, thing.__kwdefaults__
        return [name, thing.__code__, defaults, closure, read, vars(thing)]


def _is_content(name: str, member: object) -> bool:
    """Whether a class's member is the user's, and not Python's own bookkeeping."""
    if isinstance(member, types.MemberDescriptorType) or name == "_abc_impl":
        return False
    return isinstance(member, types.FunctionType) or not name.startswith("__")

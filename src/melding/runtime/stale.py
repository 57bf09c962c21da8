"""Find compiled code that no longer does what its Python source says.

Numba copies a global's value into the code when it compiles, and our cache on disk can outlive a
change that no fingerprint sees. So compiled code is checked by value, against a copy that runs
as plain Python and therefore reads everything afresh.
"""

import functools
import types
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numba.np.ufunc.dufunc import DUFunc

from melding.errors import warn

from .fingerprint import is_installed, names_in

MOST_MEMBERS = 100  # A longer list or dict is taken to be data.
Function = Callable[..., Any]
Rebuild = Callable[[Function], Function]


def unchanged(function: Function) -> Function:
    return function


def uncompiled(function: Function) -> Function:
    """A copy with no `njit` in it or in its helpers. The function itself, if it had none."""
    return _Copier(function, compile_again=False).result


def recompiled(function: Function) -> Function:
    """A copy that numba will compile anew, helpers and all."""
    return _Copier(function, compile_again=True).result


def same(first: Any, second: Any) -> bool:
    """Whether two results differ by no more than rounding."""
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-10, 1e-7, True)


def is_stale(trial: Callable[[Rebuild], Any], label: str) -> bool:
    """Whether compiling again changes the numbers that `trial` gives.

    `trial` must pass each function that it calls through its argument.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        found = trial(unchanged)
        try:
            if same(found, trial(uncompiled)):
                return False
        except Exception as error:  # Some compiled code cannot run as Python at all.
            if isinstance(error, IndexError) and "out of" in str(error):
                advice = "Numba does not check indices, and reads whatever is there."
                warn("out-of-bounds", label, f"in {label}, {error}. {advice}")
            return False
        # Python's arithmetic is not always numba's, so only a fresh compilation decides.
        return same(found, trial(unchanged)) and not same(found, trial(recompiled))


class _Copier:
    """Copies a function, and the user's functions and modules that it reaches."""

    def __init__(self, function: Function, compile_again: bool) -> None:
        self.compile_again, self.met_numba = compile_again, False
        self.package = str(getattr(function, "__module__", "")).split(".")[0]
        self.copies: dict[object, Any] = {}
        try:
            copy = self.copy(function, ())
        except TypeError:  # Something on the way allows no copy, so it goes unchecked.
            copy = function
        self.result = copy if self.met_numba else function

    def is_users(self, module: str) -> bool:
        return not is_installed(module) or module.split(".")[0] == self.package != "melding"

    def copy(self, thing: Any, names: Collection[str]) -> Any:
        key = id(thing), frozenset(names)
        if isinstance(thing, types.ModuleType) and self.is_users(thing.__name__):
            if key not in self.copies:
                self.copies[key] = types.ModuleType(thing.__name__)
                self.fill(vars(self.copies[key]), vars(thing), names)
            return self.copies[key]
        if is_jitted(thing) or isinstance(thing, types.FunctionType):
            if not self.is_users(thing.__module__ or "builtins"):
                return thing
            return self.copies.get(thing) or self.copy_function(thing)
        if isinstance(thing, DUFunc):
            self.met_numba, plain = True, self.copy(thing.__wrapped__, names)  # type: ignore[attr-defined]
            return numba.vectorize(plain) if self.compile_again else np.vectorize(plain)
        if key not in self.copies:
            self.copies[key] = thing  # In case it holds itself.
            self.copies[key] = self.copy_holder(thing, names)
        return self.copies[key]

    def copy_holder(self, thing: Any, names: Collection[str]) -> Any:
        """Something that may hold functions, with those replaced by their copies."""

        def changed(members: Mapping[Any, Any]) -> dict[Any, Any]:
            copies = {key: self.copy(value, names) for key, value in members.items()}
            return {key: value for key, value in copies.items() if value is not members[key]}

        if isinstance(thing, functools.partial):
            arguments, keywords = (self.copy(part, names) for part in (thing.args, thing.keywords))
            return functools.partial(self.copy(thing.func, names), *arguments, **keywords)
        if isinstance(thing, types.MethodType):
            names = (
                {*names, *names_in(thing.__func__.__code__)}
                if hasattr(thing.__func__, "__code__")
                else names
            )
            return types.MethodType(
                self.copy(thing.__func__, names), self.copy(thing.__self__, names)
            )
        if isinstance(thing, staticmethod):
            return staticmethod(self.copy(thing.__func__, names))
        if type(thing) in (dict, list, tuple) and len(thing) <= MOST_MEMBERS:
            members = thing if isinstance(thing, dict) else dict(enumerate(thing))
            if new := changed(members):
                return members | new if members is thing else type(thing)((members | new).values())
        elif isinstance(thing, type) and self.is_users(thing.__module__):
            members = {k: v for base in thing.__mro__[-2::-1] for k, v in vars(base).items()}
            wanted = {*names, "__call__"}
            if new := changed({k: v for k, v in members.items() if k in wanted}):
                return type(thing.__name__, (thing,), new)
        elif hasattr(thing, "__dict__") and not isinstance(thing, type | types.ModuleType):
            kind = self.copy(type(thing), names)
            users = self.is_users(type(thing).__module__) or isinstance(
                thing, types.SimpleNamespace
            )
            if users and ((new := changed(vars(thing))) or kind is not type(thing)):
                twin = (
                    types.SimpleNamespace()
                    if kind is types.SimpleNamespace
                    else object.__new__(kind)
                )
                vars(twin).update(vars(thing) | new)
                return twin
        return thing

    def copy_function(self, thing: Any) -> Function:
        source = getattr(thing, "py_func", thing)
        cells = tuple(types.CellType() for _ in source.__closure__ or ())
        plain = types.FunctionType(source.__code__, {}, None, None, cells)
        plain.__module__ = source.__module__
        vars(plain).update(vars(source))
        self.copies[thing] = plain
        if is_jitted(thing):
            self.met_numba, plain.__defaults__ = True, source.__defaults__
            if self.compile_again:
                self.copies[thing] = numba.jit(locals=thing.locals, **thing.targetoptions)(plain)
        names = names_in(source.__code__)
        defaults = source.__defaults__, source.__kwdefaults__
        plain.__defaults__, plain.__kwdefaults__ = (self.copy(part, names) for part in defaults)
        self.fill(plain.__globals__, source.__globals__, names)
        for cell, original in zip(cells, source.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is still empty.
                cell.cell_contents = self.copy(original.cell_contents, names)
        return self.copies[thing]

    def fill(self, copy: dict[str, Any], original: dict[str, Any], names: Collection[str]) -> None:
        copy.update(original)
        copy.update({name: self.copy(original[name], names) for name in names if name in original})

"""Find compiled code that no longer does what its Python source says.

Numba copies a global's value into the code when it compiles, and our cache on disk can outlive a
change that no fingerprint sees. So compiled code is checked by value, against a copy that runs
as plain Python and therefore reads everything afresh.
"""

import types
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from melding.errors import warn

from .fingerprint import is_installed, names_in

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


def thawed(function: Function, trial: Callable[[Function], Any], label: str) -> Function:
    """`function`, or if it has frozen a value that has since changed, a fresh copy of it."""
    if uncompiled(function) is function:
        return function
    if not is_stale(lambda rebuild: trial(rebuild(function)), label):
        return function
    warn(
        "frozen",
        label,
        f"numba has frozen an earlier value of a global or a helper into {label}. This run "
        "compiled it again and used the present value, but your own calls to it still give the "
        "old one. Pass such values in `data`.",
    )
    return recompiled(function)


class _Copier:
    """Copies a function, and the user's functions and modules that it reaches by name."""

    def __init__(self, function: Function, compile_again: bool) -> None:
        self.compile_again, self.met_numba = compile_again, False
        self.package = str(getattr(function, "__module__", "")).split(".")[0]
        self.copies: dict[object, Any] = {}
        copy = self.copy(function, ())
        self.result = copy if self.met_numba else function

    def is_users(self, module: str) -> bool:
        return not is_installed(module) or module.split(".")[0] == self.package != "melding"

    def copy(self, thing: Any, names: Collection[str]) -> Any:
        if isinstance(thing, types.ModuleType) and self.is_users(thing.__name__):
            key = thing, frozenset(names)
            if key not in self.copies:
                self.copies[key] = types.ModuleType(thing.__name__)
                self.fill(vars(self.copies[key]), vars(thing), names)
            return self.copies[key]
        is_function = is_jitted(thing) or isinstance(thing, types.FunctionType)
        if not (is_function and self.is_users(thing.__module__ or "builtins")):
            return thing
        return self.copies.get(thing) or self.copy_function(thing)

    def copy_function(self, thing: Any) -> Function:
        source = getattr(thing, "py_func", thing)
        cells = tuple(types.CellType() for _ in source.__closure__ or ())
        plain = types.FunctionType(source.__code__, {}, None, source.__defaults__, cells)
        plain.__kwdefaults__, plain.__module__ = source.__kwdefaults__, source.__module__
        vars(plain).update(vars(source))
        self.copies[thing] = plain
        if is_jitted(thing):
            self.met_numba = True
            if self.compile_again:
                self.copies[thing] = numba.jit(locals=thing.locals, **thing.targetoptions)(plain)
        names = names_in(source.__code__)
        self.fill(plain.__globals__, source.__globals__, names)
        for cell, original in zip(cells, source.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is still empty.
                cell.cell_contents = self.copy(original.cell_contents, names)
        return self.copies[thing]

    def fill(self, copy: dict[str, Any], original: dict[str, Any], names: Collection[str]) -> None:
        copy.update(original)
        copy.update({name: self.copy(original[name], names) for name in names if name in original})

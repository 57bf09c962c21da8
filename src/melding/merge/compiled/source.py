"""Sums of densities as functions of one flat vector, which is what the sampling loop calls.

Users write `log_density(alpha, rho, counts)`. The loop calls `function(x, unit, reals, ints)`.
The few lines that join the two are generated here. For compiled densities, shapes and data
travel in `reals` and `ints`, so a new data set needs no new compilation.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

from melding.model.density import Argument, Constant, Density, Packed, Term
from melding.model.supports import Integer, Layout

from .calls import ARGUMENTS, Flat
from .compiler import compile_source, define


def flatten(layout: Layout, whole: Sequence[Term], by_unit: Sequence[Term] = ()) -> Flat:
    """The sum of `whole` when `unit` is WHOLE, and otherwise that of `by_unit`.

    A density of zero makes the sum minus infinity, whatever its exponent. A NaN raises.
    """
    writer = _Writer(layout, [term.density for term in (*whole, *by_unit)])

    def add(term: Term, unit: str) -> list[str]:
        return [
            f"value = {writer.call(term.density, unit)}",
            "if value == -np.inf: return -np.inf",
            f"total += {writer.constant(float(term.exponent))} * value",
        ]

    def indented(lines: list[str]) -> list[str]:
        return ["    " + line for line in lines or ["pass"]]

    body = []
    for term in whole:
        if term.density.per_unit:
            units = layout.supports[term.density.variables[0]].shape[0]
            body += [f"for each in range({writer.integer(units)}):", *indented(add(term, "each"))]
        else:
            body += add(term, "unit")
    unit_body = [line for term in by_unit for line in add(term, "unit")]
    lines = ["total = 0.0", "if unit < 0:", *indented(body), "else:", *indented(unit_body)]
    lines += ["if not total < np.inf: raise FloatingPointError", "return total"]
    return writer.finish(lines, types.float64)


def flatten_gradient(layout: Layout, gradient: Density | None, like: Flat) -> Flat:
    """A gradient in flat form. Without one, a placeholder that is compiled if `like` is."""
    writer = _Writer(layout, [gradient] if gradient else [])
    writer.compiled &= is_jitted(like.function)
    result = writer.call(gradient, "unit") if gradient else "np.zeros(0)"
    return writer.finish([f"return np.ascontiguousarray({result})"], types.float64[::1])


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.dtype.kind in "fiu"
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


class _Writer:
    """Writes the expression for each argument, and collects the numbers that they refer to."""

    def __init__(self, layout: Layout, densities: Sequence[Density]) -> None:
        self.layout = layout
        self.compiled = all(
            is_jitted(density.function)
            and all(_is_numeric(a.value) for a in density.arguments.values() if type(a) is Constant)
            for density in densities
        )
        self.functions: list[Callable[..., Any]] = []
        self.reals: list[float] = []
        self.ints: list[int] = []
        self.objects: list[Any] = []

    def integer(self, value: int) -> str:
        if not self.compiled:
            return str(value)
        self.ints.append(value)
        return f"ints[{len(self.ints) - 1}]"

    def view(self, buffer: str, start: int, shape: tuple[int, ...]) -> str:
        if not shape:
            return f"{buffer}[{self.integer(start)}]"
        if self.compiled:
            lengths = "".join(self.integer(length) + ", " for length in shape)
            return f"carray(pointer({buffer}, {self.integer(start)}), ({lengths}))"
        part = f"{buffer}[{start}:{start + int(np.prod(shape))}]"
        return part if len(shape) == 1 else f"{part}.reshape({shape})"

    def constant(self, value: Any) -> str:
        if not self.compiled:
            self.objects.append(value)
            return f"objects[{len(self.objects) - 1}]"
        array = np.asarray(value)
        if array.dtype.kind == "b":
            return f"({self.integer(int(array))} != 0)"
        name, buffer = ("reals", self.reals) if array.dtype.kind == "f" else ("ints", self.ints)
        start = len(buffer)
        buffer.extend(array.ravel().tolist())
        return self.view(name, start, array.shape)

    def argument(self, argument: Argument, unit: str, per_unit: bool) -> str:
        if argument is None:
            return unit
        if isinstance(argument, Constant):
            return self.constant(argument.value)
        if isinstance(argument, Packed):
            slots = [self.layout.slots[name] for name in argument.names]
            parts = "".join(self.view("x", part.start, (len(part),)) + ", " for part in slots)
            return f"np.concatenate(({parts}))"
        support = self.layout.supports[argument]
        view = self.view("x", self.layout.slots[argument].start, support.shape)
        if isinstance(support, Integer) and not support.shape:
            return f"int({view})"
        # Converting every unit's integers for each unit would make a sweep quadratic.
        return f"{view}.astype(np.int64)" if isinstance(support, Integer) and not per_unit else view

    def call(self, density: Density, unit: str) -> str:
        self.functions.append(density.function)
        filled = {
            key: self.argument(value, unit, density.per_unit)
            for key, value in density.arguments.items()
        }
        # Keywords are argument names or checked identifiers, never free text.
        passed = ", ".join(f"{key}={value}" for key, value in filled.items())
        return f"f{len(self.functions) - 1}({passed})"

    def finish(self, lines: list[str], result: Any) -> Flat:
        source = "\n    ".join(["def generated(x, unit, reals, ints):", *lines]) + "\n"
        if self.compiled:
            function = compile_source(source, tuple(self.functions), result(*ARGUMENTS))
        else:
            function = define(source, tuple(self.functions), objects=self.objects)
        return Flat(function, np.array(self.reals, float), np.array(self.ints, np.int64))

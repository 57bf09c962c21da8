"""Sums of densities as functions of one flat vector, which is what the sampling loop calls.

Users write `log_density(alpha, rho, counts)`. The loop calls `function(x, unit, reals, ints)`.
The few lines that join the two are generated here. For compiled densities, shapes and data
travel in `reals` and `ints`, so a new data set needs no new compilation.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import is_jitted, register_jitable

from .compiler import compile_source, define
from .density import Argument, Constant, Density, Packed, Term
from .errors import MeldingError
from .supports import Array, Integer, Layout, support_of

WHOLE = -1  # In place of a unit's number: all units.
_ARGUMENTS = (types.float64[::1], types.int64, types.float64[::1], types.int64[::1])


class Flat(NamedTuple):
    function: Callable[..., Any]
    reals: Array
    ints: Array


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


def run(loop: Callable[..., Any], flats: Sequence[Flat], *arguments: Any) -> Any:
    """Call `loop(*flats, *arguments)`, compiled if every one of `flats` is."""
    if not all(is_jitted(flat.function) for flat in flats):
        with np.errstate(all="ignore"):  # Proposals overflow at times; a NaN still raises.
            return loop(*flats, *arguments)
    # Functions go in as pointers, so that the loop is compiled once for all models.
    kinds: list[Any] = []
    for flat in flats:
        signature = flat.function.nopython_signatures[0]  # type: ignore[attr-defined]
        kinds += [types.FunctionType(signature), *_ARGUMENTS[2:]]
    kinds += map(typeof, arguments)
    names = [f"a{i}" for i in range(len(kinds))]
    values = [f"borrowed({name})" for name in names]
    triples = [f"({', '.join(values[3 * i : 3 * i + 3])})" for i in range(len(flats))]
    passed = ", ".join(triples + values[3 * len(flats) :])
    source = f"def generated({', '.join(names)}):\n    return f0({passed})\n"
    entry = compile_source(source, (loop,), tuple(kinds))
    return entry(*(part for flat in flats for part in flat), *arguments)


@register_jitable(forceinline=True)
def call(flat: Any, x: Array, unit: int) -> Any:
    return flat[0](x, unit, flat[1], flat[2])


@register_jitable
def _over_rows(flat: Any, rows: Array, units: Array, out: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(units)):
            out[row, column] = call(flat, rows[row], units[column])


def evaluate(density: Density, values: Mapping[str, Array], by_unit: bool = False) -> Array:
    """The density at each of many draws; with `by_unit`, one column for each unit."""
    count = len(next(iter(values.values())))
    if density.vectorised:
        out = density.vectorised(**density.keywords(values, axes=1))
        if not np.all(out < np.inf):
            raise not_a_number(
                [density], {k: v[np.argmin(out < np.inf)] for k, v in values.items()}
            )
        return out
    layout = Layout({name: support_of(values[name]) for name in density.variables})
    units = np.arange(values[density.variables[0]].shape[1]) if by_unit else np.array([WHOLE])
    terms = [Term(1, density)]
    out = np.full((count, len(units)), np.nan)
    flat = flatten(layout, terms, terms if density.per_unit else ())
    try:
        run(_over_rows, [flat], layout.pack(values, count), units, out)
    except FloatingPointError:
        row = np.isnan(out).any(axis=1).argmax()
        raise not_a_number([density], {name: v[row] for name, v in values.items()}) from None
    return out if by_unit else out[:, 0]


def evaluate_terms(terms: Sequence[Term], values: Mapping[str, Array]) -> Array:
    """The sum of `terms` at each of many draws, by the rules of `flatten`."""
    total = np.zeros(len(next(iter(values.values()))))
    for term in terms:
        alive = total > -np.inf
        if alive.any():
            living = values if alive.all() else {k: draws[alive] for k, draws in values.items()}
            total[alive] += term.power_of(evaluate(term.density, living))
    return total


def not_a_number(densities: Sequence[Density], point: Mapping[str, Any]) -> MeldingError:
    with np.errstate(all="ignore"):
        culprit = next((d for d in densities if not d(point) < np.inf), densities[0])
        value = culprit(point)
    with np.printoptions(precision=4, threshold=6):
        where = ", ".join(f"{name}={np.asarray(point[name])}" for name in culprit.variables)
    return MeldingError(
        f"{culprit.label} is {'+inf' if value == np.inf else 'NaN'} at {where}. "
        "Declare the parameter's bounds, or return -inf outside them."
    )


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
            function = compile_source(source, tuple(self.functions), result(*_ARGUMENTS))
        else:
            function = define(source, tuple(self.functions), objects=self.objects)
        return Flat(function, np.array(self.reals, float), np.array(self.ints, np.int64))

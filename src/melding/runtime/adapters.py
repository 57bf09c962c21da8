"""Write the few lines that let compiled code call a user's functions on one flat vector.

Users write `log_density(alpha, rho, counts)`, and the loop has only `x`. The source made here picks
each argument out of `x`, and leaves the arithmetic to the core's `log_target`. Shapes and data
travel in `reals` and `ints`, so a new data set needs no new compilation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from melding.arrays import Array
from melding.model.density import Argument, Constant, Density, Packed, Term
from melding.model.supports import Integer
from melding.vectors import no_notes

from .product import Product

_TARGET = """\
log_target = pasted(f0)

@pasted
def kth(k, x, unit, data):
    reals, ints = data
    entry = {table} + 3 * k
    kind, at = ints[entry], ints[entry + 1]
    if ints[entry + 2] >= 0:
        unit = ints[entry + 2]
{branches}
    return np.nan

@pasted
def body(x, unit, reals, ints):
{derive}
    first, last = (0, {count}) if unit < 0 else ({count}, {last})
    return log_target(kth, {exponents}, first, last, x, unit, (reals, ints))
"""
_SUM = """\
@pasted
def body(x, unit, reals, ints):
{derive}
    total = np.zeros(len(x))
{sums}
    return total
"""
_NOTING_FAILURES = """
def generated(x, unit, reals, ints):
    try:
        total = body(x, unit, reals, ints)
        if {test}:
            return total
    except Exception:  # Numba can catch no narrower kind. The noted point is examined later.
        pass
    note(x, unit, reals)
    return {failure}
"""


class Source(NamedTuple):
    text: str  # It calls the `functions` as f0, f1 and so on.
    functions: tuple[Callable[..., Any], ...]
    reals: Array
    ints: Array


def densities_of(target: Product) -> list[Density]:
    terms = [*target.terms, *target.unit_terms]
    return [*(term.density for term in terms), *target.derived.values()]


def obstacle(densities: Sequence[Density]) -> str:
    """Why compiled code cannot call them all. Empty if it can."""
    for density in densities:
        if not is_jitted(density.function):
            return f"{density.label} is plain Python"
        for name, argument in density.arguments.items():
            if isinstance(argument, Constant) and not _is_numeric(argument.value):
                return f"'{name}', for {density.label}, is not a number or a plain array of them"
    return ""


def why_plain(target: Product) -> str:
    """For a submodel whose own density is compiled, what still has to be called through Python."""
    own = target.terms[0].density
    if not (is_jitted(own.function) and own.arguments):
        return ""
    return obstacle([*densities_of(target), *(term.density for term in target.gradients)])


def target_source(target: Product, log_target: Callable[..., float]) -> Source:
    """Terms that differ only in their numbers share one branch, and so one compilation."""
    writer, (calls, count) = _Writer(target), target.calls()
    writer.functions.append(log_target)
    kinds: dict[str, int] = {}
    rows: dict[int, tuple[int, int]] = {}
    for term, _ in calls:
        if id(term) not in rows:
            text, at = writer.call_by_row(term.density)
            rows[id(term)] = kinds.setdefault(text, len(kinds)), at
    calls[:count] = sorted(calls[:count], key=lambda call: rows[id(call[0])][0])  # Kind by kind.
    start = len(writer.ints)
    for term, unit in calls:
        writer.ints += [*rows[id(term)], unit]
    text = _TARGET.format(
        table=writer.integer(start),
        branches=_block(
            [f"if kind == {kind}: return 1.0 * {call}" for call, kind in kinds.items()]
        ),
        derive=writer.derive(),
        count=writer.integer(count),
        last=writer.integer(len(calls)),
        exponents=writer.constant(np.array([term.exponent for term, _ in calls], float)),
    )
    return writer.finish(text + _NOTING_FAILURES.format(test="total < np.inf", failure="-np.inf"))


def sum_source(target: Product, terms: Sequence[Term]) -> Source:
    writer, sums = _Writer(target), []
    for exponent, function in terms:
        slots, scale = writer.constant(target.slots_of(function)), writer.constant(float(exponent))
        value = f"np.ascontiguousarray({writer.call(function)}).ravel()"
        sums.append(f"if {scale} != 0: add_at(total, {slots}, {scale}, {value})")
    text = _SUM.format(derive=writer.derive() if sums else "", sums=_block(sums))
    failure = {"test": "not np.isnan(total.sum())", "failure": "np.full(len(x), np.nan)"}
    return writer.finish(text + _NOTING_FAILURES.format(**failure))


def _block(lines: Sequence[str]) -> str:
    return "\n".join("    " + line for line in lines)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.dtype.kind in "fiub" and not np.ma.isMaskedArray(value)
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


class _Writer:
    """Writes the expression for each argument, and collects the numbers that they refer to."""

    def __init__(self, target: Product) -> None:
        self.layout, self.derived = target.layout, target.derived
        self.functions: list[Callable[..., Any]] = []
        self.reals: list[Any] = no_notes(self.layout.size).tolist()
        self.ints: list[Any] = []
        # Those that the source names. They end `ints`, so that no size changes their places.
        self.named: list[int] = []
        self.row: list[int] | None = None  # The integers of the call that is being written.

    def integer(self, value: int) -> str:
        if self.row is not None:
            self.row.append(value)
            return f"ints[at + {len(self.row) - 1}]"
        self.named.append(value)
        return f"ints[-{len(self.named)}]"

    def view(self, buffer: str, start: int, shape: tuple[int, ...]) -> str:
        if not shape:
            return f"{buffer}[{self.integer(start)}]"
        return f"carray(pointer({buffer}, {self.integer(start)}), {self.shape(shape)})"

    def shape(self, shape: tuple[int, ...]) -> str:
        return "(" + "".join(self.integer(length) + ", " for length in shape) + ")"

    def flags(self, array: Array) -> str:
        """Booleans travel eight to an integer, so that they can be read in place."""
        if not array.shape:
            return f"({self.integer(int(array))} != 0)"
        start = self.integer(len(self.ints))
        self.ints += np.frombuffer(array.tobytes() + bytes(-array.size % 8), np.int64).tolist()
        return f"carray(of_booleans(pointer(ints, {start})), {self.shape(array.shape)})"

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        if array.dtype.kind == "b":
            return self.flags(array)
        name, buffer = ("reals", self.reals) if array.dtype.kind == "f" else ("ints", self.ints)
        start = len(buffer)
        buffer.extend(array.ravel().tolist())
        return self.view(name, start, array.shape)

    def argument(self, argument: Argument, per_unit: bool) -> str:
        if argument is None:
            return "unit"
        if isinstance(argument, Constant):
            return self.constant(argument.value)
        if isinstance(argument, Packed):
            slots = [slot for name in argument.names for slot in self.layout.slots[name]]
            return f"gather(x, {self.constant(np.array(slots, np.int64))})"
        support = self.layout.supports[argument]
        view = self.view("x", self.layout.slots[argument].start, support.shape)
        if isinstance(support, Integer) and not support.shape:
            return f"int({view})"
        return f"{view}.astype(np.int64)" if isinstance(support, Integer) and not per_unit else view

    def call(self, density: Density) -> str:
        if density.function not in self.functions:
            self.functions.append(density.function)
        # Keywords are argument names or checked identifiers, never free text.
        passed = [f"{k}={self.argument(a, density.per_unit)}" for k, a in density.arguments.items()]
        return f"f{self.functions.index(density.function)}({', '.join(passed)})"

    def call_by_row(self, density: Density) -> tuple[str, int]:
        """A call that reads its integers from `ints[at:]`, and the `at` for this density."""
        self.row = []
        text = self.call(density)
        at = len(self.ints)
        self.ints += self.row
        self.row = None
        return text, at

    def derive(self) -> str:
        lines = []
        for name, function in self.derived.items():
            start, value = self.integer(self.layout.slots[name].start), self.call(function)
            lines += [f"for i, value in enumerate(np.asarray({value}).ravel()):"]
            lines += [f"    x[{start} + i] = value"]
        return _block(lines)

    def finish(self, text: str) -> Source:
        ints = np.array(self.ints + self.named[::-1], np.int64)
        return Source(text, tuple(self.functions), np.array(self.reals, float), ints)

"""Write the few lines that call a user's functions on one flat vector.

Users write `log_density(alpha, rho, counts)`, and the loop has only `x`. The source made here picks
each argument out of `x`, and leaves the arithmetic to the core's `log_target`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from melding.model.density import Argument, Constant, Density, Packed, Term
from melding.model.supports import Integer, Layout
from melding.vectors import ALL_UNITS, no_notes

_TARGET = """\
log_target = pasted({log_target})
{kth}
@pasted
def body(x, unit, reals, ints):
{derive}
    first, last = (0, {count}) if unit < 0 else ({count}, {last})
    return log_target(kth, {exponents}, first, last, x, unit, (reals, ints))
"""
_KTH = """
functions = {{{functions}}}

def kth(k, x, unit, data):
    key, own = {table}[k]
    return functions[key](x, unit if own < 0 else own)
"""
_COMPILED_KTH = """
@pasted
def kth(k, x, unit, data):
    reals, ints = data
    entry = {table} + 3 * k
    kind, at = ints[entry], ints[entry + 1]
    if ints[entry + 2] >= 0:
        unit = ints[entry + 2]
{branches}
    return np.nan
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
    except {errors}:
        pass
    note(x, unit, reals)
    return {failure}
"""
Calls = list[tuple[Term, int]]  # Each call of a density, with its unit.


class Writer:
    """Writes a function `generated` in plain Python. Its source calls `things` f0, f1 and so on."""

    errors = "(ArithmeticError, ValueError)"  # The point is noted, and examined later.

    def __init__(self, layout: Layout, derived: Mapping[str, Density]) -> None:
        self.layout, self.derived = layout, derived
        self.things: dict[int, Any] = {}
        self.reals: list[Any] = no_notes(layout.size).tolist()
        self.ints: list[Any] = [layout.size]
        # The integers that the source names. They end `ints`, so that no size changes their places.
        self.named: list[int] = []

    def target(
        self, log_target: Callable[..., float], terms: Sequence[Term], unit_terms: Sequence[Term]
    ) -> str:
        calls: Calls = []
        for term in terms:
            units = [ALL_UNITS]
            if term.density.per_unit:
                units = list(range(self.layout.supports[term.density.variables[0]].shape[0]))
            calls += [(term, unit) for unit in units]
        count = len(calls)
        calls += [(term, ALL_UNITS) for term in unit_terms]
        text = _TARGET.format(
            log_target=self.name(log_target),
            kth=self.kth(calls, count),
            derive=self.derive(),
            count=self.integer(count),
            last=self.integer(len(calls)),
            exponents=self.constant([float(term.exponent) for term, _ in calls]),
        )
        return self.noting_failures(text, "total < np.inf", "-np.inf")

    def sum(self, terms: Sequence[Term]) -> str:
        """Of functions that return vectors. An element that `x` does not hold is dropped."""
        sums = []
        for exponent, function in terms:
            parts = [self.layout.slots.get(k, [-1] * size) for k, size in function.returns.items()]
            slots = self.constant(np.array([slot for part in parts for slot in part], np.int64))
            scale = self.constant(float(exponent))
            value = f"np.ascontiguousarray({self.call(function)}).ravel()"
            sums.append(f"if {scale} != 0: add_at(total, {slots}, {scale}, {value})")
        text = _SUM.format(derive=self.derive() if sums else "", sums=_block(sums))
        return self.noting_failures(text, "not np.isnan(total.sum())", "np.full(len(x), np.nan)")

    def noting_failures(self, body: str, test: str, failure: str) -> str:
        return body + _NOTING_FAILURES.format(test=test, errors=self.errors, failure=failure)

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
        # Converting every unit's integers for each unit would make a sweep quadratic.
        return f"{view}.astype(np.int64)" if isinstance(support, Integer) and not per_unit else view

    def name(self, thing: Any) -> str:
        self.things.setdefault(id(thing), thing)
        return f"f{list(self.things).index(id(thing))}"

    def kth(self, calls: Calls, count: int) -> str:
        """The function that makes the kth of `calls`. The first `count` serve for all units."""
        terms = {id(term): term for term, _ in calls}
        functions = [f"{key}: lambda x, unit: {self.call(t.density)}" for key, t in terms.items()]
        table = self.constant([(id(term), unit) for term, unit in calls])
        return _KTH.format(functions=", ".join(functions), table=table)

    def integer(self, value: int) -> str:
        return str(value)

    def constant(self, value: Any) -> str:
        return self.name(value)

    def view(self, buffer: str, start: int, shape: tuple[int, ...]) -> str:
        text = f"{buffer}[{start}:{start + np.prod(shape)}]" if shape else f"{buffer}[{start}]"
        return f"{text}.reshape({shape})" if len(shape) > 1 else text

    def call(self, density: Density) -> str:
        """Keywords are quoted, as a function that takes any may be given a link's free text."""
        arguments = density.arguments.items()
        passed = [f"{str(k)!r}: {self.argument(a, density.per_unit)}" for k, a in arguments]
        return f"{self.name(density.function)}(**{{{', '.join(passed)}}})"

    def derive(self) -> str:
        places = [(self.layout.slots[name], function) for name, function in self.derived.items()]
        return _block([f"x[{s.start}:{s.stop}] = np.ravel({self.call(f)})" for s, f in places])


class NumbaWriter(Writer):
    """Shapes and data travel in `reals` and `ints`, so a new data set needs no new compilation."""

    errors = "Exception"  # Numba can catch no narrower kind.
    row: list[int] | None = None  # The integers of the call that is being written.

    def kth(self, calls: Calls, count: int) -> str:
        """Terms that differ only in their numbers share one branch, and so one compilation."""
        kinds: dict[str, int] = {}
        rows: dict[int, tuple[int, int]] = {}
        for key, term in {id(term): term for term, _ in calls}.items():
            self.row = []
            rows[key] = kinds.setdefault(self.call(term.density), len(kinds)), len(self.ints)
            self.ints += self.row
        self.row = None
        calls[:count] = sorted(calls[:count], key=lambda call: rows[id(call[0])][0])
        table = self.integer(len(self.ints))
        self.ints += [number for term, unit in calls for number in (*rows[id(term)], unit)]
        branches = [f"if kind == {kind}: return 1.0 * {call}" for call, kind in kinds.items()]
        return _COMPILED_KTH.format(table=table, branches=_block(branches))

    def integer(self, value: int) -> str:
        if self.row is not None:
            self.row.append(value)
            return f"ints[at + {len(self.row) - 1}]"
        self.named.append(value)
        return f"ints[-{len(self.named)}]"

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        name, buffer = ("reals", self.reals) if array.dtype.kind == "f" else ("ints", self.ints)
        start = len(buffer)
        if array.dtype.kind == "b":  # These travel eight to an integer, to be read in place.
            buffer += np.frombuffer(array.tobytes() + bytes(-array.size % 8), np.int64).tolist()
            view = self.view(name, start, array.shape, "np.bool_")
            return view if array.shape else f"({view} != 0)"
        buffer += array.ravel().tolist()
        return self.view(name, start, array.shape)

    def view(self, buffer: str, start: int, shape: tuple[int, ...], dtype: str = "") -> str:
        if not shape:
            return f"{buffer}[{self.integer(start)}]"
        pointer = f"pointer({buffer}, {self.integer(start)})"
        lengths = "".join(f"{self.integer(length)}, " for length in shape)
        return f"carray({pointer}, ({lengths}), {dtype or buffer + '.dtype'})"

    def call(self, density: Density) -> str:
        """Keywords are the names of a compiled function's arguments, never free text."""
        passed = [f"{k}={self.argument(a, density.per_unit)}" for k, a in density.arguments.items()]
        return f"{self.name(density.function)}({', '.join(passed)})"

    def derive(self) -> str:
        lines = []
        for name, function in self.derived.items():
            start, value = self.integer(self.layout.slots[name].start), self.call(function)
            lines += [f"for i, value in enumerate(np.asarray({value}).ravel()):"]
            lines += [f"    x[{start} + i] = value"]
        return _block(lines)


def _block(lines: Sequence[str]) -> str:
    return "\n".join("    " + line for line in lines)

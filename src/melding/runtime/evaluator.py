"""Evaluate a product of densities: compiled if they all are, and otherwise as plain Python."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numba.extending import is_jitted

from melding import vectors
from melding.arrays import Array, Values, count_of
from melding.model.density import Density, Term, not_a_number
from melding.model.supports import Layout, support_of
from melding.vectors import ALL_UNITS, Flat, call, compilable

from .adapters import densities_of, obstacle, sum_source, target_source
from .compiler import compiled, run
from .product import Product


class Evaluator(Product):
    """Where it is NaN or its arithmetic fails, it is zero, and it notes where."""

    log_product: ClassVar[Any]  # The arithmetic, which the core supplies.

    def __call__(self, x: Array, unit: int = ALL_UNITS) -> float:
        with np.errstate(all="ignore"):
            return call(self.flat, x, unit)

    def over(self, rows: Array, units: Sequence[int] = (ALL_UNITS,)) -> Array:
        """Its value for each row and unit."""
        out = np.empty((len(rows), len(units)))
        run(_over_rows, [self.flat], np.ascontiguousarray(rows), np.array(units), out)
        return out

    def point(self, x: Array) -> dict[str, Any]:
        """The variables in `x`, by name."""
        return {name: rows[0] for name, rows in self.layout.unpack(x[None]).items()}

    def failures(self) -> list[tuple[int, Array]]:
        """The last few units and points that it noted, since it was last asked."""
        return vectors.take_notes(self.flat.reals, self.layout.size)

    @classmethod
    def log_densities(cls, density: Density, draws: Values, units: int | None) -> Array:
        """As (draw, unit). Here a failure is an error, since these draws are no mere proposals."""
        count = count_of(draws)
        if density.vectorised:
            try:
                values = density.vectorised(**density.keywords(draws, axes=1))
            except (ArithmeticError, ValueError):
                values = np.full(count, np.nan)
            for row in np.flatnonzero(~(values < np.inf)):
                raise not_a_number([density], {name: v[row] for name, v in draws.items()})
            return values[:, None]
        layout = Layout({name: support_of(draws[name]) for name in density.variables})
        terms = [Term(1, density)]
        alone = cls(layout, terms, terms if density.per_unit else ())
        values = alone.over(layout.pack(draws, count), range(units) if units else [ALL_UNITS])
        for _, x in alone.failures():
            raise not_a_number([density], alone.point(x))
        return values

    @cached_property
    def flat(self) -> Flat:
        densities, log_product = densities_of(self), self.log_product
        if not obstacle(densities):
            return compiled(target_source(self, log_product), densities)
        calls, count = self.calls()
        exponents = [float(term.exponent) for term, _ in calls]
        functions = [term.density.on_vector(self.layout, unit) for term, unit in calls]
        derive = self._deriving()

        def function(x: Array, unit: int, notes: Array, _: Array) -> float:
            try:
                if derive:
                    derive(x)
                first, last = (0, count) if unit < 0 else (count, len(calls))
                total = log_product(_kth, exponents, first, last, x, unit, functions)
                if total < np.inf:
                    return total
            except (ArithmeticError, ValueError):
                pass
            vectors.note(x, unit, notes)
            return -np.inf

        return Flat(function, vectors.no_notes(self.layout.size), np.array([self.layout.size]))

    @cached_property
    def flat_gradient(self) -> Flat:
        return self.flat_sum(self.gradients)

    def flat_sum(self, terms: Sequence[Term]) -> Flat:
        """Of functions that return vectors, laid out as `x` is. It is NaN where one fails."""
        densities = [term.density for term in terms]
        if is_jitted(self.flat.function) and not obstacle(densities):
            return compiled(sum_source(self, terms), densities, is_vector=True)
        parts = [(e, f.on_vector(self.layout), self.slots_of(f)) for e, f in terms if e]
        derive = self._deriving()

        def function(x: Array, unit: int, notes: Array, _: Array) -> Array:
            total = np.zeros(len(x))
            try:
                if derive:
                    derive(x)
                for exponent, part, slots in parts:
                    vectors.add_at(total, slots, float(exponent), np.ravel(part(x, unit)))
                if not np.isnan(total.sum()):
                    return total
            except (ArithmeticError, ValueError):
                pass
            vectors.note(x, unit, notes)
            return np.full(len(x), np.nan)

        return Flat(function, vectors.no_notes(self.layout.size), np.array([self.layout.size]))

    def _deriving(self) -> Callable[[Array], None] | None:
        parts = [(self.layout.slots[k], f.on_vector(self.layout)) for k, f in self.derived.items()]
        return partial(_derive, parts) if parts else None


def _kth(k: int, x: Array, unit: int, functions: Sequence[Callable[..., float]]) -> float:
    return functions[k](x, unit)


def _derive(parts: Sequence[tuple[range, Callable[..., Any]]], x: Array) -> None:
    for slots, function in parts:
        x[slots.start : slots.stop] = np.ravel(function(x, ALL_UNITS))


@compilable
def _over_rows(flat: Flat, rows: Array, units: Array, out: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(units)):
            out[row, column] = call(flat, rows[row], units[column])

"""Evaluate a product of densities: compiled if they all are, and otherwise as plain Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numba.extending import is_jitted

from melding import vectors
from melding.arrays import Array, Values, count_of
from melding.model.density import Constant, Density, Term, not_a_number
from melding.model.supports import Layout, support_of
from melding.vectors import ALL_UNITS, Flat, call, compilable

from .adapters import NumbaWriter, Writer
from .compiler import flat_from, run


@dataclass
class Evaluator:
    """Where it is NaN or its arithmetic fails, it is zero, and it notes where."""

    layout: Layout
    terms: Sequence[Term]
    unit_terms: Sequence[Term] = ()  # What stands for `terms` when one unit's links change.
    derived: Mapping[str, Density] = field(default_factory=dict)  # Written into `x` first.
    gradients: Sequence[Term] = ()  # Those of `terms`, if the kernel will use them.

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
                if units and density.unsummed:
                    unsummed = density.unsummed(draws[density.variables[0]])
                    values = np.reshape(unsummed, (count, units, -1)).sum(axis=2)
                else:
                    values = density.vectorised(**density.keywords(draws, axes=1))[:, None]
            except (ArithmeticError, ValueError):
                values = np.full((count, 1), np.nan)
            for row in np.flatnonzero(~(values < np.inf).all(axis=1)):
                raise not_a_number([density], {name: v[row] for name, v in draws.items()})
            return values
        layout = Layout({name: support_of(draws[name]) for name in density.variables})
        terms = [Term(1, density)]
        alone = cls(layout, terms, terms if density.per_unit else ())
        values = alone.over(layout.pack(draws, count), range(units) if units else [ALL_UNITS])
        for _, x in alone.failures():
            raise not_a_number([density], alone.point(x))
        return values

    @cached_property
    def flat(self) -> Flat:
        writer = self._writer(())
        source = writer.target(self.log_product, self.terms, self.unit_terms)
        return flat_from(writer, source, self._densities(()))

    @cached_property
    def flat_gradient(self) -> Flat:
        return self.flat_sum(self.gradients)

    def flat_sum(self, terms: Sequence[Term]) -> Flat:
        """Of functions that return vectors, laid out as `x` is. It is NaN where one fails."""
        writer = self._writer(terms)
        return flat_from(writer, writer.sum(terms), [t.density for t in terms], is_vector=True)

    @property
    def why_plain(self) -> str:
        """If the submodel's own density is compiled, what must still be called through Python."""
        own = self.terms[0].density
        is_compiled = is_jitted(own.function) and own.arguments
        return _obstacle(self._densities(self.gradients)) if is_compiled else ""

    def _writer(self, others: Sequence[Term]) -> Writer:
        kind = Writer if _obstacle(self._densities(others)) else NumbaWriter
        return kind(self.layout, self.derived)

    def _densities(self, others: Sequence[Term]) -> list[Density]:
        own = [term.density for term in (*self.terms, *self.unit_terms)]
        return [*own, *self.derived.values(), *(term.density for term in others)]


def _obstacle(densities: Sequence[Density]) -> str:
    """Why compiled code cannot call them all. Empty if it can."""
    for density in densities:
        if not is_jitted(density.function):
            return f"{density.label} is plain Python"
        for name, argument in density.arguments.items():
            if isinstance(argument, Constant) and not _is_numeric(argument.value):
                return f"'{name}', for {density.label}, is not a number or a plain array of them"
    return ""


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.dtype.kind in "fiub" and not np.ma.isMaskedArray(value)
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


@compilable
def _over_rows(flat: Flat, rows: Array, units: Array, out: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(units)):
            out[row, column] = call(flat, rows[row], units[column])

"""The density that a sampler aims at, as a function of one flat vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.errors import listed
from melding.model.density import Density, Term
from melding.model.supports import Layout
from melding.runtime.stale import Rebuild, is_stale, recompiled, unchanged, uncompiled

from . import compiled
from .compiled import WHOLE, call, loop


@dataclass
class Target:
    layout: Layout
    whole: Sequence[Term]
    by_unit: Sequence[Term] = ()  # What stands for `whole` when only one unit's links change.
    gradient: Sequence[Term] = ()
    derived: Mapping[str, Density] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.flat = compiled.flatten(self.layout, self.whole, self.by_unit, self.derived)

    @cached_property
    def flat_gradient(self) -> compiled.Flat:
        return compiled.flatten_gradient(self.layout, self.gradient, self.layout.size, self.flat)

    @property
    def densities(self) -> list[Density]:
        return [*self.derived.values(), *(term.density for term in (*self.whole, *self.by_unit))]

    def __call__(self, x: Array, unit: int = WHOLE) -> float:
        with np.errstate(all="ignore"):
            return call(self.flat, x, unit)

    def over(self, rows: Array, units: Sequence[int] = (WHOLE,)) -> Array:
        """Its value for each row and unit."""
        out = np.empty((len(rows), len(units)))
        compiled.run(_over_rows, [self.flat], np.ascontiguousarray(rows), np.array(units), out)
        return out

    def point(self, x: Array) -> dict[str, Any]:
        """The variables in `x`, by name."""
        return {name: rows[0] for name, rows in self.layout.unpack(x[None]).items()}

    def failures(self) -> list[tuple[int, Array]]:
        """The last few units and points at which it was not a number, since last asked."""
        return compiled.take_notes(self.flat.reals, self.layout.size)

    def submodel_alone(self) -> "Target":
        """With every term but the first switched off. That needs no new compilation."""

        def first(terms: Sequence[Term]) -> list[Term]:
            return [Term(float(i == 0), term.density) for i, term in enumerate(terms)]

        return replace(self, whole=first(self.whole), by_unit=first(self.by_unit))

    def rebuilt(self, rebuild: Rebuild) -> "Target":
        def each(terms: Sequence[Term]) -> list[Term]:
            return [Term(term.exponent, term.density.rebuilt(rebuild)) for term in terms]

        derived = {name: function.rebuilt(rebuild) for name, function in self.derived.items()}
        parts = each(self.whole), each(self.by_unit), each(self.gradient)
        return Target(self.layout, *parts, derived)

    def current(self, rows: Array) -> "Target":
        """Itself, or a fresh compilation if its compiled code is out of date at these points."""
        if all(d.rebuilt(uncompiled) is d for d in self.densities):
            return self

        def trial(rebuild: Rebuild) -> list[float]:
            target = self if rebuild is unchanged else self.rebuilt(rebuild)
            units = (WHOLE, 0) if self.by_unit else (WHOLE,)
            return [target(x.copy(), unit) for x in rows for unit in units]

        if not is_stale(trial, listed(dict.fromkeys(d.label for d in self.densities))):
            return self
        compiled.forget(self.flat.function)
        for density in self.densities:  # This warns if the fault was not in our cache.
            density.thawed([self.point(x) for x in rows])
        return self.rebuilt(recompiled)


@loop
def _over_rows(flat: Any, rows: Array, units: Array, out: Array) -> None:
    for row in range(len(rows)):
        for column in range(len(units)):
            out[row, column] = call(flat, rows[row], units[column])

"""Densities raised to powers, as functions of one flat vector `x`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from melding.arrays import Array
from melding.model.density import Density, Term
from melding.model.supports import Layout
from melding.vectors import ALL_UNITS


@dataclass
class Product:
    layout: Layout
    terms: Sequence[Term]
    unit_terms: Sequence[Term] = ()  # What stands for `terms` when one unit's links change.
    derived: Mapping[str, Density] = field(default_factory=dict)  # Written into `x` first.
    gradients: Sequence[Term] = ()  # Those of `terms`, if the kernel will use them.

    def calls(self) -> tuple[list[tuple[Term, int]], int]:
        """Every call of a density, with its unit, and how many of them serve for all units."""
        calls = []
        for term in self.terms:
            units = [ALL_UNITS]
            if term.density.per_unit:
                units = list(range(self.layout.supports[term.density.variables[0]].shape[0]))
            calls += [(term, unit) for unit in units]
        return [*calls, *((term, ALL_UNITS) for term in self.unit_terms)], len(calls)

    def slots_of(self, function: Density) -> Array:
        """Where each element that a function `returns` belongs in `x`, or -1."""
        parts = [self.layout.slots.get(k, [-1] * size) for k, size in function.returns.items()]
        return np.array([slot for part in parts for slot in part], np.int64)

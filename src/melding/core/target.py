"""The density that one stage samples.

Split the pooled prior into factors p_pool,m, one for each submodel (equation 27), and write

    g_m = p_pool,m(phi_m) * p_m(phi_m, psi_m, Y_m) / p_m(phi_m).

The meld is the product of the g_m. A stage evaluates only its own g_m: that is the whole target in
stage one (equations 28 and 29), and all that is left in the acceptance ratio later (33 to 35).
We hold it as a list of *terms*, each a density raised to a power. The plan supplies those for
p_pool,m / p_m, and the submodel supplies p_m(phi_m, psi_m, Y_m).

The sampling loop sees every variable in one flat vector, `x`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from melding.arrays import Array, Values, count_of

from . import vectors
from .density import Density, Term, not_a_number
from .part import Conditional
from .supports import Layout, support_of
from .vectors import compilable

ALL_UNITS = -1  # In place of one unit's number.


class Stored(NamedTuple):
    """A *side* of a merge: the draws of its links from the finished stage beside it."""

    name: str
    values: Values
    units: int | None = None  # If units are independent in the draws, how many there are.

    @property
    def size(self) -> int:
        return count_of(self.values)


def form_target(
    model: Conditional, pool_terms: Sequence[Term], stored: Mapping[str, Stored]
) -> "Target":
    """g_m: the submodel's density, times the `pool_terms` that the plan gave to its stage.

    Every term goes to exactly one of two places. One that involves a single side's stored draws
    and nothing else is computed once for each draw, as its importance weight. The rest are
    computed in the loop. An acceptance ratio needs both.
    """
    weights: dict[str, list[Term]] = {key: [] for key in stored}
    terms = list(model.terms)
    for term in pool_terms:
        sides = [key for key, side in stored.items() if _involves_only(term.density, side)]
        if sides:
            weights[sides[0]].append(term)
        else:
            terms.append(term)

    # `x` holds the parameters that this stage samples, then derived variables, then stored ones.
    given = {name: draws for side in stored.values() for name, draws in side.values.items()}
    unknown = {name: s for name, s in model.parameters.items() if name not in given}
    derived = {name: function for name, function in model.derived.items() if name in unknown}
    own = {name: support for name, support in unknown.items() if name not in derived}
    read = set(model.parameters).union(*(term.density.variables for term in terms))
    links = {k: model.parameters.get(k) or support_of(given[k]) for k in given if k in read}

    unit_terms = []
    if any(side.units for side in stored.values()):
        # Changing one unit's links changes only the factors that involve them (Appendix K).
        unit_terms = [Term(1, model.unit_density or terms[0].density), *terms[1:]]
        if all(side.units or side.size == 1 for side in stored.values()):
            # Only the kernel uses `terms` now, and to it the others are constants.
            terms[1:] = [t for t in terms[1:] if unknown.keys() & set(t.density.variables)]
    return Target(Layout(own | unknown | links), terms, unit_terms, derived, Layout(own), weights)


def _involves_only(density: Density, side: Stored) -> bool:
    """With units, a weight must also be known for each unit by itself."""
    return set(density.variables) <= set(side.values) and (density.per_unit or not side.units)


@vectors.forwarding
def log_target(
    log_density: Callable[..., float],
    exponents: Array | Sequence[float],
    first: int,
    last: int,
    x: Array,
    unit: int,
    data: Any,
) -> float:
    """log g_m = the sum over terms k of exponent_k * log density_k(x).

    A density of zero makes the product zero, even if it is being divided out.
    """
    total = 0.0
    for k in range(first, last):
        exponent = exponents[k]
        if exponent != 0:
            value = log_density(k, x, unit, data)
            if not math.isfinite(value):
                return value if value < 0 else np.nan
            total += exponent * value
    return total


def log_target_at_draws(terms: Sequence[Term], draws: Values, units: int | None = None) -> Array:
    """`log_target` for many draws at once. With `units`, there is a column for each."""
    total = np.zeros((count_of(draws), units or 1))
    for exponent, density in terms:
        alive = (total > -np.inf).any(axis=1)
        if alive.any():
            living = draws if alive.all() else {name: v[alive] for name, v in draws.items()}
            values = _log_densities(density, living, units)
            with np.errstate(invalid="ignore"):
                total[alive] += np.where(values == -np.inf, -np.inf, exponent * values)
    return total if units else total[:, 0]


# The rest of this file only arranges for `log_target` to be called on the flat vector.


class Flat(NamedTuple):
    """A `function(x, unit, reals, ints)`, and the numbers that it reads.

    For a plain Python one, `ints` holds only the length of `x`.
    """

    function: Callable[..., Any]
    reals: Array
    ints: Array


@vectors.forwarding
def call(flat: Flat, x: Array, unit: int) -> Any:
    return flat[0](x, unit, flat[1], flat[2])


class Compiler(Protocol):
    """What makes the same code faster. A target that it declines runs as plain Python."""

    def target(self, target: "Target") -> Flat | None: ...
    def gradient(self, target: "Target") -> Flat | None: ...
    def run(self, function: Any, flats: Sequence[Flat], arguments: Sequence[Any]) -> None: ...


compilers: list[Compiler] = []  # The library puts its one here. The core needs none.


def run(function: Callable[..., None], flats: Sequence[Flat], *arguments: Any) -> None:
    """Call `function(*flats, *arguments)`, compiled if it can be."""
    with np.errstate(all="ignore"):  # Proposals overflow at times.
        for compiler in compilers:
            return compiler.run(function, flats, arguments)
        return function(*flats, *arguments)


@dataclass
class Target:
    """A product of terms. Where it is NaN or its arithmetic fails, it is zero and notes where."""

    layout: Layout
    terms: Sequence[Term]
    unit_terms: Sequence[Term] = ()  # What stands for `terms` when one unit's links change.
    derived: Mapping[str, Density] = field(default_factory=dict)  # Written into `x` first.
    own: Layout = field(default_factory=lambda: Layout({}))  # The start of `layout`.
    weights: Mapping[str, Sequence[Term]] = field(default_factory=dict)
    gradients: Sequence[Term] = ()  # What the kernel needs: these, or a program's own update.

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

    def calls(self) -> tuple[list[tuple[Term, int]], int]:
        """Every call of a density, with its unit, and how many of them serve for all units."""
        calls = []
        for term in self.terms:
            units = [ALL_UNITS]
            if term.density.per_unit:
                units = list(range(self.layout.supports[term.density.variables[0]].shape[0]))
            calls += [(term, unit) for unit in units]
        return [*calls, *((term, ALL_UNITS) for term in self.unit_terms)], len(calls)

    def slots_of(self, gradient: Density) -> Array:
        """Where each element of a gradient belongs in `x`, or -1."""
        parts = [self.layout.slots.get(k, [-1] * size) for k, size in gradient.returns.items()]
        return np.array([slot for part in parts for slot in part], np.int64)

    @cached_property
    def flat(self) -> Flat:
        for compiler in compilers:
            compiled = compiler.target(self)
            if compiled:
                return compiled
        calls, count = self.calls()
        exponents = [float(term.exponent) for term, _ in calls]
        functions = [term.density.on_vector(self.layout, unit) for term, unit in calls]
        derive = self._deriving()

        def function(x: Array, unit: int, notes: Array, _: Array) -> float:
            try:
                if derive:
                    derive(x)
                first, last = (0, count) if unit < 0 else (count, len(calls))
                total = log_target(_kth, exponents, first, last, x, unit, functions)
                if total < np.inf:
                    return total
            except (ArithmeticError, ValueError):
                pass
            vectors.note(x, unit, notes)
            return -np.inf

        return Flat(function, vectors.no_notes(self.layout.size), np.array([self.layout.size]))

    @cached_property
    def flat_gradient(self) -> Flat:
        """The sum of `gradients`, laid out as `x` is. It is NaN where one of them fails."""
        for compiler in compilers:
            compiled = compiler.gradient(self)
            if compiled:
                return compiled
        parts = [(e, g.on_vector(self.layout), self.slots_of(g)) for e, g in self.gradients if e]
        derive = self._deriving()

        def function(x: Array, unit: int, notes: Array, _: Array) -> Array:
            total = np.zeros(len(x))
            try:
                if derive:
                    derive(x)
                for exponent, gradient, slots in parts:
                    vectors.add_at(total, slots, float(exponent), np.ravel(gradient(x, unit)))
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


def _log_densities(density: Density, draws: Values, units: int | None) -> Array:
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
    target = Target(layout, terms, terms if density.per_unit else ())
    values = target.over(layout.pack(draws, count), range(units) if units else [ALL_UNITS])
    for _, x in target.failures():
        raise not_a_number([density], target.point(x))
    return values

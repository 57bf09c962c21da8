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
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array, Values, count_of
from melding.model.density import Density, Term
from melding.model.part import Conditional
from melding.model.supports import Layout, support_of
from melding.runtime.evaluator import Evaluator


class Stored(NamedTuple):
    """The draws that one side of a merge holds of its links."""

    name: str  # The neighbour's.
    values: Values
    units: int | None = None  # If units are independent in the draws, how many there are.

    @property
    def size(self) -> int:
        return count_of(self.values)


def values_of(stored: Sequence[Stored]) -> Values:
    return {name: draws for side in stored for name, draws in side.values.items()}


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


@dataclass
class Target(Evaluator):
    """g_m. To call it is to call `log_target` on its `terms`, compiled if that can be done.

    To call it for one unit is to do the same on its `unit_terms`. Neither includes the `weights`.
    """

    own: Layout = field(default_factory=lambda: Layout({}))  # psi_m, at the start of `x`.
    weights: Mapping[str, Sequence[Term]] = field(default_factory=dict)  # By side.

    log_product = staticmethod(log_target)


def form_target(model: Conditional, pool_terms: Sequence[Term], stored: Sequence[Stored]) -> Target:
    """g_m: the submodel's density, times the `pool_terms` that the plan gave to its stage.

    Every term goes to exactly one of two places. One that involves a single side's stored draws
    and nothing else is computed once for each draw, as its *weight*. The rest are computed in the
    loop. An acceptance ratio needs both.
    """
    weights: dict[str, list[Term]] = {side.name: [] for side in stored}
    terms = list(model.terms)
    for term in pool_terms:
        sides = [side for side in stored if _involves_only(term.density, side)]
        if sides:
            weights[sides[0].name].append(term)
        else:
            terms.append(term)

    # `x` holds the parameters that this stage samples, then derived variables, then stored ones.
    given = values_of(stored)
    unknown = {name: s for name, s in model.parameters.items() if name not in given}
    derived = {name: function for name, function in model.derived.items() if name in unknown}
    own = {name: support for name, support in unknown.items() if name not in derived}
    read = set(model.parameters).union(*(term.density.variables for term in terms))
    links = {k: model.parameters.get(k) or support_of(given[k]) for k in given if k in read}

    unit_terms = []
    if any(side.units for side in stored):
        # Changing one unit's links changes only the factors that involve them (Appendix K).
        unit_terms = [Term(1, model.unit_density or terms[0].density), *terms[1:]]
        if all(side.units or side.size == 1 for side in stored):
            # Only the kernel uses `terms` now, and to it the others are constants.
            terms[1:] = [t for t in terms[1:] if unknown.keys() & set(t.density.variables)]
    layout = Layout(own | unknown | links)
    return Target(layout, terms, unit_terms, derived, own=Layout(own), weights=weights)


def _involves_only(density: Density, side: Stored) -> bool:
    """With units, a weight must also be known for each unit by itself."""
    if not set(density.variables) <= set(side.values):
        return False
    return not side.units or density.splits_by_unit(side.values)


def log_target_at_draws(terms: Sequence[Term], draws: Values, units: int | None = None) -> Array:
    """`log_target` for many draws at once. With `units`, there is a column for each."""
    total = np.zeros((count_of(draws), units or 1))
    for exponent, density in terms:
        alive = (total > -np.inf).any(axis=1)
        if alive.any():
            living = draws if alive.all() else {name: v[alive] for name, v in draws.items()}
            values = Target.log_densities(density, living, units)
            with np.errstate(invalid="ignore"):
                total[alive] += np.where(values == -np.inf, -np.inf, exponent * values)
    return total if units else total[:, 0]

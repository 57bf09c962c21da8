"""Densities at many draws at once, outside the sampling loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError
from melding.model.density import Density, Term
from melding.model.supports import Layout, support_of

from .compiled import WHOLE, call, flatten, loop, run


@loop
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

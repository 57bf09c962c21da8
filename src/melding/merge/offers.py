"""A neighbour's stored draws as the inner loop reads them, and the offers made from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError, listed
from melding.model.density import Term
from melding.model.supports import Layout, holds

from .evaluate import evaluate
from .records import Stored


class Route(NamedTuple):
    """How the merging submodel's own parameters travel with an offer; see `travel.py`."""

    steps: int = 0  # With none, they stay where they are.
    repeats: int = 1  # Offers in each sweep.
    offsets: Array = np.zeros((0, 0))  # (draw, parameter): the shift. If it is empty, none.
    phases: Array = np.zeros(0)  # For each element, where it rounds up. NaN if it is continuous.
    tally: Array = np.zeros(3)  # Offers made, and the sums of their chances and their losses.
    first_drag: int = 0  # Its first row of the kernel's random numbers.

    @property
    def drags(self) -> int:
        """Moves of the kernel in each sweep."""
        return self.repeats * max(0, self.steps - 1)

    @property
    def name(self) -> str:
        moves = ["shift"] * bool(self.offsets.size) + ["drag"] * (self.steps > 1)
        return " and ".join(moves) or "plain"


class Side(NamedTuple):
    """Without independent units, the whole draw is one unit."""

    # (unit, draw, element). The last element is a log weight: the factors that involve this side
    # alone. It sits beside the values so that a proposal reads one place in memory.
    draws: Array
    slots: Array  # (unit, element): where the elements stand in `x`.
    by_unit: bool
    current: Array  # (unit,): the draws now in use.
    accepted: Array  # (unit,)
    # (unit, entry): offers are picked evenly from these draws. If it is empty, from all.
    menu: Array = np.zeros((0, 0), np.int32)
    offers: Array = np.zeros((0, 0), np.int64)  # (sweep, unit), for a block of sweeps.
    log_uniforms: Array = np.zeros((0, 0))  # (sweep, unit), to accept the offers by.
    route: Route = Route()


def no_side() -> Side:
    none = np.zeros(0, np.int64)
    return Side(np.zeros((0, 1, 1)), none.reshape(0, 0), False, none, none)


def weighs(term: Term, stored: Stored) -> bool:
    """Whether a term involves this side alone, and so is a weight that is computed once."""
    alone = set(term.density.variables) <= set(stored.values)
    return alone and (term.density.per_unit or not stored.units)


def lay_out(
    stored: Stored, owner: str, layout: Layout, terms: Sequence[Term], rng: np.random.Generator
) -> Side:
    """The draws of `stored` for the merge at `owner`, weighted by the `terms` that weigh them."""
    units, count = stored.units or 1, stored.size
    names = [name for name in stored.values if name in layout.slots]
    log_weights = np.zeros((count, units))
    for name in names:
        found, support = stored.values[name].shape[1:], layout.supports[name]
        if found != support.shape:
            raise MeldingError(
                f"the link '{name}' has shape {found} in '{stored.name}' "
                f"but {support.shape} in '{owner}'"
            )
        inside = holds(support, stored.values[name])
        log_weights[~inside.reshape(count, units, -1).all(axis=2)] = -np.inf
    for term in terms:
        if weighs(term, stored):
            value = evaluate(term.density, stored.values, bool(stored.units))
            log_weights += term.power_of(value).reshape(count, units)
    possible = (log_weights > -np.inf).T
    if not possible.any(axis=1).all():
        raise MeldingError(
            f"no stored draw of {listed(names)} from '{stored.name}' is possible under "
            f"'{owner}' and the pooled prior. Check the bounds, whether the link is an Integer, "
            "and the prior marginals. If both have densities, reversing the chain may serve."
        )
    columns = [stored.values[name].reshape(count, units, -1).swapaxes(0, 1) for name in names]
    slots = np.concatenate([np.reshape(layout.slots[name], (units, -1)) for name in names], axis=1)
    draws = np.empty((units, count, slots.shape[1] + 1))
    np.concatenate([*columns, log_weights.T[..., None]], axis=2, out=draws)
    current = np.array([rng.choice(np.flatnonzero(row)) for row in possible], np.int64)
    return Side(draws, slots.astype(np.int64), bool(stored.units), current, np.zeros_like(current))


def with_offers(side: Side, sweeps: int, rng: np.random.Generator) -> Side:
    units, entries = side.menu.shape if side.menu.size else side.draws.shape[:2]
    offers = rng.integers(entries, size=(sweeps, units * side.route.repeats))
    if side.menu.size:
        offers = side.menu.take(offers + entries * np.arange(units)).astype(np.int64)
    return side._replace(offers=offers, log_uniforms=-rng.standard_exponential(offers.shape))


def favouring(side: Side, log_weights: Array) -> Side:
    """Offer draws evenly half of the time, and otherwise in proportion to these weights.

    A draw that is rare among those stored, yet likely in the meld, would otherwise be slow to
    reach and slow to leave. Its own weight is divided by the times that it is on the menu, so
    the merge stays exact however poor `log_weights` may be.
    """
    units, count = log_weights.shape
    menu = np.empty((units, 2 * count), np.int32)
    for unit, logs in enumerate(np.maximum(log_weights, -1e300)):
        totals = np.cumsum(np.exp(logs - logs.max()))
        repeats = 1 + np.diff(np.rint(totals * (count / totals[-1])).astype(int), prepend=0)
        menu[unit] = np.repeat(np.arange(count), repeats)
        side.draws[unit, :, -1] -= np.log(repeats)
    return side._replace(menu=menu)


def log_favour(side: Side, draws: Array) -> Array | float:
    """For each unit and each of `draws`, what `favouring` took from its log weight."""
    if not side.menu.size:
        return 0.0
    edges = np.array([draws, draws + 1], side.menu.dtype)
    ends = np.array([np.searchsorted(row, edges) for row in side.menu])
    return np.log(ends[:, 1] - ends[:, 0])

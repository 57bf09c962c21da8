"""Stored draws, laid out to be proposed.

A *block* is a part of the stored draws that has an index of its own. A side is one block, unless
it has independent units, and then each unit is one (Appendix K). The sampling loop knows only of
blocks, so it serves any number of sides.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError, listed
from melding.model.supports import holds
from melding.vectors import ALL_UNITS

from .target import Stored, Target, log_target_at_draws


class Blocks(NamedTuple):
    """One side's blocks."""

    draws: Array  # (block, draw, element)
    log_weights: Array  # (block, draw): the terms of log g_m that involve this block alone.
    slots: Array  # (block, element): where the elements stand in `x`.
    by_unit: bool
    current: Array  # (block,): the index now in use.
    accepted: Array  # (block,): a count.


def lay_out(stored: Stored, target: Target, owner: str, rng: np.random.Generator) -> Blocks:
    """A side of the merge at `owner`, with its weights, at a random possible draw."""
    blocks, count, layout = stored.units or 1, stored.size, target.layout
    names = [name for name in stored.values if name in layout.slots]
    inside = np.ones((count, blocks), bool)
    for name in names:
        support = layout.supports[name]
        inside &= holds(support, stored.values[name]).reshape(count, blocks, -1).all(axis=2)
    log_weights = log_target_at_draws(target.weights[stored.name], stored.values, stored.units)
    log_weights = np.where(inside, log_weights.reshape(count, blocks), -np.inf).T.copy()
    possible = log_weights > -np.inf
    if not possible.any(axis=1).all():
        raise MeldingError(
            f"no stored draw of {listed(names)} from '{stored.name}' is possible under "
            f"'{owner}' and the pooled prior. Check the bounds, whether the link is an Integer, "
            "and the prior marginals. If both have densities, reversing the chain may serve."
        )
    slots = np.hstack([np.reshape(layout.slots[name], (blocks, -1)) for name in names])
    columns = [stored.values[name].reshape(count, blocks, -1).swapaxes(0, 1) for name in names]
    draws = np.concatenate(columns, axis=2, out=np.empty((blocks, count, slots.shape[1])))
    current = np.array([rng.choice(np.flatnonzero(row)) for row in possible], np.int64)
    return Blocks(draws, log_weights, slots, bool(stored.units), current, np.zeros_like(current))


class Proposals(NamedTuple):
    """One side's part in a batch of sweeps. Each array is (sweep, block)."""

    indices: Array  # The stored draw to propose, n*.
    log_uniforms: Array  # What to accept it by.
    chosen: Array  # Receives the index that is in use after the sweep.


class Batch(NamedTuple):
    """What the loop reads: all blocks end to end, and the draws that will be proposed for them."""

    order: Array  # The blocks as a sweep visits them: unit by unit, and then the whole sides.
    units: Array  # (block,): its unit's number, or ALL_UNITS for a whole side.
    edges: Array  # Block b has the elements from edges[b] up to edges[b + 1].
    slots: Array  # (element,): where it stands in `x`.
    current: Array  # (block,): the index now in use.
    current_log_weights: Array  # (block,)
    accepted: Array  # (block,): a count.
    proposed: Array  # (sweep, block): the index to propose.
    proposed_values: Array  # (sweep, element)
    proposed_log_weights: Array  # (sweep, block)
    log_uniforms: Array  # (sweep, block)
    chosen: Array  # (sweep, block)


@contextmanager
def end_to_end(
    all_sides: Mapping[str, Blocks], proposed: Mapping[str, Proposals], sweeps: int
) -> Iterator[Batch]:
    """Join the `proposed` sides into a batch for the loop. Afterwards, tell each its result."""
    # A plug-in has no other draw to move to.
    pairs = [(all_sides[k], proposed[k]) for k in proposed if all_sides[k].draws.shape[1] > 1]
    sides = [side for side, _ in pairs]
    counts = [len(side.current) for side in sides]

    def joined(arrays: list[Any], kind: type, *rows: int) -> Array:
        return np.concatenate([np.empty((*rows, 0), kind), *arrays], axis=-1)

    units = joined([np.arange(len(s.current)) if s.by_unit else [ALL_UNITS] for s in sides], int)
    batch = Batch(
        order=np.lexsort([units, units == ALL_UNITS]),
        units=units,
        edges=np.append(0, np.repeat([s.slots.shape[1] for s in sides], counts)).cumsum(dtype=int),
        slots=joined([s.slots.ravel() for s in sides], int),
        current=joined([s.current for s in sides], int),
        current_log_weights=joined([_fetch(s.log_weights, s.current) for s in sides], float),
        accepted=np.zeros_like(units),
        proposed=joined([p.indices for _, p in pairs], int, sweeps),
        proposed_values=joined([_fetch(s.draws, p.indices) for s, p in pairs], float, sweeps),
        proposed_log_weights=joined(
            [_fetch(s.log_weights, p.indices) for s, p in pairs], float, sweeps
        ),
        log_uniforms=joined([p.log_uniforms for _, p in pairs], float, sweeps),
        chosen=np.empty((sweeps, len(units)), np.int32),
    )
    yield batch
    for (side, proposals), count, end in zip(pairs, counts, np.cumsum(counts), strict=True):
        side.current[:] = batch.current[end - count : end]
        side.accepted[:] += batch.accepted[end - count : end]
        proposals.chosen[:] = batch.chosen[:, end - count : end]


def _fetch(by_block: Array, indices: Array) -> Array:
    """by_block[b, indices[..., b]] for each block b, end to end. This outruns one at a time."""
    blocks, stored = by_block.shape[:2]
    rows = by_block.reshape(blocks * stored, -1).take(indices + stored * np.arange(blocks), axis=0)
    return rows.reshape(*indices.shape[:-1], -1)

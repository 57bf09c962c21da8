"""Redo a depleted merge with a fitted density in place of the stored draws that ran out."""

from contextlib import suppress

import numpy as np

from melding.arrays import Values, columns_of
from melding.errors import MeldingError, collecting
from melding.model.fitted import discrete_columns
from melding.model.supports import Integer
from melding.runtime.workers import Workers

from .fit_checks import fault_of
from .fitted import names_read
from .merge_stats import cover_of
from .plan import Node
from .schedule import Schedule

FEWEST_STORED = 400
MOST_LOST = 0.05  # Of the first merge's draws, that may lie outside the second's range.
SCOUTED = ("far-mode", "missed-mode")  # What the first merge found, and the second cannot see.


def rescue(schedule: Schedule, workers: Workers, node: Node) -> None:
    """The first merge stands, with its warning, unless the fitted density suits the draws."""
    chains, before = range(schedule.chains), node.fitted
    if not (sides := [s for s in node.children if s not in before and _needs(schedule, node, s)]):
        return
    first = {(node, chain): schedule.stages[node, chain] for chain in chains}
    visited = [schedule.collect(node, chain, node.held(schedule.chain)) for chain in chains]
    node.fitted = (*before, *sides)
    with suppress(MeldingError), collecting():
        schedule.run_again(node, workers, visited)
        faults = [fault for side in sides if (fault := fault_of(schedule, node, side))]
        if all(f.only_unseen for f in faults) and (faults or _covers(schedule, node, visited)):
            for key, stage in first.items():
                second = schedule.stages[key]
                second.seconds += stage.seconds
                second.compile_seconds += stage.compile_seconds
                second.concerns += [c for c in stage.concerns if c.kind in SCOUTED]
                for side in sides:  # The summary then shows why it was redone.
                    second.sides[side].weights = stage.sides[side].weights
            return
    node.fitted = before
    schedule.stages |= first


def _needs(schedule: Schedule, node: Node, side: str) -> bool:
    child, usages = node.children[side], schedule.stages[node, 0].sides
    if node.neighbour(schedule.chain, side).units or any(u.moved for u in usages.values()):
        return False
    cover = usages[side].stored > 1 and cover_of(schedule, node, side)
    if not (cover and cover.is_depleted and cover.stored >= FEWEST_STORED):
        return False
    values = schedule.collect(child, 0)
    read = {name: values[name] for name in names_read(schedule.chain, node, side, values)}
    supports = schedule.chain.supports(list(read), read).values()
    return not (any(isinstance(s, Integer) for s in supports) or discrete_columns(read).any())


def _covers(schedule: Schedule, node: Node, visited: list[Values]) -> bool:
    """Offers by index jump between modes, and the kernel that takes their place may not."""
    names = list(visited[0])
    now = [schedule.collect(node, chain, names) for chain in range(schedule.chains)]
    old, new = (
        np.concatenate([columns_of({k: draws[k] for k in names}) for draws in part])
        for part in (visited, now)
    )
    stored = {
        k: v for child in node.children.values() for k, v in schedule.collect(child, 0).items()
    }
    reach = 3 * new.std(axis=0) + columns_of({k: stored[k] for k in names}).std(axis=0) / 4
    lost = (old < new.min(axis=0) - reach) | (old > new.max(axis=0) + reach)
    return bool(lost.any(axis=1).mean() < MOST_LOST)

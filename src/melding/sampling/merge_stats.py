"""How well each merge went, and the warnings that follow from that."""

import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from melding.arrays import Array
from melding.errors import warn
from melding.model.supports import Integer

from . import advice
from .fit import MERGE_COLUMNS
from .plan import Node
from .schedule import Schedule
from .worth import marks, worth

FEWEST_EFFECTIVE, WORST_PARETO_K = 100, 0.7


def merge_table(schedule: Schedule) -> pd.DataFrame:
    """One row for each side of each merge. With units, the row describes the worst unit."""
    rows = []
    inherited: dict[Node, float] = defaultdict(float)  # Squared error, in posterior variances.
    for node in sorted(schedule.root.walk(), key=lambda node: (node.height, node.position)):
        for side, usage in schedule.stages[node, 0].sides.items():
            if usage.stored > 1:
                rows.append(row := _describe(schedule, node, side, inherited[node.children[side]]))
                inherited[node] = max(inherited[node], 1 / row["effective"])
    return pd.DataFrame(rows, columns=list(MERGE_COLUMNS)).astype(MERGE_COLUMNS)


class Cover(NamedTuple):
    """How well one side's stored draws covered the meld."""

    draws: list[Array]  # Of the link, for each chain: (draw, unit, element).
    stored: int
    rows_used: int
    distinct: int
    shares: Array  # For each unit, the weights' ESS as a share of the draws.
    pareto_k: float

    @property
    def weight_ess(self) -> float:
        return self.stored * self.shares.min()

    @property
    def is_depleted(self) -> bool:
        heavy = self.pareto_k > WORST_PARETO_K and self.weight_ess < self.stored / 10
        return heavy or min(self.rows_used, self.weight_ess) < FEWEST_EFFECTIVE <= self.stored


def cover_of(schedule: Schedule, node: Node, side: str) -> Cover:
    chains, child = range(schedule.chains), node.children[side]
    usages = [schedule.stages[node, chain].sides[side] for chain in chains]
    link, neighbour = schedule.chain.links[node.link_to(side)], node.neighbour(schedule.chain, side)
    weights = np.concatenate([usage.weights for usage in usages], axis=1)
    shares, units = 1 / np.mean(weights**2, axis=1), len(weights)
    moved = any(usage.moved for usage in usages)
    # Too few draws to deal out are given whole to every chain, and must be counted once.
    counts = [schedule.stages[child, chain].count for chain in chains]
    dealt = chains[:1] if neighbour.count == counts[0] else chains
    draws = []
    for chain in dealt:
        values = schedule.collect(node if moved else child, chain, link)
        draws.append(np.concatenate([v.reshape(len(v), units, -1) for v in values.values()], 2))
    used = _distinct(draws, [None if moved else usage.index for usage in usages])
    return Cover(
        draws, sum(counts[: len(dealt)]), *used, shares, _pareto_k(weights[shares.argmin()])
    )


def _describe(schedule: Schedule, node: Node, side: str, inherited: float) -> dict[str, Any]:
    chains, child = range(schedule.chains), node.children[side]
    usages = [schedule.stages[node, chain].sides[side] for chain in chains]
    neighbour, cover = node.neighbour(schedule.chain, side), cover_of(schedule, node, side)
    moved, stored = any(usage.moved for usage in usages), cover.stored
    link = schedule.collect(child, 0, schedule.chain.links[node.link_to(side)])
    discrete = all(
        v.dtype.kind != "f" or isinstance(node.model.supports.get(k), Integer)
        for k, v in link.items()
    )
    found = worth(cover.draws, len(cover.shares) > 1, child.is_drawn and not moved, discrete)
    # Each unit holds a small part of the error, so their errors are averaged.
    fitted = side in node.fitted
    spread = np.mean([usage.leverage for usage in usages] if fitted else 1 / cover.shares)
    error = 1 / found.draws if moved else spread / found.draws + inherited
    # Chains that all had the same stored draws share this error, and otherwise it averages out.
    further = np.mean([usage.further_error * usage.stored / stored for usage in usages])
    row: dict[str, Any] = {
        "submodel": node.model.name,
        "neighbour": neighbour.name,
        "acceptance": np.mean([usage.acceptance for usage in usages]),
        "stored": stored,
        "distinct": cover.distinct,
        "weight_ess": cover.weight_ess,
        "pareto_k": cover.pareto_k,
        "effective": 1 / (error + further),
        "temperatures": max(schedule.stages[node, chain].temperatures for chain in chains),
        "moved": moved,
        "move": ", ".join(sorted({usage.move for usage in usages})),
        "steps": max(usage.steps for usage in usages),
    }
    subject = f"{node.model.name} {neighbour.name}"
    if cover.is_depleted and not (moved or fitted):
        warn(
            "depleted",
            subject,
            f"the merge at '{node.model.name}' is depleted: it used {cover.rows_used} of the "
            f"{stored} stored draws from '{neighbour.name}' (weight ESS {cover.weight_ess:.0f}, "
            f"Pareto k {cover.pareto_k:.2f}), so the result may be confidently wrong. "
            + advice.for_poor_cover(node, side, schedule.method),
        )
    elif row["effective"] < FEWEST_EFFECTIVE:
        cause = (
            f", as {found.cause}" if found.draws < min(stored / 2, 10 * row["effective"]) else ""
        )
        warn(
            "few-effective",
            subject,
            f"at '{node.model.name}', the {stored} draws from '{neighbour.name}' are worth only "
            f"{row['effective']:.0f} effective draws{cause}. "
            + advice.for_few_draws(node if moved else child),
        )
    return row


def _distinct(draws: list[Array], indices: list[Array | None]) -> tuple[int, int]:
    """The number of stored rows that were used, and of values among them, for the worst unit."""
    counts = []
    for unit in range(draws[0].shape[1]):
        used = []
        for chain, index in zip(draws, indices, strict=False):
            rows = (
                slice(None)
                if index is None
                else np.flatnonzero(np.bincount(index.reshape(len(index), -1)[:, unit]))
            )
            used.append(marks(chain[rows, unit]))
        counts.append((sum(map(len, used)), len(np.unique(np.concatenate(used)))))
    rows_used, distinct = np.min(counts, axis=0)
    return int(rows_used), int(distinct)


def _pareto_k(weights: Array) -> float:
    """NaN where the weights have no tail to fit, as when a link takes few values."""
    if len(np.unique(weights.round(12))) < 30 and weights.max() < max(1.5, len(weights) / 20):
        return np.nan
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))
        except ValueError:
            return np.nan

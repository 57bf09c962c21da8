"""How well each merge went, whether the chains agree, and the warnings that follow."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from melding.arrays import Array, Values
from melding.errors import listed

from .fit import MERGE_COLUMNS, elements, mixing
from .plan import Node
from .schedule import Schedule

WORST_R_HAT, FEWEST_EFFECTIVE, WORST_PARETO_K = 1.01, 100, 0.7
CHECKED_DRAWS = 1000  # For each chain. Warnings look at thinned draws, to stay quick.
CHECKED_ELEMENTS = 10


def merge_table(schedule: Schedule) -> pd.DataFrame:
    """One row for each side of each merge. With units, the row describes the worst unit."""
    rows = []
    inherited: dict[Node, float] = defaultdict(float)  # Squared error, in posterior variances.
    for node in sorted(schedule.root.walk(), key=lambda node: (node.height, node.position)):
        for side, usage in schedule.stages[node, 0].sides.items():
            if usage.stored > 1:
                row = _describe(schedule, node, side)
                error = 1 / row["effective"] + inherited[node.children[side]]
                inherited[node] = max(inherited[node], error)
                rows.append(row | {"effective": 1 / error})
    return pd.DataFrame(rows, columns=list(MERGE_COLUMNS)).astype(MERGE_COLUMNS)


def _describe(schedule: Schedule, node: Node, side: str) -> dict[str, Any]:
    chains = range(schedule.chains)
    usages = [schedule.stages[node, chain].sides[side] for chain in chains]
    link = schedule.chain.links[node.link_to(side)]
    stored = sum(usage.stored for usage in usages)
    weights = np.concatenate([usage.weights for usage in usages], axis=1)
    shares = 1 / np.mean(weights**2, axis=1)
    moved = usages[0].index is None
    if moved:
        clouds = [schedule.stages[node, chain].values[link[0]] for chain in chains]
        distinct = sum(len(np.unique(cloud, axis=0)) for cloud in clouds)
        effective = distinct / 2
    else:
        used = [_distinct(usage.index) for usage in usages if usage.index is not None]
        distinct = int(np.sum(used, axis=0).min())
        earlier = [schedule.collect(node.children[side], chain, link) for chain in chains]
        # Each unit holds a small part of the error, so their errors are averaged.
        effective = stored * _efficiency(earlier, len(shares) > 1) / np.mean(1 / shares)
    return {
        "submodel": node.model.name,
        "neighbour": node.neighbour(schedule.chain, side).name,
        "acceptance": np.mean([usage.acceptance for usage in usages]),
        "stored": stored,
        "distinct": distinct,
        "weight_ess": stored * shares.min(),
        "pareto_k": _pareto_k(weights[shares.argmin()]),
        "effective": effective,
        "temperatures": max(schedule.stages[node, chain].temperatures for chain in chains),
        "moved": moved,
    }


def _distinct(index: Array) -> Array:
    columns = index.reshape(len(index), -1).T
    return np.array([np.count_nonzero(np.bincount(column)) for column in columns])


def _efficiency(chains: list[Values], by_unit: bool) -> float:
    """Effective draws for each stored draw of a link: its worst element, or the units' mean."""
    shortest = min(len(draws) for values in chains for draws in values.values())
    if shortest < 8:
        return 1.0
    ratios = []
    for name in chains[0]:
        flat = [values[name][:shortest].reshape(shortest, -1) for values in chains]
        for column in np.unique(np.linspace(0, flat[0].shape[1] - 1, CHECKED_ELEMENTS, dtype=int)):
            draws = np.array([rows[:, column] for rows in flat], float)
            if np.ptp(draws) > 0:
                ratios.append(min(1.0, array_stats.ess(draws, method="mean") / draws.size))
    inflation = 1 / np.array(ratios or [1.0])
    return float(1 / (inflation.mean() if by_unit else inflation.max()))


def _pareto_k(weights: Array) -> float:
    """NaN where the weights have no tail to fit, as when a link takes few values."""
    if len(np.unique(weights.round(12))) < 30 and weights.max() < len(weights) / 20:
        return np.nan
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))
        except ValueError:
            return np.nan


def depletion(merges: pd.DataFrame, method: str) -> Iterator[str]:
    for row in merges[~merges.moved].itertuples():
        heavy = row.pareto_k > WORST_PARETO_K and row.weight_ess < row.stored / 10
        if heavy or min(row.distinct, row.weight_ess) < FEWEST_EFFECTIVE:
            remedy = (
                "Use method='tempered' if the submodels conflict, or raise `draws`."
                if method != "tempered"
                else f"Only draws of '{row.neighbour}' exist, so tempering cannot move them. Give "
                "its log density, or draw it again with more draws or nearer to the meld."
            )
            yield (
                f"The merge at '{row.submodel}' is depleted: it used {row.distinct} of the "
                f"{row.stored} stored draws from '{row.neighbour}' (weight ESS "
                f"{row.weight_ess:.0f}, Pareto k {row.pareto_k:.2f}), so the result may be "
                f"confidently wrong. {remedy}"
            )


def extrapolation(schedule: Schedule) -> Iterator[str]:
    """Complaints from the prior marginals that were used, about where the meld ended up."""
    chain = schedule.chain
    scopes = {scope for node in schedule.root.walk() for scope in node.powers}
    scopes |= {(j + side, (j,)) for j in schedule.mixtures for side in (0, 1)}  # type: ignore[misc]
    for position, links in sorted(scopes):
        model = chain.parts[position]
        if (marginal := model.marginal) and marginal.estimated:
            values = schedule.collect(schedule.root, 0, chain.names(links))
            if complaint := marginal.complaint(values):
                yield f"For '{model.name}', {complaint}"


def nonconvergence(posterior: Values) -> Iterator[str]:
    chains, count = next(iter(posterior.values())).shape[:2]
    stride = max(1, count // CHECKED_DRAWS)

    def is_poor(draws: Array) -> bool:
        ess, r_hat = mixing(draws)
        return r_hat > WORST_R_HAT or ess < FEWEST_EFFECTIVE * min(chains, 4)

    # Thinning adds noise, so an element that looks poor is checked again in full.
    poor = {
        label: mixing(draws)
        for name, values in posterior.items()
        for label, draws in elements(name, values)
        if is_poor(draws[:, ::stride]) and is_poor(draws)
    }
    if poor:
        esses, r_hats = zip(*poor.values(), strict=True)
        agreement = f"largest R-hat {max(r_hats):.3f}, " if chains > 1 else ""
        yield (
            f"The chains have not converged for {listed(poor, 5)} ({agreement}smallest bulk ESS "
            f"{min(esses):.0f}). Raise `draws`, `warmup` or `thin`, and read fit.merge_summary()."
        )

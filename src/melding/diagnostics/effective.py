"""How much each side's stored draws tell a merge: their effective sample size, and their weights.

A merge in effect reweights the stored draws, so it is judged as importance sampling is: by the
effective sample size (ESS) of the weights (Kong, 1992), and by the shape of their tail (Vehtari et
al., JMLR 25, 2024). The draws themselves count for less than their number if they are
autocorrelated, come from chains that disagree, or repeat.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from melding.approximate.estimated import SmoothEstimate
from melding.approximate.fitted import FittedDensity
from melding.approximate.sides import Fitted
from melding.arrays import Array, columns_of, evenly
from melding.core.plan import Node, Side
from melding.core.pools import Scope
from melding.mcmc.plane import is_grid
from melding.mcmc.treatments import Treatment
from melding.model.supports import Integer
from melding.runs import Run

from . import thresholds

CHECKED_ELEMENTS, CHECKED_UNITS = 60, 10
ATOMS = 2  # So many repeated values may be true atoms, such as limits of censoring.
SEARCHED_DRAWS, SEARCHED_ELEMENTS, MOST_WALKERS = 8192, 200, 1024


class Ess(NamedTuple):
    draws: float
    cause: str  # Of any shortfall, in words.


class SideStats(NamedTuple):
    node: Node
    side: Side
    treatment: Treatment
    weights: "Weights"
    ess: Ess  # Of the stored draws, before they were weighted.
    effective: float
    distinct: int


def side_stats(run: Run) -> list[SideStats]:
    """For each side of each merge, lowest first."""
    found = []
    inherited: dict[Node, float] = defaultdict(float)  # Squared error, in posterior variances.
    for node in run.in_use():
        for side in run.ways[node].treatments:
            if run.finished[node, 0].sides[side.name].stored > 1:
                found.append(_measure(run, node, side, inherited[side.stage]))
                inherited[node] = max(inherited[node], 1 / found[-1].effective)
    return found


def squared_error_of(run: Run, node: Node) -> float:
    """That of a merge's links, in their variances, from its own chains and its sides' draws."""
    names = node.stored_links
    chains = [columns_of(run.collect(node, c, names)) for c in range(run.replicates)]
    sizes = [mixing(draws)[0] for draws in np.moveaxis(np.stack(chains).astype(float), 2, 0)]
    errors = [
        1 / _measure(run, node, side, 0.0).effective
        for side, treatment in run.ways[node].treatments.items()
        if run.finished[node, 0].sides[side.name].stored > 1 and not treatment.moves
    ]
    return 1 / np.nanmin([*sizes, np.inf]) + max(errors, default=0)


class UsedDensity(NamedTuple):
    """A fitted density, and its power in the meld."""

    fit: FittedDensity
    power: float
    node: Node
    side: Side | None = None  # None for an estimated marginal.


def fitted_densities(run: Run) -> list[UsedDensity]:
    chain, used = run.chain, []
    for node in run.in_use():
        for side, fitted in run.ways[node].fitted.items():
            used.append(UsedDensity(fitted.fit, 1.0, node, side))
            if fitted.fitted_prior:
                used.append(UsedDensity(fitted.fitted_prior, node.powers[side.scope], node, side))
    powers: dict[Scope, float] = defaultdict(float)
    for node in run.root.walk():
        for scope, power in node.powers.items():
            powers[scope] += power
    for scope in (Scope(position, (j,)) for j in run.mixtures for position in run.mixtures[j]):
        powers[scope] = powers[scope] or 1.0  # A mixture cancels only part of a marginal.
    for scope, power in sorted(powers.items()):
        marginal = chain.marginal(scope.position)
        if power and isinstance(marginal, SmoothEstimate):
            owner = next(n for n in run.root.walk() if n.model is chain.parts[scope.position])
            used.append(UsedDensity(marginal.estimate(chain.names(scope.links)), power, owner))
    return used


class Weights(NamedTuple):
    """How evenly a merge used one side's stored draws."""

    stored: int
    rows_used: int  # For the worst unit.
    shares: Array  # For each unit, the weights' ESS as a share of the draws.
    pareto_k: float

    @property
    def weight_ess(self) -> float:
        return self.stored * self.shares.min()

    @property
    def is_depleted(self) -> bool:
        uneven = self.weight_ess < thresholds.HEAVY_WEIGHTS * self.stored
        few = min(self.rows_used, self.weight_ess) < thresholds.EFFECTIVE <= self.stored
        return few or (uneven and self.pareto_k > thresholds.PARETO_K)


def weights_of(run: Run, node: Node, side: Side) -> Weights:
    weights = np.hstack([record.sides[side.name].weights for record in run.records(node)])
    shares, dealt = 1 / np.mean(weights**2, axis=1), run.distinct_replicates(side.stage)
    stored = sum(run.finished[side.stage, replicate].count for replicate in dealt)
    rows_used = np.sum([used.sum(axis=1) for used in _used(run, node, side)], axis=0).min()
    return Weights(stored, int(rows_used), shares, _pareto_k(weights[shares.argmin()]))


def _used(run: Run, node: Node, side: Side) -> Iterator[Array]:
    """For each replicate, as (unit, draw): whether the merge ever took that draw of the link."""
    source = node if run.ways[node].treatments[side].moves else side.stage
    for replicate in run.distinct_replicates(side.stage):
        record, count = run.finished[node, replicate], run.finished[source, replicate].count
        units, index = len(record.sides[side.name].weights), record.indices.get(side.name)
        used = np.full((units, count), index is None)
        if index is not None:
            used[np.arange(units), index.reshape(len(index), -1)] = True
        yield used


def _measure(run: Run, node: Node, side: Side, inherited: float) -> SideStats:
    child, weights = side.stage, weights_of(run, node, side)
    treatment, units = run.ways[node].treatments[side], len(weights.shares)
    draws = []  # Of the link, for each replicate: (draw, unit, element).
    for replicate in run.distinct_replicates(child):
        values = run.collect(node if treatment.moves else child, replicate, side.names)
        draws.append(np.concatenate([v.reshape(len(v), units, -1) for v in values.values()], 2))
    link = run.collect(child, 0, side.names)
    discrete = all(
        v.dtype.kind != "f" or isinstance(node.model.supports.get(k), Integer)
        for k, v in link.items()
    )
    given = child.is_drawn and not treatment.moves
    found = ess_of_stored(draws, units > 1, given, discrete)
    if treatment.moves:
        error = 1 / found.draws
    elif isinstance(treatment, Fitted):
        fit = treatment.fit
        error = fit.error(run.all_replicates(node, fit.layout.supports)) ** 2
        error = max(error, 1 / found.draws) + inherited
    else:  # Each unit holds a small part of the error, so their errors are averaged.
        error = float(np.mean(1 / weights.shares)) / found.draws + inherited
    distinct = _distinct(draws, list(_used(run, node, side)))
    return SideStats(node, side, treatment, weights, found, 1 / error, distinct)


def _distinct(draws: list[Array], used: list[Array]) -> int:
    """The number of values among the rows that were used, for the worst unit."""
    marks = np.hstack([_marks(rows).T for rows in draws])
    return min(
        len(np.unique(row[taken])) for row, taken in zip(marks, np.hstack(used), strict=True)
    )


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


def ess_of_stored(chains: Sequence[Array], by_unit: bool, given: bool, discrete: bool) -> Ess:
    """`chains` are (draw, unit, element). `given` draws came from outside, in any order.

    A link is as good as its worst element. Each unit holds a small part of the error, so over
    units the errors are averaged.
    """
    total, shortest = sum(map(len, chains)), min(map(len, chains))
    units = evenly(chains[0].shape[1], CHECKED_UNITS)
    picked = [draws[:, units].astype(float) for draws in chains]
    columns = np.stack([draws[:shortest].reshape(shortest, -1) for draws in picked])
    errors = [1 / _ess(columns[..., j]) for j in evenly(columns.shape[2], CHECKED_ELEMENTS)]
    error = float(np.mean(errors) if by_unit else max(errors))
    usual = Ess(1 / error, "they are correlated, or their chains disagree")
    found = [usual]
    if given:  # Disagreement can hide, when several chains' rows were written in turn.
        first = chains[0][:SEARCHED_DRAWS].reshape(min(len(chains[0]), SEARCHED_DRAWS), -1)
        searched = evenly(first.shape[1], SEARCHED_ELEMENTS)
        element, walkers = _interleaving(first[:, searched])
        if walkers:
            series = np.concatenate([c.reshape(len(c), -1)[:, searched[element]] for c in chains])
            rows = series[: total - total % walkers].reshape(-1, walkers).T.astype(float)
            cause = f"they look like {walkers} chains in alternate rows, which mix poorly"
            found.append(Ess(_ess(rows), cause))
        repeats = max(
            _chance_of_repeat(_marks(v), by_unit) for v in np.concatenate(picked).swapaxes(0, 1)
        )
        if repeats and not discrete:
            found.append(Ess(1 / (repeats + 1 / usual.draws), "few of their values are distinct"))
    least = min(found)
    return least if least.draws < usual.draws / 2 else usual._replace(draws=min(least.draws, total))


def mixing(draws: Array) -> tuple[float, float]:
    """Bulk ESS and rank R-hat. Both are NaN for a constant, and R-hat is for a single chain.

    They equal ArviZ's, which spends most of its time ranking the draws afresh for each.
    """
    if not np.ptp(draws) > 0:
        return np.nan, np.nan
    half = draws.shape[1] // 2
    draws = np.hstack([draws[:, :half], draws[:, -half:]])  # Each chain is split evenly in two.
    scores = _normal_scores(draws)
    with np.errstate(all="ignore"):
        ess = float(array_stats.ess(scores, method="mean"))
        if len(draws) == 1:
            return ess, np.nan
        folded = _normal_scores(np.abs(draws - np.median(draws)))
        return ess, max(float(array_stats.rhat(z, method="split")) for z in (scores, folded))


def _normal_scores(draws: Array) -> Array:
    """Rank normalisation (Vehtari et al., 2021, equation 14). Ties share their average rank."""
    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _ess(draws: Array) -> float:
    if draws.shape[1] < 8 or np.ptp(draws) == 0:
        return draws.size
    return min(draws.size, float(array_stats.ess(draws / np.ptp(draws), method="mean")))


def _marks(rows: Array) -> Array:
    """One number for each draw, equal only for equal draws."""
    weights = np.sqrt(np.arange(rows.shape[-1]) * np.pi + 1)
    return sum(
        rows[..., j] * weight for j, weight in enumerate(weights)
    )  # Few elements, many rows.


def _interleaving(columns: Array) -> tuple[int, int]:
    """An element and a lag at which draws resemble each other more than neighbours do, or zeros."""
    columns = (columns > np.median(columns, axis=0)).astype(float)
    varied, most = np.flatnonzero(np.ptp(columns, axis=0)), min(len(columns) // 4, MOST_WALKERS)
    if most < 3 or not varied.size:
        return 0, 0
    correlations = array_stats.autocorr(columns[:, varied].T).T[1:most]
    lowest = np.minimum.accumulate(np.maximum(correlations, 0), axis=0)
    rise = np.minimum(correlations - correlations[0].clip(0), correlations - lowest)
    lag, column = np.unravel_index(np.argmax(rise), rise.shape)
    if rise[lag, column] < max(0.1, 6 / np.sqrt(len(columns))):
        return 0, 0
    # Every multiple of the number of chains rises too, and the first is the number itself.
    return int(varied[column]), 1 + int(np.argmax(rise[:, column] > 0.8 * rise[lag, column]))


def _chance_of_repeat(values: Array, by_unit: bool) -> float:
    """That two draws of a continuous link are equal, beyond its atoms and MCMC's own repeats."""
    fresh = values[np.append(True, values[1:] != values[:-1])]
    distinct, counts = np.unique_counts(fresh)
    if len(distinct) == 1:
        return float(not by_unit)  # One unit of many may well be certain.
    if is_grid(np.diff(distinct)):
        return 0.0  # They were rounded, or are discrete.
    rest = np.sort(counts)[: -ATOMS if len(counts) > 4 * ATOMS else None]
    if by_unit and rest.sum() == len(fresh):
        return 0.0
    return float((rest * (rest - 1)).sum() / rest.sum() / len(fresh))

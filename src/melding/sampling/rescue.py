"""Run a stage again where it fell short: another way if it was depleted, or for longer.

Sides that have densities are sampled again, by the joint sampler and, if that mixes poorly, by
tempering. Both are exact. Only a side with nothing but draws gets a fitted density. Whichever
version has the least Monte Carlo error stands.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from melding.approximate.fitted import fewest_draws
from melding.approximate.sides import Fitted, approximate
from melding.arrays import columns_of, count_of
from melding.core.plan import Node, Side
from melding.diagnostics import thresholds
from melding.diagnostics.convergence import by_chain
from melding.diagnostics.effective import mixing, squared_error_of, weights_of
from melding.errors import MeldingError
from melding.mcmc.joint import Joined
from melding.mcmc.tempering import Tempered, can_temper
from melding.mcmc.treatments import Treatment
from melding.mcmc.undefined import Improper
from melding.model.supports import Integer
from melding.runs import Way

from .schedule import Schedule

FEWEST_STORED = 400
GOOD_ENOUGH = 1 / 100  # A squared error, in posterior variances.
MOST_BEYOND = 0.05
ENOUGH, ENOUGH_SHARE = 1000, 1 / 16  # Effective draws, and as a share of all. Either will do.
MOST_THINNING, BATCHES, CHECKED_AGAIN = 16, 16, 5
APART = 1.1  # An R-hat beyond which chains may be in separate modes.


def rescue(schedule: Schedule, node: Node) -> None:
    """A merge that stopped early is run in full after all, unless another way has replaced it."""
    first, records = schedule.ways[node], schedule.records(node)
    count = min(record.count for record in records)
    has_stopped = first.may_stop and count < schedule.length_of(node).draws
    for record in records if has_stopped else ():
        record.keep_first(count)
    _try_other_ways(schedule, node)
    if has_stopped and schedule.ways[node] is first:
        schedule.run_again(node, first._replace(may_stop=False))
        _try_other_ways(schedule, node)


def _try_other_ways(schedule: Schedule, node: Node) -> None:
    ways = _ways(schedule, node)
    if not ways:
        return
    starts, least = _scattered_starts(schedule, node), squared_error_of(schedule, node)
    first = schedule.ways[node]
    for way in ways:
        standing, records = schedule.ways[node], schedule.records(node)
        error, fault = np.inf, "it had more Monte Carlo error."
        try:
            schedule.run_again(node, way._replace(starts=starts))
        except MeldingError as failure:
            if isinstance(failure, Improper) and not way.fitted:  # Then so is the meld itself.
                raise
            better, fault = False, str(failure)
        else:
            error = squared_error_of(schedule, node)
            better = error < least or (standing is first and _left_the_draws(schedule, node))
        # If the merge is still depleted, its warning passes this on.
        schedule.failed_rescues[node] = f" A second attempt failed: {fault}"
        if better:
            least = error
        else:
            schedule.ways[node] = standing
            for replicate, record in enumerate(records):
                spent = schedule.finished[node, replicate].seconds
                schedule.finished[node, replicate] = replace(record, seconds=spent)
        if least < GOOD_ENOUGH:
            return


def lengthen(schedule: Schedule, node: Node) -> None:
    """Run a stage that mixes slowly again, thinned by as much as it seems to need."""
    while schedule.ways[node].thin < MOST_THINNING and not depleted_sides(schedule, node):
        stages = schedule.records(node)
        if not all(stage.cheap for stage in stages):
            return
        total = sum(stage.count for stage in stages)
        # A short run is also taken clear of the warning `unconverged`, if it has the draws for it.
        clear = 1.5 * thresholds.ESS_FOR_EACH_CHAIN * min(schedule.replicates, 4)
        wanted = min(ENOUGH, max(ENOUGH_SHARE * total, clear if total >= 2 * clear else 0))
        found = _least_ess(schedule, node, is_short=wanted == clear)
        if found >= wanted:
            return
        thin = min(MOST_THINNING, math.ceil(2 * schedule.ways[node].thin * wanted / found))
        schedule.run_again(node, schedule.ways[node]._replace(thin=thin, may_stop=False))


def _least_ess(schedule: Schedule, node: Node, is_short: bool) -> float:
    """By batch means within each chain, since thinning does not bring separate modes together.

    Those flatter a short run, so its worst elements also get the ESS that the warning uses.
    """
    stage = schedule.finished[node, 0]
    names = set(stage.values)
    for side in node.sides:
        if side.name not in stage.indices or stage.indices[side.name].ndim < 2:
            names.update(side.names)
    if not names:  # It has only units, each of which mixes by itself.
        return np.inf
    shares, chains = [], []
    for replicate in range(schedule.replicates):
        draws = columns_of(schedule.collect(node, replicate, names)).astype(float)
        low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        flags = np.column_stack([draws <= low, draws <= middle, draws >= high])
        means = [batch.mean(axis=0) for batch in np.array_split(flags, BATCHES)]
        shares.append(np.var(means, axis=0, ddof=1) / np.maximum(flags.var(axis=0), 1e-12))
        chains += [draws] if is_short else []
    share = np.mean(shares, axis=0)
    sizes = [BATCHES * schedule.replicates / max(share.max(), 1e-12)]
    if is_short:
        side_by_side = by_chain(chains)
        for worst in np.argsort(-share.reshape(3, -1).max(axis=0))[:CHECKED_AGAIN]:
            ess, r_hat = mixing(side_by_side[..., worst])
            sizes += [] if r_hat > APART else [ess]
    return float(np.nanmin(sizes))


def depleted_sides(schedule: Schedule, node: Node) -> list[Side]:
    indices = {} if node.is_cut else schedule.finished[node, 0].indices
    proposed = [side for side in node.sides if side.name in indices and not side.stage.model.fixed]
    return [side for side in proposed if weights_of(schedule, node, side).is_depleted]


def _ways(schedule: Schedule, node: Node) -> list[Way]:
    depleted = depleted_sides(schedule, node)
    if not depleted:
        return []
    exact = schedule.exact_sides(node)
    treated: dict[Side, Treatment] = dict.fromkeys(exact, Joined())
    treated |= schedule.ways[node].fitted
    for side in depleted:
        approximation = None if side in exact else _approximation(schedule, node, side)
        if approximation:
            treated[side] = approximation
    if not treated.keys() & depleted:
        return []
    ways = [Way.of(node, treated)]
    if can_temper(node, exact):
        ways.append(Way.of(node, dict.fromkeys(node.sides, Tempered())))
    return ways


def _approximation(schedule: Schedule, node: Node, side: Side) -> Fitted | None:
    """None unless the draws have a smooth density, and the fit to it passes its test."""
    chain, draws = schedule.chain, schedule.all_replicates(side.stage)
    link = {name: draws[name] for name in side.names}
    enough = count_of(draws) >= max(FEWEST_STORED, fewest_draws(columns_of(link).shape[1]))
    whole = any(isinstance(s, Integer) for s in chain.supports(list(link), link).values())
    if whole or not enough or side.neighbour.units:
        return None
    approximation = approximate(chain, node, side, draws)
    fit = approximation.fit
    if fit.discrete.size or not fit.continuous.size or fit.has_atom or fit.fails_held_out_draws:
        return None
    return approximation


def _left_the_draws(schedule: Schedule, node: Node) -> bool:
    """If the meld lies past every stored draw, the first merge was wrong, however steady."""
    for side in (side for side in node.sides if side.stage not in schedule.spare):
        stored = columns_of(schedule.all_replicates(side.stage, side.names))
        melded = columns_of(schedule.all_replicates(node, side.names))
        if np.mean((melded < stored.min(axis=0)) | (melded > stored.max(axis=0))) > MOST_BEYOND:
            return True
    return False


def _scattered_starts(schedule: Schedule, node: Node) -> list[dict[str, Any]]:
    """Draws of the first merge, each as far as can be from those before it.

    If it found several modes the new chains then start in several, and R-hat sees if they stick.
    """
    draws = schedule.all_replicates(node)
    links = columns_of({name: draws[name] for name in node.stored_links})
    links = links / (links.std(axis=0) + 1e-300)
    rows, distances = [len(links) - 1], np.full(len(links), np.inf)
    while len(rows) < schedule.replicates:
        distances = np.minimum(distances, np.square(links - links[rows[-1]]).sum(axis=1))
        rows.append(int(distances.argmax()))
    return [{name: values[row] for name, values in draws.items()} for row in rows]

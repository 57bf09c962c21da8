"""Whether the chains agree, by the rank R-hat and bulk ESS of Vehtari et al., Bayesian Analysis 16,
2021. And what Stan said of its own chains.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

from melding.arrays import Array, count_of, label_of
from melding.core.plan import Node
from melding.draws import DrawsPart
from melding.errors import Concern, listed
from melding.files.stan_output import STATISTICS, is_statistic
from melding.runs import Run

from . import advice, thresholds
from .effective import mixing

SCREENED_DRAWS, BATCHES, CALM = 1000, 32, 0.008  # For a quick first look at each element.


class Poor(NamedTuple):
    ess: float
    r_hat: float
    alone: float  # The sum of each chain's own ESS.
    owner: str  # A submodel.


def check_convergence(run: Run, top: Node, earlier: float) -> Iterator[Concern]:
    """Every variable of stage `top`, kept or not. `earlier` is the least `effective`."""
    poor = dict(_poor_elements(run, top, earlier))
    if poor:
        for origin in _origins(run, top):
            yield _unconverged(run, origin, dict(_poor_elements(run, origin, np.inf)))
        yield _unconverged(run, top, poor)


def _origins(run: Run, node: Node) -> list[Node]:
    """The earliest stages before this one that have a poor element, where the fault began."""
    found = []
    indices = run.finished[node, 0].indices
    for child in (side.stage for side in node.sides if side.name in indices):
        if not child.model.fixed and any(_poor_elements(run, child, np.inf)):
            found += _origins(run, child) or [child]
    return found


def _unconverged(run: Run, top: Node, poor: dict[str, Poor]) -> Concern:
    labels = sorted(poor, key=lambda label: poor[label].ess)
    worst = poor[labels[0]]
    owned = [f"{label} of '{poor[label].owner}'" for label in labels]
    where = f", as melded at '{top.model.name}'" if top.sides else ""
    r_hat = min(99, max(element.r_hat for element in poor.values()))
    agreement = f"largest R-hat {r_hat:.4g}, " if run.replicates > 1 else ""
    times = math.ceil(
        max(3, 3 * thresholds.ESS_FOR_EACH_CHAIN * min(run.replicates, 4) / worst.ess)
    )
    thin = run.finished[top, 0].thin // top.model.thin
    remedy, advised = "", []
    if isinstance(top.model, DrawsPart):
        advised, thin = [advice.for_more_draws(top, 0)], 0
    elif worst.alone > thresholds.SEPARATE_MODES * worst.ess and worst.r_hat > 1.1:
        thin = 0
        remedy = (
            "Each chain mixes well, but in a place of its own, so there may be several modes. "
            "Rule out all but one by bounds, or give a `sampler` that moves between them."
        )
    return Concern(
        "unconverged",
        top.model.name,
        f"the chains have not converged for {listed(owned, 5)}{where} ({agreement}smallest bulk "
        f"ESS {worst.ess:.0f}).",
        remedy,
        frozenset(top.span),
        times * thin,
        tuple(advised),
    )


def _poor_elements(run: Run, top: Node, earlier: float) -> Iterator[tuple[str, Poor]]:
    replicates = range(run.replicates)
    stride = max(1, run.finished[top, 0].count // SCREENED_DRAWS)
    fewest = thresholds.ESS_FOR_EACH_CHAIN * min(run.replicates, 4)

    def gather(name: str, stride: int) -> Array:
        return by_chain([run.collect(top, r, [name], stride)[name] for r in replicates])

    shapes = {
        k: v.shape[1:] for k, v in run.collect(top, 0, None, 10**9).items() if not is_statistic(k)
    }
    elements = sum(int(np.prod(shape)) for shape in shapes.values())

    def is_poor(draws: Array) -> bool:
        ess, r_hat = mixing(draws)
        if ess < fewest or not r_hat > thresholds.R_HAT:
            return ess < fewest
        # Chains that disagree lower the joint ESS, so here each is taken by itself.
        views = draws, np.abs(draws - np.median(draws))
        alone = map(_ess_alone, views)
        return r_hat > _r_hat_limit(run.replicates, min(max(min(alone), fewest), earlier), elements)

    for name, shape in shapes.items():
        # Thinning adds noise, so an element that looks poor is checked again in full.
        thinned = gather(name, stride)
        suspects = [j for j in _restless(thinned) if is_poor(thinned[..., j].astype(float))]
        in_full = gather(name, 1) if suspects else thinned
        for j in suspects:
            draws = in_full[..., j].astype(float)
            if is_poor(draws):
                label = label_of(name, np.unravel_index(j, shape))
                yield label, Poor(*mixing(draws), _ess_alone(draws), _owner(top, name))


def _owner(top: Node, variable: str) -> str:
    """For a link, that is the neighbour whose stage comes first."""
    for part in (node.model for node in reversed(list(top.walk())) if not node.is_junction):
        if variable in part.supports or variable.startswith(f"{part.name}."):
            return part.name
    return top.model.name


def _ess_alone(draws: Array) -> float:
    return float(np.nansum([mixing(one[None])[0] for one in draws]))


def by_chain(chains: list[Array]) -> Array:
    """As (chain, draw, element), cut to the shortest chain."""
    shortest = min(map(len, chains))
    return np.stack([draws[:shortest].reshape(shortest, -1) for draws in chains])


def _r_hat_limit(chains: int, ess: float, elements: int) -> float:
    """In a sound fit, the variance between half chains is a chi-squared over their ESS."""
    halves = 2 * chains
    chance = stats.chi2.isf(thresholds.R_HAT_FALSE_ALARMS / (2 * elements), halves - 1) / (
        halves - 1
    )
    return float(np.sqrt(1 + (chance - 1) * halves / ess))


def _restless(draws: Array) -> Array:
    """A quick first look, which clears elements whose batches all look alike."""
    chains, count, _ = draws.shape
    if count < 4 * BATCHES:
        return np.flatnonzero(np.isfinite(draws).all(axis=(0, 1)))
    draws = draws[:, : count - count % BATCHES]
    low, middle, high = np.quantile(draws[:, ::4], [0.2, 0.5, 0.8], axis=(0, 1), method="nearest")
    calm = np.ones(draws.shape[2], bool)
    for flags in (draws > middle, draws < middle, (draws < low) | (draws > high)):
        shares = flags.reshape(chains * BATCHES, -1, draws.shape[2]).mean(axis=1)
        spread = shares.mean(axis=0) * (1 - shares.mean(axis=0))
        # The first is about one over the ESS of a batch. The second is what R-hat looks at.
        calm &= shares.var(axis=0) <= spread * BATCHES / (2 * thresholds.ESS_FOR_EACH_CHAIN)
        calm &= shares.reshape(2 * chains, -1, len(calm)).mean(axis=1).var(axis=0) <= CALM * spread
    return np.flatnonzero(~calm & np.isfinite(draws).all(axis=(0, 1)))


def check_stan(run: Run, node: Node) -> Iterator[Concern]:
    """The diagnostics of an engine's own NUTS, whether we ran it or they came with stored draws."""
    name = node.model.name
    stages = [run.finished[node, replicate].values for replicate in range(run.replicates)]
    found = {
        k: [values[f"{name}.{k}"] for values in stages]
        for k in STATISTICS
        if f"{name}.{k}" in stages[0]
    }
    count = sum(map(count_of, stages)) if found else 0
    remedy = "Write the program so that its parameters depend less on one another."
    if isinstance(node.model, DrawsPart):
        remedy += " Or run it again with a higher adapt_delta."
    diverged = sum(map(np.sum, found.get("divergent__", ())))
    deep = sum(map(np.sum, found.get("at_most_depth__", ())))
    draws = f"of the {count} draws of '{name}'"
    if diverged:
        fault = "ended in a divergence, so they may miss part of its posterior."
        yield Concern("stan-divergent", name, f"{diverged:.0f} {draws} {fault}", remedy)
    if deep:
        message = f"{deep:.0f} {draws} reached the greatest tree depth, so it explored slowly."
        rescale = "Put the program's parameters on similar scales."
        yield Concern("stan-depth", name, message, rescale)
    energies = [e for e in found.get("energy__", ()) if len(e) > 50 and np.ptp(e)]
    bfmi = min((float(array_stats.bfmi(energy[None])[0]) for energy in energies), default=1.0)
    if bfmi < thresholds.BFMI:
        fault = f"has an energy fraction (E-BFMI) of {bfmi:.2f}, so it may have missed its tails."
        yield Concern("stan-energy", name, f"a chain of '{name}' {fault}", remedy)

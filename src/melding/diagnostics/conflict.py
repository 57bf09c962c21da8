"""Whether submodels disagree about a link. Each function gives two-sided p-values.

The *node split* compares what two sides say alone (Presanis et al., Statistical Science 28, 2013).
Without one of them, the other can be compared with the meld. If there is no conflict, the meld's
mean strays from that side's with a variance equal to that by which the meld is narrower. For normal
posteriors the two tests are the same.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from melding.arrays import Array, evenly, label_of, resample
from melding.core.plan import Node, Side
from melding.core.pools import power_terms
from melding.core.target import log_target_at_draws
from melding.errors import listed
from melding.runs import Run

from . import thresholds
from .effective import mixing

KNOTS = special.ndtr(np.linspace(-3, 3, 25))
# A meld is taken to be at least this much narrower. A skewed likelihood can move it with no
# narrowing at all. A notice is given unasked, so it allows more for that.
LEAST_GAIN, LEAST_GAIN_UNASKED = 0.05, 0.25
NOTICED_DRAWS = 2000


def split_p(first: Array, second: Array) -> float:
    """From independent draws of the two sides, as (draw, element).

    For one element it is twice the chance that the difference has its rarer sign. For several,
    it is the chance of a difference further from the mean than zero is, by Mahalanobis distance.
    """
    least = 1 / min(len(first), len(second))  # All that the draws can show.
    if first.shape[1] == 1:
        ordered = np.sort(second[:, 0])
        above = np.searchsorted(ordered, first[:, 0], "right").mean() / len(ordered)
        below = 1 - np.searchsorted(ordered, first[:, 0], "left").mean() / len(ordered)
        return float(np.clip(2 * min(above, below), least, 1))
    count, rng = max(len(first), len(second)), np.random.default_rng(0)
    differences = (
        first[np.arange(count) % len(first)] - second[rng.permutation(count) % len(second)]
    )
    centre = differences.mean(axis=0)
    whitener = _whitener(differences)
    distances = np.square((differences - centre) @ whitener).sum(axis=1)
    return max(least, float(np.mean(distances >= np.square(centre @ whitener).sum())))


def shift_p(side: Array, melded: Array, least_gain: float = LEAST_GAIN) -> float:
    """From draws of one side and of the meld, on the scale where the side's are standard normal."""
    pairs = [_scores(*pair) for pair in zip(side.T, melded.T, strict=True)]
    before, after = (np.column_stack(columns) for columns in zip(*pairs, strict=True))
    if not np.ptp(before, axis=0).any():
        return 1.0
    # The scores of a discrete element vary by less than one, which would overstate a rare value.
    scale = before.std(axis=0).clip(1e-12, 1)
    whitener = _whitener(before) * scale[:, None]
    covariance = np.atleast_2d(np.cov((after @ whitener).T))
    variances, directions = np.linalg.eigh(covariance)
    shifts = (after.mean(axis=0) - before.mean(axis=0)) @ whitener @ directions
    gains = np.maximum(1 - variances, least_gain)
    return float(stats.chi2.sf(np.sum(shifts**2 / gains), max(1, np.sum(gains > least_gain))))


def _whitener(draws: Array) -> Array:
    """It drops any direction in which they do not vary, as when shares sum to one."""
    sd = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov((draws / sd).T)))
    kept = variances > 1e-6
    return directions[:, kept] / np.sqrt(variances[kept]) / sd[:, None]


def _scores(side: Array, melded: Array) -> tuple[Array, Array]:
    """Normal scores under the side's draws, continued in a straight line past the last knots."""
    ordered = np.sort(side)
    knots = np.unique(np.quantile(ordered, KNOTS, method="inverted_cdf"))
    if len(knots) < 2:
        return np.zeros(len(side)), np.zeros(len(melded))
    ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    scores, inner = special.ndtri(ranks / 2 / len(side)), min(4, len(knots) - 1)
    low = (scores[inner] - scores[0]) / (knots[inner] - knots[0])
    high = (scores[-1] - scores[-1 - inner]) / (knots[-1] - knots[-1 - inner])

    def score(x: Array) -> Array:
        beyond = low * np.minimum(x - knots[0], 0) + high * np.maximum(x - knots[-1], 0)
        return np.interp(x, knots, scores) + beyond

    return score(side), score(melded)


def holm(p: Array) -> Array:
    """Adjusted for their number (Holm, Scandinavian Journal of Statistics 6, 1979)."""
    order = np.argsort(p)
    adjusted = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(0, 1)
    return adjusted[np.argsort(order)]


def _chains_agree(draws: Array, chains: int) -> bool:
    """A side that only wandered may be anywhere."""
    _, r_hat = mixing(draws[: len(draws) // chains * chains].reshape(chains, -1))
    return not r_hat > 1.2


def notices(run: Run) -> Iterator[str]:
    """One for each side whose stored draws a merge left far behind. No stage is run for this."""
    compared = [
        (node, side)
        for node in run.in_use()
        for side in node.sides
        if not node.is_cut and (side.stage, 0) in run.finished
        if not run.chain.is_plugged_in(side.link)
    ]
    elements = sum(
        draws[0].size
        for _, side in compared
        for draws in run.collect(side.stage, 0, side.names, 10**9).values()
    )
    for node, side in compared:
        found = _left_behind(run, node, side, thresholds.CONFLICT / elements)
        if found and _chains_agree(found[0].alone, run.replicates):
            others = [part.name for part in run.chain.parts if part.name != side.name]
            rest = f"'{others[0]}'" if len(others) == 1 else "the rest"
            _, label, alone, melded = found[0]
            yield (
                f"'{side.name}' and {rest} disagree about {listed((k.label for k in found), 3)}. "
                f"Alone, the first puts {label} at {alone.mean():.3g} (sd {alone.std():.2g}), and "
                f"the meld is at {melded.mean():.3g}. See melding.conflict, and the option `cut`."
            )


class _Element(NamedTuple):
    p: float
    label: str
    alone: Array
    melded: Array


def _left_behind(run: Run, node: Node, side: Side, level: float) -> list[_Element]:
    """The elements that the meld moved further than chance allows, worst first."""
    stride = max(1, run.replicates * run.finished[side.stage, 0].count // NOTICED_DRAWS)

    def p_of(alone: Array, melded: Array) -> float:
        return shift_p(alone[:, None], melded[:, None], LEAST_GAIN_UNASKED)

    found = []
    for name in side.names:  # One at a time, to spare memory.
        before = run.all_replicates(side.stage, [name], stride)[name]
        after = run.all_replicates(node, [name], max(1, run.length.draws // 500))[name]
        low, high = np.quantile(before[evenly(len(before), 500)].astype(float), [0.1, 0.9], axis=0)
        middle = np.median(after[evenly(len(after), 500)].astype(float), axis=0)
        for index in np.argwhere((middle < low) | (high < middle)):  # No other could pass.
            alone, melded = (draws[:, *index].astype(float) for draws in (before, after))
            if (p := p_of(alone, melded)) < level:
                found.append(_Element(p, label_of(name, tuple(index)), alone, melded))
    power = node.powers.get(side.scope)
    if found and power:
        # A move that the pool's change to the side's prior explains is no conflict.
        draws = run.all_replicates(side.stage, side.names, stride)
        rows = resample(log_target_at_draws(power_terms(run.chain, side.scope, power), draws))
        found = [one for one in found if p_of(one.alone[rows], one.melded) < level]
    return sorted(found, key=lambda one: one.p)

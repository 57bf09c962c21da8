"""Look for a part of the meld that no stored draw reaches, of which its draws can say nothing.

What n stored draws never visit may yet have a probability near 1/n. That matters if the merging
submodel favours it enough. It may be a value of a discrete link. Or it may be a tail of a
continuous one: a heavy tail, where conflict makes a second mode, or one that the stored draws' own
prior cut off, and that the pool allows.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from melding.arrays import Array, Values, columns_of, evenly
from melding.core.blocks import lay_out
from melding.core.target import log_target_at_draws
from melding.errors import Advice, Concern, listed
from melding.mcmc import kernels
from melding.mcmc.assisted import AssistedMerge
from melding.model.density import Term
from melding.model.supports import Integer, Layout, holds, support_of

from . import thresholds

SETTLING = 25  # Sweeps.
MOST_VALUES, MOST_COMBINATIONS = 30, 256  # A discrete link with so few has them all tried.
FEWEST_STORED, MOST_ELEMENTS = 300, 10  # For tails to be looked at.
STEPS = np.sinh(np.linspace(-4.5, 4.5, 91))  # In sds of the stored draws, out to 45.
WIDER = 1.05  # So that chance in their sd hides nothing.
FREEDOMS = np.array([3, 4, 5, 7, 10.0])


def check_unseen_values(merge: AssistedMerge) -> Iterator[Concern]:
    for key, side in merge.stored.items():
        if side.size > 1 and not side.values.keys() & merge.moved.keys():
            merge.return_to(-1)
            yield from _try_unseen_values(merge, key, merge.indices[key])


def _settle(merge: AssistedMerge) -> float:
    """Let the own parameters adapt to the links as they stand, and return the log density."""
    tuned, merge.holding = merge.kernel, True
    if tuned.kind != kernels.PROGRAM:
        merge.kernel = kernels.first_kernel(tuned.bounds, tuned.gradient_slots)
        merge.kernel.steps[:] = np.linalg.norm(tuned.factor, axis=1)
    merge.run(SETTLING, 1)
    merge.kernel, merge.holding = tuned, False
    return merge.place() + merge.target(merge.x)


def _unseen(stored: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Candidate values for one element, a value for each unit at a time."""
    yield from (stored.min(axis=0) - 1, stored.max(axis=0) + 1)
    low, high = stored.min(), stored.max()
    if np.ptp([lower, upper]) < MOST_VALUES:
        low, high = lower.min(), upper.max()
    if high - low < MOST_VALUES:
        yield from (np.full(stored.shape[1], value) for value in range(int(low), int(high) + 1))


def _unseen_together(
    merge: AssistedMerge, key: str, index: Array
) -> Iterator[tuple[Values, float]]:
    """Combinations that no stored draw holds, though it holds each of their elements."""
    values = {k: v for k, v in merge.stored[key].values.items() if k in merge.layout.slots}
    draws = columns_of(values)
    choices = [np.unique(column) for column in draws.T]
    if len(choices) < 2 or np.prod([float(len(c)) for c in choices]) > MOST_COMBINATIONS:
        return
    here = (draws == draws[merge.sides[key].current[0]]).all(axis=1)
    layout, seen = Layout({k: merge.layout.supports[k] for k in values}), set(map(tuple, draws))
    for combination in sorted(set(product(*choices)) - seen):
        yield layout.unpack(np.array([combination])), np.log(here[index].mean() / here.sum())


def _try_unseen_values(merge: AssistedMerge, key: str, index: Array) -> Iterator[Concern]:
    side, stored = merge.sides[key], merge.stored[key]
    names = [name for name in stored.values if name in merge.layout.slots]
    discrete = [
        n
        for n in names
        if isinstance(merge.layout.supports[n], Integer) or stored.values[n].dtype.kind in "iu"
    ]
    units, lower, upper = np.arange(len(side.current)), *merge.layout.bounds[:2]
    by_unit = {k: v.reshape(len(v), len(units), -1) for k, v in stored.values.items()}
    now = {name: draws[side.current, units] for name, draws in by_unit.items()}
    rows, log_shares = [now], []
    labels: list[tuple[str, Any]] = []
    for name in discrete:
        slots = np.reshape(merge.layout.slots[name], (len(units), -1))
        for element, column in enumerate(np.moveaxis(by_unit[name], 2, 0)):
            column, here = column.astype(np.int64), now[name][:, element]
            share = (column[index, units] == here).mean(axis=0) / (column == here).sum(axis=0)
            for value in _unseen(column, lower[slots[:, element]], upper[slots[:, element]]):
                unseen = ~(column == value).any(axis=0)
                if unseen.any():
                    rows.append(now | {name: now[name].astype(float)})
                    rows[-1][name][:, element] = value
                    log_shares.append(np.where(unseen, np.log(share), -np.inf))
                    labels.append((name, value))
    if discrete == names and not side.by_unit:
        for combination, log_share in _unseen_together(merge, key, index[:, 0]):
            rows.append(now | {k: v.reshape(now[k].shape) for k, v in combination.items()})
            log_shares.append(np.array([log_share]))
            labels.append((listed(names), [columns_of(combination)[0]]))
    if not labels:
        return
    values: Values = {
        name: np.array([row[name] for row in rows])
        .reshape(-1, *draws.shape[1:])
        .astype(np.result_type(draws, np.int64))
        for name, draws in stored.values.items()
    }
    made_up = lay_out(stored._replace(values=values), merge.target, merge.name, merge.rng)
    made_up.current[:] = 0
    logs = merge.log_weights(made_up, np.arange(len(rows)))
    log_odds = (logs[:, 1:] - logs[:, :1]).T + log_shares
    if merge.z.size and not side.by_unit:  # They may need to follow the link.
        merge.sides[key] = made_up
        z, home = merge.z.copy(), _settle(merge) + made_up.log_weights[0, 0]
        for row in np.argsort(-log_odds[:, 0])[:2]:
            if log_odds[row, 0] > -np.inf:
                merge.z[:], made_up.current[0] = z, row + 1
                merge.place()
                gain = _settle(merge) + made_up.log_weights[0, row + 1] - home - 2 * z.size
                log_odds[row] = np.maximum(log_odds[row], gain + log_shares[row])
        merge.sides[key] = side
    row, unit = np.unravel_index(np.argmax(log_odds), log_odds.shape)
    odds = thresholds.UNSEEN_ODDS if discrete == names else thresholds.UNSEEN_ODDS_IF_MIXED
    if log_odds[row, unit] > np.log(odds):
        name, value = labels[row]
        favoured = listed(f"{element:g}" for element in np.atleast_1d(value[unit]))
        where = f" for unit {unit}" if side.by_unit else ""
        advice = Advice(
            f"Use method='joint' if every submodel has a density. If not, draw '{stored.name}' "
            "under a prior that favours that value."
        )
        yield Concern(
            "unseen-value",
            f"{merge.name} {stored.name}",
            f"'{merge.name}' strongly favours {name}={favoured}{where}, which none of "
            f"{stored.size} stored draws from '{stored.name}' holds, so the merge cannot reach it.",
            advice=(advice,),
        )


def check_unseen_tails(merge: AssistedMerge) -> Iterator[Concern]:
    for key, side in merge.stored.items():
        if side.size >= FEWEST_STORED and not side.units:
            melded = {k: v[merge.indices[key][:, 0]] for k, v in side.values.items()}
            yield from _look_past(merge, key, {**melded, **merge.moved})


def _look_past(merge: AssistedMerge, key: str, melded: Values) -> Iterator[Concern]:
    stored = merge.stored[key]
    weights = merge.target.weights[key]
    divided = [Term(1, term.density) for term in weights if term.exponent < 0]
    read = set(merge.layout.slots).union(*(term.density.variables for term in weights))
    names = [name for name in stored.values if name in read]
    layout = Layout({name: support_of(stored.values[name]) for name in names})
    supports = [*layout.supports.values(), *map(merge.layout.supports.get, names)]
    if any(isinstance(support, Integer) for support in supports):
        return
    if layout.size > MOST_ELEMENTS:
        return
    draws = columns_of({name: stored.values[name] for name in names})
    visited = columns_of({name: melded[name] for name in names})
    covariance = np.atleast_2d(np.cov(draws[evenly(len(draws), 4000)].T))
    merge.place()
    for j in np.flatnonzero(np.diag(covariance)):
        # Each element in turn, with the others following it as they do in the stored draws.
        sd = np.sqrt(covariance[j, j])
        start = (visited[:, j].mean() - draws[:, j].mean()) / sd
        line = visited.mean(axis=0) + np.outer(STEPS - start, covariance[j] / sd)
        low, high = draws[:, j].min(), draws[:, j].max()
        tails = line[:, j] < low, line[:, j] > high
        past = tails[0] | tails[1]
        shape = _tail_shape((draws[:, j] - draws[:, j].mean()) / sd)
        if shape is None and not divided:
            continue
        with np.errstate(all="ignore"):
            masses = _masses(merge, key, layout.unpack(line), divided, tails, shape)
        reached = np.mean((visited[:, j] < low) | (visited[:, j] > high))
        if masses[past].sum() > 3 * reached and _matters(masses, past):
            yield Concern(
                "unseen-tail",
                f"{merge.name} {stored.name}",
                f"about {masses[past].sum():.0%} of the meld may lie beyond every draw of "
                f"{listed(names)} from '{stored.name}', where the rest favours it.",
                f"Reverse the chain, so that '{merge.name}' gives the draws, or draw "
                f"'{stored.name}' under a wider prior.",
            )
            return


def _tail_shape(standard: Array) -> Array | None:
    """At STEPS, the log density of the t that fits these draws. None if a normal does as well."""
    standard = standard[evenly(len(standard), 2000)]
    low, centre, high = np.quantile(standard, [0.25, 0.5, 0.75])
    scales = (high - low + 1e-9) / 2 / special.stdtrit(FREEDOMS, 0.75)

    def log_t(x: Array) -> Array:
        """A column for each of FREEDOMS. Scipy's own is slow."""
        constants = -special.betaln(0.5, FREEDOMS / 2) - np.log(scales * np.sqrt(FREEDOMS))
        squares = np.square((x[:, None] - centre) / scales)
        return constants - (FREEDOMS + 1) / 2 * np.log1p(squares / FREEDOMS)

    fits = log_t(standard).sum(axis=0)
    normal = -np.sum(standard**2 + np.log(2 * np.pi)) / 2
    return None if fits.max() < normal + thresholds.HEAVY_TAIL else log_t(STEPS)[:, fits.argmax()]


def _masses(
    merge: AssistedMerge,
    key: str,
    line: Values,
    divided: Sequence[Term],
    tails: Sequence[Array],
    shape: Array | None,
) -> Array:
    """The meld along a line, if the stored draws have this shape, or else a normal one."""
    bounded = [holds(s, line[k]) for k, s in merge.layout.supports.items() if k in line]
    allowed = np.all([inside.reshape(len(STEPS), -1).all(axis=1) for inside in bounded], axis=0)
    prior, masses = np.full(len(STEPS), -np.inf), np.zeros(len(STEPS))
    prior[allowed] = log_target_at_draws(divided, {k: v[allowed] for k, v in line.items()})
    inside = np.flatnonzero(prior > -np.inf)
    logs = -((STEPS / WIDER) ** 2) / 2 if shape is None else shape
    widths, seen = np.log(np.gradient(STEPS)), np.flatnonzero(~(tails[0] | tails[1]))
    most = special.logsumexp(logs + widths) - np.log(merge.stored[key].size)
    for edge, tail in zip(seen[[0, -1]], tails, strict=True):
        # Their likelihood is taken never to recover.
        logs[tail] = np.fmin(logs[tail], logs[edge] + prior[tail] - prior[edge])
        # Where none of n draws fell, there is room for about one in n.
        logs[tail] -= max(0, special.logsumexp((logs + widths)[tail]) - most)
    if inside.size:
        made_up = merge.stored[key]._replace(values={k: v[inside] for k, v in line.items()})
        side = lay_out(made_up, merge.target, merge.name, merge.rng)
        logs = logs[inside] + merge.log_weights(side, np.arange(len(inside)))[0]
        masses[inside] = special.softmax(logs + widths[inside])
    return np.nan_to_num(masses)


def _matters(masses: Array, past: Array) -> bool:
    def moments(weights: Array) -> tuple[float, float]:
        mean = np.average(STEPS, weights=weights + 1e-300)
        return mean, np.sqrt(np.average((STEPS - mean) ** 2, weights=weights + 1e-300))

    (mean, sd), (seen_mean, seen_sd) = moments(masses), moments(masses * ~past)
    return (
        abs(mean - seen_mean) > thresholds.UNSEEN_SHIFT * sd
        or sd > thresholds.UNSEEN_WIDENING * seen_sd
    )

"""Look for a part of the meld that lies past the end of the stored draws.

A pool may put a wide prior in place of the narrow one under which they were drawn. What that
narrow prior alone kept them from, the meld may then hold.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from melding.arrays import Array, Values, columns_of, evenly
from melding.errors import listed, warn
from melding.model.density import Term
from melding.model.supports import Integer, Layout, support_of

from . import offers
from .evaluate import evaluate_terms
from .state import State

FEWEST_STORED, MOST_ELEMENTS = 300, 10
STEPS = np.sinh(np.linspace(-4.5, 4.5, 91))  # In sds of the stored draws, out to 45.
WIDER = 1.05  # So that chance in their sd hides nothing.
WORST_SHIFT, WORST_WIDENING = 0.2, 1.3


def look_past(state: State, key: str, melded: Values) -> None:
    stored = state.stored[key]
    weights = [term for term in state.terms if offers.weighs(term, stored)]
    divided = [Term(1, term.density) for term in weights if term.exponent < 0]
    read = set(state.layout.slots).union(*(term.density.variables for term in weights))
    names = [name for name in stored.values if name in read]
    layout = Layout({name: support_of(stored.values[name]) for name in names})
    supports = [*layout.supports.values(), *map(state.layout.supports.get, names)]
    if any(isinstance(support, Integer) for support in supports):
        return
    if not divided or stored.size < FEWEST_STORED or layout.size > MOST_ELEMENTS:
        return
    draws = columns_of({name: stored.values[name] for name in names})
    visited = columns_of({name: melded[name] for name in names})
    covariance = np.atleast_2d(np.cov(draws[evenly(len(draws), 4000)].T))
    state.place()
    for j in np.flatnonzero(np.diag(covariance)):
        # Each element in turn, with the others following it as they do in the stored draws.
        sd = np.sqrt(covariance[j, j])
        start = (visited[:, j].mean() - draws[:, j].mean()) / sd
        line = visited.mean(axis=0) + np.outer(STEPS - start, covariance[j] / sd)
        low, high = draws[:, j].min(), draws[:, j].max()
        tails = line[:, j] < low, line[:, j] > high
        past = tails[0] | tails[1]
        try:
            with np.errstate(all="ignore"):
                masses = _masses(state, key, layout.unpack(line), divided, tails)
        except (
            ArithmeticError,
            ValueError,
            LookupError,
        ):  # A density need not be defined so far out.
            continue
        reached = np.mean((visited[:, j] < low) | (visited[:, j] > high))
        if masses[past].sum() > 3 * reached and _matters(masses, past):
            warn(
                "unseen-tail",
                f"{state.name} {stored.name}",
                f"about {masses[past].sum():.0%} of the meld may lie beyond every draw of "
                f"{listed(names)} from '{stored.name}', where the pool allows what that submodel's "
                "own prior does not. Reverse the chain, so that the submodel with the wider prior "
                f"gives the draws, or draw '{stored.name}' under a wider prior.",
            )
            return


def _masses(
    state: State, key: str, line: Values, divided: Sequence[Term], tails: Sequence[Array]
) -> Array:
    """The meld along a line, if the stored draws are normal but their likelihood never recovers."""
    prior = evaluate_terms(divided, line)
    inside = np.flatnonzero(prior > -np.inf)
    logs, masses = -((STEPS / WIDER) ** 2) / 2, np.zeros(len(STEPS))
    widths, seen = np.log(np.gradient(STEPS)), np.flatnonzero(~(tails[0] | tails[1]))
    most = special.logsumexp(logs + widths) - np.log(state.stored[key].size)
    for edge, tail in zip(seen[[0, -1]], tails, strict=True):
        logs[tail] = np.fmin(logs[tail], logs[edge] + prior[tail] - prior[edge])
        # Where none of n draws fell, there is room for about one in n.
        logs[tail] -= max(0, special.logsumexp((logs + widths)[tail]) - most)
    if inside.size:
        made_up = state.stored[key]._replace(values={k: v[inside] for k, v in line.items()})
        side = offers.lay_out(made_up, state.name, state.layout, state.terms, state.rng)
        logs = logs[inside] + state.probe(side, np.arange(len(inside)))[0]
        masses[inside] = special.softmax(logs + widths[inside])
    return np.nan_to_num(masses)


def _matters(masses: Array, past: Array) -> bool:
    def moments(weights: Array) -> tuple[float, float]:
        mean = np.average(STEPS, weights=weights + 1e-300)
        return mean, np.sqrt(np.average((STEPS - mean) ** 2, weights=weights + 1e-300))

    (mean, sd), (seen_mean, seen_sd) = moments(masses), moments(masses * ~past)
    return abs(mean - seen_mean) > WORST_SHIFT * sd or sd > WORST_WIDENING * seen_sd

"""Give each program the prior marginal that the pool needs, from the program itself.

Three ways are tried in turn. The first two are exact.

    stated      each link has a distribution with fixed arguments
    pruned      the pool only divides the prior out, so it is taken out of the graph instead
    estimated   a density is fitted to the program's prior draws
"""

from collections.abc import Sequence

import numpy as np

from melding.approximate.estimated import EstimatedMarginal
from melding.arrays import columns_of
from melding.core.pools import Factors, Pool, Scope, factors_of
from melding.diagnostics import thresholds
from melding.diagnostics.effective import mixing
from melding.engines.graph import UnknownPrior
from melding.engines.program import ProgramPart
from melding.engines.stated import FlatPrior
from melding.errors import MeldingError, listed
from melding.model.chain import BoundChain


def supply_marginals(chain: BoundChain, pool: Pool, dividing: bool = True) -> dict[str, str]:
    """Say where each submodel's marginal comes from. A meld divides each out, and a prior not."""
    factors, sources = factors_of(pool, chain), {}
    for position, part in enumerate(chain.parts):
        links, divides = chain.pooled_links(position), dividing and position in chain.present
        powers = _powers(factors, position)
        pooled = {j for scope in powers for j in scope.links}
        pooled |= {j for j in links if position in factors.mixtures.get(j, ())}
        cancels = powers == {Scope(position, links): 1} if divides else not pooled
        if position in chain.cut and isinstance(part, ProgramPart):
            source = _free_computed_links(part, chain.names(chain.links_of(position)))
        elif cancels or all(map(chain.is_plugged_in, links)):
            source = "not needed"
        elif isinstance(part, ProgramPart) and part.prior_marginal is None:
            divided = chain.names(j for j in links if divides and j not in pooled)
            # Pruning leaves the prior of any other link, which may be just what the pool wants.
            rest_cancels = list(powers.values()) == [1]
            source = _supply(chain, part, divided, chain.names(sorted(pooled)), rest_cancels)
        else:
            source = "given"
        sources[part.name] = source
    return sources


def _free_computed_links(part: ProgramPart, links: Sequence[str]) -> str:
    """A submodel that is cut needs no marginal, but must be able to take its links as given."""
    if part.why_no_density(links):
        try:
            return _prune(part, links, [])
        except UnknownPrior as reason:
            part.why_no_marginal = f"Its prior cannot be pruned: {reason}."
    return "not needed"


def _prune(part: ProgramPart, links: Sequence[str], others: Sequence[str]) -> str:
    part.prune(links, others)
    removed = listed(sorted(part.pruned.removed))
    return f"pruned, with any bounds, for {listed(links)} (nodes removed: {removed})"


def _powers(factors: Factors, position: int) -> dict[Scope, float]:
    return {s: power for s, power in factors.powers.items() if power and s.position == position}


def _supply(
    chain: BoundChain,
    part: ProgramPart,
    divided: Sequence[str],
    pooled: Sequence[str],
    rest_cancels: bool,
) -> str:
    links = [*divided, *pooled]
    obstacles: dict[str, str] = {}  # By reason, as one reason may stop every way.
    try:
        part.own_marginal = {link: part.stated_prior(link, links) for link in links}
        is_flat = all(isinstance(prior, FlatPrior) for prior in part.own_marginal.values())
        return "flat, as the program states none" if is_flat else "stated in the program"
    except UnknownPrior as reason:
        obstacles[str(reason)] = f"It is not stated outright: {reason}."
    if divided:
        try:
            rest = {k: FlatPrior() if rest_cancels else part.stated_prior(k, links) for k in pooled}
            source = _prune(part, divided, pooled)
            part.own_marginal = dict.fromkeys(divided, FlatPrior()) | rest
            return source
        except UnknownPrior as reason:
            obstacles.setdefault(str(reason), f"It cannot be pruned: {reason}.")
    try:
        _require_few(sum(support.size for support in chain.supports(links).values()))
        part.own_marginal = _estimate(part, links)
        return f"estimated from {part.prior_draws} prior draws. {' '.join(obstacles.values())}"
    except UnknownPrior as reason:
        obstacles.setdefault(str(reason), f"It cannot be estimated: {reason}.")
    part.why_no_marginal = " ".join(obstacles.values())  # The plan reports this, if it needs one.
    return "not needed"


def _require_few(size: int) -> None:
    most = thresholds.ESTIMATED_ELEMENTS
    if size > most:
        raise UnknownPrior(f"it has {size} elements, and an estimate serves for at most {most}")


def _estimate(part: ProgramPart, links: Sequence[str]) -> EstimatedMarginal:
    draws = part.draw_prior(links, np.random.default_rng(0))
    _require_few(sum(values[0].size for values in draws.values()))  # Some show no shape until run.
    for column in columns_of(draws).T:  # Stan's come from Markov chains.
        ess, _ = mixing(column[None].astype(float))
        if ess < len(column) * thresholds.PRIOR_ESS:
            raise UnknownPrior(
                f"its {len(column)} prior draws have an effective sample size of {ess:.0f}, as "
                "when the prior is improper or has a narrow funnel"
            )
    try:
        return EstimatedMarginal(draws)
    except MeldingError as error:
        raise UnknownPrior(str(error)) from None

"""Whether the prior marginal that a user typed is the one that their program has."""

from collections.abc import Iterator, Sequence

import numpy as np

from melding.approximate.estimated import SmoothEstimate
from melding.arrays import Values, count_of, evenly
from melding.core.pools import Scope, power_terms
from melding.core.target import log_target_at_draws
from melding.engines.graph import UnknownPrior
from melding.engines.program import ProgramPart
from melding.errors import Concern, listed
from melding.model.density import Density, Term
from melding.model.marginals import as_marginal
from melding.model.supports import Integer
from melding.runs import Run

from . import thresholds
from .findings import NOT_CHECKED

POINTS = 400


def check_given_prior(run: Run, position: int) -> Iterator[Concern]:
    """Their log ratio should be constant where the meld lies, which is where it matters."""
    chain, part = run.chain, run.chain.parts[position]
    scope = Scope(position, chain.links_of(position))
    is_used = any(node.powers.get(scope) for node in run.root.walk())
    if not (is_used and isinstance(part, ProgramPart) and part.prior_marginal is not None):
        return
    links = chain.names(scope.links)
    melded = run.collect(run.root, 0, links)
    melded = {name: melded[name][evenly(count_of(melded), POINTS)] for name in links}
    try:
        densities, points, limit = _programs_own(run, part, links, melded)
    except UnknownPrior as reason:
        message = f"the prior marginal given for '{part.name}' against its program's, as {reason}."
        yield Concern(NOT_CHECKED, part.name, message)
        return
    own = log_target_at_draws([Term(1, density) for density in densities], points)
    spread = np.std(log_target_at_draws(power_terms(chain, scope, 1), points) - own)
    if not spread < limit:
        yield Concern(
            "wrong-marginal",
            part.name,
            f"the prior marginal given for '{part.name}' is not the prior that its program has for "
            f"{listed(links)}: the log of their ratio has an sd of {spread:.2g}.",
            "Leave `prior_marginal` out, and the program's own is used.",
            frozenset([position]),
        )


def _programs_own(
    run: Run, part: ProgramPart, links: Sequence[str], melded: Values
) -> tuple[list[Density], Values, float]:
    """Its densities, the points at which to compare, and how closely a right marginal follows."""
    try:
        stated = {link: part.stated_prior(link, links) for link in links}
    except UnknownPrior:
        supports = run.chain.supports(links, melded)
        size = sum(support.size for support in supports.values())
        if size > thresholds.ESTIMATED_ELEMENTS or any(
            isinstance(s, Integer) for s in supports.values()
        ):
            raise
        draws = part.in_chain_order(part.draw_prior(links, np.random.default_rng(0)))
        estimate = SmoothEstimate(draws, supports).estimate(links)
        if estimate.fails_held_out_draws:
            raise UnknownPrior("no density could be fitted to its prior draws") from None
        if estimate.share_beyond(melded) > thresholds.BEYOND_DRAWS:
            # A wrong marginal may itself have driven the meld to where the estimate is unknown.
            melded = {name: values[:POINTS] for name, values in draws.items()}
        return [estimate.density()], melded, thresholds.ESTIMATED_PRIOR_GAP
    marginal = as_marginal(stated, part.name, links, {})
    densities = marginal and marginal.reordered(part.orders).over(links)
    return densities or [], melded, thresholds.STATED_PRIOR_GAP

"""Whether the prior marginal that a user typed is the one that their program has."""

from collections.abc import Iterator, Sequence

import numpy as np

from melding.approximate.estimated import SmoothEstimate
from melding.arrays import Values, count_of, evenly
from melding.core.density import Density, Term
from melding.core.marginals import as_marginal
from melding.core.pools import Scope, power_terms
from melding.core.supports import Integer
from melding.core.target import log_target_at_draws
from melding.engines.graph import UnknownPrior
from melding.engines.program import PRIOR_DRAWS, ProgramPart
from melding.errors import Concern, listed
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
        densities, limit = _programs_own(run, part, links, melded)
    except UnknownPrior as reason:
        message = f"the prior marginal given for '{part.name}' against its program's, as {reason}."
        yield Concern(NOT_CHECKED, part.name, message)
        return
    own = log_target_at_draws([Term(1, density) for density in densities], melded)
    spread = np.std(log_target_at_draws(power_terms(chain, scope, 1), melded) - own)
    if not spread < limit:
        yield Concern(
            "wrong-marginal",
            part.name,
            f"the prior marginal given for '{part.name}' is not the prior that its program has for "
            f"{listed(links)}: over the meld, the log of their ratio has an sd of {spread:.2g}.",
            "Leave `prior_marginal` out, and the program's own is used.",
            frozenset([position]),
        )


def _programs_own(
    run: Run, part: ProgramPart, links: Sequence[str], melded: Values
) -> tuple[list[Density], float]:
    """Its densities, and how closely a right marginal follows them."""
    try:
        stated = {link: part.stated_prior(link, links) for link in links}
    except UnknownPrior:
        supports = run.chain.supports(links, melded)
        size = sum(support.size for support in supports.values())
        if size > thresholds.ESTIMATED_ELEMENTS or any(
            isinstance(s, Integer) for s in supports.values()
        ):
            raise
        draws = part.prior_draws(links, PRIOR_DRAWS, np.random.default_rng(0))
        estimate = SmoothEstimate(draws, supports).estimate(links)
        if estimate.fails_held_out_draws or estimate.share_beyond(melded) > thresholds.BEYOND_DRAWS:
            raise UnknownPrior("its prior draws do not pin it down where the meld lies") from None
        return [estimate.density()], thresholds.ESTIMATED_PRIOR_GAP
    marginal = as_marginal(stated, part.name, links, {})
    return (marginal and marginal.over(links)) or [], thresholds.STATED_PRIOR_GAP

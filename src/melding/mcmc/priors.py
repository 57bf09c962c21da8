"""Draws from a prior marginal, or from any product of densities of the links."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from melding.arrays import Values, evenly
from melding.core.pools import Scope, power_terms
from melding.core.target import log_target_at_draws
from melding.errors import MeldingError, listed
from melding.model.chain import BoundChain
from melding.model.density import Term, flat_density
from melding.model.marginals import Supports
from melding.model.part import Conditional, Length
from melding.model.supports import Layout

from .adaptive import AdaptiveMerge


def draw_marginal(
    chain: BoundChain,
    scope: Scope,
    count: int,
    rng: np.random.Generator,
    supports: Supports | None = None,
) -> Values:
    terms = power_terms(chain, scope, 1)
    supports = supports or chain.supports(chain.names(scope.links))
    marginal = chain.marginal(scope.position)
    assert marginal
    return marginal.draw(supports, count, rng) or draw_by_mcmc(terms, supports, count, rng)


def require_proper(chain: BoundChain, mixtures: Mapping[int, Iterable[int]]) -> None:
    """A mixture with an improper prior is all that prior, whatever its weights."""
    for link, positions in mixtures.items():
        names = chain.links[link]
        for position in () if chain.is_plugged_in(link) else positions:
            part = chain.parts[position]
            declared = {k: part.supports[k] for k in names if part.declares_supports}
            supports = {k: declared.get(k) or s for k, s in chain.supports(names).items()}
            if _has_endless_tail(power_terms(chain, Scope(position, (link,)), 1), supports):
                raise MeldingError(
                    f"a linear pool needs proper priors, and that of '{part.name}' for "
                    f"{listed(names)} is flat, or falls too slowly to integrate. Give it a proper "
                    "prior, or use LogPool()."
                )


def _has_endless_tail(terms: Sequence[Term], supports: Supports) -> bool:
    """Far out, a proper density must put less and less mass in each factor of ten."""
    layout = Layout(supports)
    lower, upper, is_whole = layout.bounds
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    logs = np.array([170.0, 340.0])
    # A whole number may index a table, which compiled code would read far past its end.
    elements = [j for j in evenly(layout.size, 20) if not is_whole[j]]
    for element, sign in product(elements, (-1, 1)):
        points = np.full((2, layout.size), 0.3)
        points[:, element] = sign * (logs if is_bounded[element] else np.exp(logs))
        values, log_jacobians = layout.constrain(points)
        if not np.isfinite(log_jacobians).all():
            continue
        # Few densities are written for such values, and one that fails there proves nothing.
        with suppress(MeldingError, IndexError), np.errstate(all="ignore"):
            masses = log_target_at_draws(terms, values) + log_jacobians
            near, far = masses + (0 if is_bounded[element] else logs)
            if near > -np.inf and far > near - 1e-9:
                return True
    return False


def draw_by_mcmc(
    terms: Sequence[Term], supports: Supports, count: int, rng: np.random.Generator
) -> Values:
    model = Conditional(supports, [Term(1, flat_density("the pooled prior"))])
    merge = AdaptiveMerge("the pooled prior", model, terms, [], rng)
    return merge.sample(Length(count, 1000, 3)).values

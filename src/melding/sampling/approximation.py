"""The normal approximation: a merge whose sides are fitted normals instead of stored draws."""

from collections.abc import Mapping

import numpy as np

from melding.errors import MeldingError, listed
from melding.merge.records import Stage, Stored
from melding.merge.step import merge
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.normal import Normal, normal_density, normal_product
from melding.model.part import Length
from melding.model.pools import Scope
from melding.model.supports import Integer, support_of

from .plan import Node
from .pool_terms import mixture_term, power_terms
from .pooled_prior import draw_marginal

PRIOR_DRAWS = 20_000


def check_approximable(chain: BoundChain, root: Node, split: str) -> None:
    if root.height != 1 or split != "subposterior":
        raise MeldingError(
            "the normal approximation is for one submodel and its one or two neighbours, "
            "with split='subposterior'"
        )
    if root.model.engine != "python":
        raise MeldingError(
            f"the normal approximation needs the density of '{root.model.name}' in Python"
        )
    for name, support in chain.supports(chain.names(range(len(chain.links)))).items():
        if isinstance(support, Integer):
            raise MeldingError(f"the link '{name}' is discrete, so it has no normal approximation")


def approximate_merge(
    chain: BoundChain,
    node: Node,
    mixtures: Mapping[int, tuple[float, float]],
    stored: Mapping[str, Stored],
    length: Length,
    rng: np.random.Generator,
) -> Stage:
    """Replace each end's subposterior, and any power of its prior, by a normal."""
    powers = dict(node.powers)
    terms: list[Term] = []
    fitted = {key: side for key, side in stored.items() if side.size > 1}
    for key, side in fitted.items():
        scope = Scope(node.children[key].position, (node.link_to(key),))
        normal = side_normal(chain, scope, powers.pop(scope, 0), side, rng)
        terms.append(Term(1, normal_density(normal)))
        if scope.links[0] in mixtures:
            terms.append(mixture_term(chain, scope.links[0], mixtures[scope.links[0]]))
    for scope, power in powers.items():
        if scope.position == node.position:
            terms += power_terms(chain, scope, power)
    plugged = {key: side for key, side in stored.items() if key not in fitted}
    return merge(node.model, terms, plugged, length, rng)


def side_normal(
    chain: BoundChain, scope: Scope, power: float, side: Stored, rng: np.random.Generator
) -> Normal:
    """The normal fitted to a side's draws, times a power of the normal fitted to its prior."""
    posterior = Normal.fit(side.values)
    if not power:
        return posterior
    declared = chain.supports(list(side.values))
    supports = {
        name: declared[name] if declared[name].shape == draws.shape[1:] else support_of(draws)
        for name, draws in side.values.items()
    }
    marginal = chain.parts[scope.position].marginal
    prior = marginal.as_normal(supports) if marginal else None
    prior = prior or Normal.fit(draw_marginal(chain, scope, PRIOR_DRAWS, rng, supports))
    product = normal_product([(1, posterior), (power, prior)])
    if product is None:
        raise MeldingError(
            f"the normal approximation of '{side.name}' is not positive definite: in some "
            f"direction of {listed(side.values)} its posterior is no tighter than its prior. "
            "Use ProductOfExperts(), or the parallel sampler."
        )
    return product

"""The factors of a pool as densities that a merge can evaluate, and draws from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numba import njit

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed
from melding.merge.evaluate import evaluate_terms
from melding.merge.step import merge
from melding.model.chain import BoundChain
from melding.model.density import Argument, Constant, Density, Packed, Term
from melding.model.marginals import Supports
from melding.model.part import Length, part_of
from melding.model.pools import Scope
from melding.model.submodel import Submodel
from melding.model.supports import Layout


def power_terms(chain: BoundChain, scope: Scope, power: float) -> list[Term]:
    model, names = chain.parts[scope.position], chain.names(scope.links)
    marginal = chain.marginal(scope.position)
    densities = marginal and marginal.over(names)
    if not densities:
        raise MeldingError(
            f"this pool and split need the prior marginal of '{model.name}' over "
            f"{listed(names)}; give it as `prior_marginal`, or use ProductOfExperts()"
        )
    return [Term(power, density) for density in densities]


def mixture_term(chain: BoundChain, link: int, weights: tuple[float, float]) -> Term:
    names = chain.links[link]
    parts = [power_terms(chain, Scope(link + side, (link,)), 1) for side in (0, 1)]
    mixture = _Mixture(names, np.log(weights), parts)
    arguments = {f"v{i}": name for i, name in enumerate(names)}
    label = f"the linear pool for {listed(names)}"
    return Term(1, Density(mixture, arguments, label, partial(mixture, many=True)))


@dataclass
class _Mixture:
    names: Sequence[str]
    log_weights: Any
    parts: Sequence[Sequence[Term]]

    def __call__(self, many: bool = False, **variables: Any) -> Any:
        values = dict(zip(self.names, variables.values(), strict=True))
        left, right = (
            evaluate_terms(terms, values) if many else sum(term.density(values) for term in terms)
            for terms in self.parts
        )
        return np.logaddexp(self.log_weights[0] + left, self.log_weights[1] + right)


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


def draw_by_mcmc(
    terms: Sequence[Term], supports: Supports, count: int, rng: np.random.Generator
) -> Values:
    local = {f"v{i}": name for i, name in enumerate(supports)}
    parameters = {key: supports[name] for key, name in local.items()}
    flat_prior = Submodel("the pooled prior", parameters, lambda: 0.0, rename=local)
    return merge(part_of(flat_prior), terms, {}, Length(count, 1000, 3), rng).values


def bounds_terms(supports: Supports) -> list[Term]:
    """A factor that is zero outside these bounds, for where no change of variables keeps them."""
    bounded = {name: s for name, s in supports.items() if np.isfinite(s.limits).any()}
    arguments: dict[str, Argument] = {
        "x": Packed(tuple(bounded)),
        "bounds": Constant(Layout(bounded).bounds),
    }
    return [Term(1, Density(_log_inside, arguments, "the bounds"))] if bounded else []


@njit(cache=True)
def _log_inside(x: Array, bounds: Array) -> float:
    for i in range(len(x)):
        if not bounds[0, i] <= x[i] <= bounds[1, i]:
            return -np.inf
    return 0.0

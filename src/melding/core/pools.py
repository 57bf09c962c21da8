"""Ways to pool the submodels' prior marginals into one prior for all the links (Section 2.2).

Every pool is a product of two kinds of factor: a power of one submodel's marginal, and a
mixture of the neighbours' marginals on a link that they share. A pool only lists its factors.
`plan.py` then subtracts one from the power of each submodel's marginal, to divide it out.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from melding.errors import MeldingError, listed
from melding.model.chain import BoundChain
from melding.model.density import Density, Term
from melding.model.part import Model
from melding.model.weights import dictator_of_each_link, equal_weights, position_of_dictator

from .target import log_target_at_draws


class Scope(NamedTuple):
    """One submodel's prior marginal on some or all of its links."""

    position: int
    links: tuple[int, ...]


@dataclass
class Factors:
    powers: dict[Scope, float] = field(default_factory=lambda: defaultdict(float))
    mixtures: dict[int, dict[int, float]] = field(default_factory=dict)  # By link and position.


class Pool:
    """A rule that makes one prior for all the links."""

    def _factors(self, chain: BoundChain) -> Factors:
        raise NotImplementedError


def factors_of(pool: Pool, chain: BoundChain) -> Factors:
    """The factors of `pool` on the links that are pooled, checked to give each of those a prior."""
    given, pooled = pool._factors(chain), chain.pooled_links()
    factors = Factors(mixtures={j: weights for j, weights in given.mixtures.items() if j in pooled})
    melded = set(chain.present) - chain.cut
    served = {
        j for (p, links), power in given.powers.items() if power and p in melded for j in links
    }
    for (position, links), power in given.powers.items():
        # A submodel that is left out lends its prior only where the others have none.
        links = tuple(j for j in links if j in pooled and (position in melded or j not in served))
        if links and position not in chain.cut:
            factors.powers[Scope(position, links)] += power
    covered = {j for scope, power in factors.powers.items() if power for j in scope.links}
    for j in pooled:
        if j not in covered and j not in factors.mixtures:
            names = [f"'{chain.parts[p].name}'" for p in chain.members[j] if p not in chain.cut]
            raise MeldingError(
                f"{pool!r} leaves the prior of {listed(chain.links[j])} flat; "
                f"give {' or '.join(names[:3])} a positive weight there"
            )
    return factors


def _read_weights(given: Sequence[Any]) -> tuple[float, ...]:
    try:
        weights = np.concatenate([[], *(np.asarray(part, float).ravel() for part in given)])
    except (TypeError, ValueError):
        raise MeldingError(f"pooling weights must be numbers; found {given}") from None
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise MeldingError(f"pooling weights must be finite and not negative; found {given}")
    return tuple(weights.tolist())


class LogPool(Pool):
    """The product of the marginals, each raised to its submodel's weight.

    With no weights, those on each link sum to one: a half each in a chain, and a third each where
    three share a link. So a prior that neighbours share is counted once, and the scale of a link
    does not matter. Weights that you give go in the order of the submodels.

    With bounded marginals the pool is proper if the weights on each link sum to at least
    one. Smaller weights are allowed, since light tails often keep it proper all the same.
    """

    def __init__(self, *weights: float) -> None:
        self.weights = _read_weights(weights)

    def __repr__(self) -> str:
        weights = listed(f"{weight:g}" for weight in self.weights) if self.weights else ""
        return f"LogPool({weights})"

    def _factors(self, chain: BoundChain) -> Factors:
        weights = self.weights or equal_weights(chain)
        if len(weights) != len(chain):
            raise MeldingError(
                f"a log pool needs one weight for each of the {len(chain)} submodels; "
                f"found {len(self.weights)}"
            )
        factors = Factors()  # Equation 16: the product over m of p_m(phi_m) ** weight_m.
        for position, weight in enumerate(weights):
            factors.powers[Scope(position, chain.links_of(position))] = weight
        return factors


class ProductOfExperts(Pool):
    """The log pool with every weight one. With the default split it needs no prior marginal.

    It counts twice any prior that neighbours share, and depends on the scale of each link.
    """

    def __repr__(self) -> str:
        return "ProductOfExperts()"

    def _factors(self, chain: BoundChain) -> Factors:
        return LogPool(*[1] * len(chain))._factors(chain)


class LinearPool(Pool):
    """For each link, a mixture of its neighbours' marginals. Links are then independent.

    For each link in turn, give a weight to each of its submodels: `LinearPool((1, 3), (1, 1))`.
    """

    def __init__(self, *weights: float | Sequence[float]) -> None:
        self.weights = _read_weights(weights)

    def __repr__(self) -> str:
        return f"LinearPool({listed(f'{weight:g}' for weight in self.weights)})"

    def _factors(self, chain: BoundChain) -> Factors:
        needed = sum(map(len, chain.members))
        if len(self.weights) != needed:
            raise MeldingError(
                f"a linear pool needs a weight for each submodel of each of the {len(chain.links)} "
                f"links, or {needed} in all; found {len(self.weights)} weights"
            )
        factors = Factors()  # Equations 18 to 20: a mixture for each link, and their product.
        remaining = iter(self.weights)
        for j, members in enumerate(chain.members):
            weights = {position: next(remaining) for position in members}
            weights = {p: weight for p, weight in weights.items() if weight and p not in chain.cut}
            if len(weights) > 1:
                factors.mixtures[j] = {p: w / sum(weights.values()) for p, w in weights.items()}
            elif weights:
                factors.powers[Scope(min(weights), (j,))] = 1
        return factors


class PartialDictatorialPool(Pool):
    """One submodel's marginal is the prior of its links, and `others` pools the remaining links.

    `others` is written for the whole chain. Its weights on the dictator's links go unused.
    """

    def __init__(self, dictator: Model | str, others: Pool | None = None) -> None:
        self.dictator = getattr(dictator, "name", dictator)
        self.others = others or ProductOfExperts()
        if not isinstance(self.others, Pool):
            raise MeldingError(f"`others` must be a pool, such as LogPool(1, 1); found {others!r}")

    def __repr__(self) -> str:
        return f"PartialDictatorialPool({self.dictator!r}, {self.others!r})"

    def _factors(self, chain: BoundChain) -> Factors:
        position = position_of_dictator(chain, self.dictator)  # Equation 21.
        ruled = chain.links_of(position)
        others = self.others._factors(chain)
        factors = Factors(mixtures={j: w for j, w in others.mixtures.items() if j not in ruled})
        factors.powers[Scope(position, ruled)] = 1
        for scope, power in others.powers.items():
            rest = tuple(j for j in scope.links if j not in ruled)
            if rest:
                factors.powers[Scope(scope.position, rest)] += power
        return factors


class CompleteDictatorialPool(Pool):
    """For each link, the neighbour whose marginal is its prior.

    Give one name for each link, in any order. A submodel that is chosen for several of its links
    keeps the dependence between them.
    """

    def __init__(self, *dictators: Model | str) -> None:
        self.dictators = tuple(getattr(dictator, "name", dictator) for dictator in dictators)

    def __repr__(self) -> str:
        return f"CompleteDictatorialPool({listed(map(repr, self.dictators))})"

    def _factors(self, chain: BoundChain) -> Factors:
        ruled = defaultdict(list)  # Equations 22 to 24.
        for j, position in enumerate(dictator_of_each_link(chain, self.dictators)):
            ruled[position].append(j)
        factors = Factors()
        for position, links in ruled.items():
            factors.powers[Scope(position, tuple(links))] = 1
        return factors


def power_terms(chain: BoundChain, scope: Scope, power: float) -> list[Term]:
    """A power of one prior marginal."""
    model, names = chain.parts[scope.position], chain.names(scope.links)
    marginal = chain.marginal(scope.position)
    densities = marginal and marginal.over(names)
    if not densities:
        found = "The one given does not cover just those." if marginal else model.why_no_marginal
        kind = "joint prior marginal" if len(scope.links) > 1 else "prior marginal"
        sentences = (
            f"this pool and split need the {kind} of '{model.name}' over {listed(names)}.",
            found,
            "Give it as `prior_marginal`, or let that submodel's prior dictate its links.",
            "ProductOfExperts() needs none, but counts twice any prior that neighbours share.",
        )
        raise MeldingError(" ".join(filter(None, sentences)))
    return [Term(power, density) for density in densities]


def mixture_term(chain: BoundChain, link: int, weights: Mapping[int, float]) -> Term:
    """The sum over its submodels m of weight_m p_m(link), as in equation 18."""
    names = chain.links[link]
    parts = [power_terms(chain, Scope(position, (link,)), 1) for position in weights]
    log_weights = np.log(list(weights.values()))

    def log_mixture(*logs: Any) -> Any:
        return reduce(np.logaddexp, map(np.add, log_weights, logs))

    def at_point(**values: Any) -> Any:
        return log_mixture(*(sum(term.density(values) for term in terms) for terms in parts))

    def at_draws(**draws: Any) -> Any:
        return log_mixture(*(log_target_at_draws(terms, draws) for terms in parts))

    label = f"the linear pool for {listed(names)}"
    return Term(1, Density(at_point, {name: name for name in names}, label, at_draws))

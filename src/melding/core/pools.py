"""Ways to pool the submodels' prior marginals into one prior for all the links (Section 2.2).

Every pool is a product of two kinds of factor: a power of one submodel's marginal, and a
mixture of two neighbours' marginals on the link that they share. A pool only lists its factors.
`plan.py` then subtracts one from the power of each submodel's marginal, to divide it out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from melding.errors import MeldingError, listed
from melding.model.chain import BoundChain
from melding.model.density import Density, Term
from melding.model.part import Model

from .target import log_target_at_draws


class Scope(NamedTuple):
    """One submodel's prior marginal on one or both of its links."""

    position: int
    links: tuple[int, ...]


@dataclass
class Factors:
    powers: dict[Scope, float] = field(default_factory=lambda: defaultdict(float))
    mixtures: dict[int, tuple[float, float]] = field(default_factory=dict)


class Pool:
    """A rule that makes one prior for all the links."""

    def _factors(self, chain: BoundChain) -> Factors:
        raise NotImplementedError


def factors_of(pool: Pool, chain: BoundChain) -> Factors:
    """The factors of `pool`, checked to give every link a prior."""
    factors = pool._factors(chain)
    covered = {j for scope, power in factors.powers.items() if power for j in scope.links}
    for j, link in enumerate(chain.links):
        if j not in covered and j not in factors.mixtures:
            first, second = (model.name for model in chain.parts[j : j + 2])
            raise MeldingError(
                f"{pool!r} leaves the prior of {listed(link)} flat; "
                f"give '{first}' or '{second}' a positive weight there"
            )
    return factors


def _read_weights(given: Sequence[Any]) -> tuple[float, ...]:
    try:
        weights = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise MeldingError(f"pooling weights must be numbers; found {given}") from None
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise MeldingError(f"pooling weights must be finite and not negative; found {given}")
    return tuple(weights.tolist())


class LogPool(Pool):
    """The product of the marginals, each raised to its submodel's weight.

    With no weights, each submodel has a half. The two on each link then sum to one, so a prior
    that neighbours share is counted once, and the scale of a link does not matter.

    With bounded marginals the pool is proper if the two weights on each link sum to at least
    one. Smaller weights are allowed, since light tails often keep it proper all the same.
    """

    def __init__(self, *weights: float) -> None:
        self.weights = _read_weights(weights)

    def __repr__(self) -> str:
        weights = listed(f"{weight:g}" for weight in self.weights) if self.weights else ""
        return f"LogPool({weights})"

    def _factors(self, chain: BoundChain) -> Factors:
        weights = self.weights or (0.5,) * len(chain)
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
    """For each link, a mixture of its two neighbours' marginals. Links are then independent.

    Give a pair of weights for each link, left neighbour first: `LinearPool((1, 3), (1, 1))`.
    """

    def __init__(self, *weights: float | Sequence[float]) -> None:
        self.weights = _read_weights(weights)

    def __repr__(self) -> str:
        return f"LinearPool({listed(f'{weight:g}' for weight in self.weights)})"

    def _factors(self, chain: BoundChain) -> Factors:
        if len(self.weights) != 2 * len(chain.links):
            raise MeldingError(
                f"a linear pool needs two weights for each of the {len(chain.links)} links; "
                f"found {len(self.weights)} weights"
            )
        factors = Factors()  # Equations 18 to 20: a mixture for each link, and their product.
        for j in range(len(chain.links)):
            left, right = self.weights[2 * j : 2 * j + 2]
            if left and right:
                factors.mixtures[j] = (left / (left + right), right / (left + right))
            elif left or right:
                factors.powers[Scope(j if left else j + 1, (j,))] = 1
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
        position = chain.position(self.dictator)  # Equation 21.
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
    """For each link in turn, the neighbour whose marginal is its prior.

    A submodel that is chosen for both of its links keeps the dependence between them.
    """

    def __init__(self, *dictators: Model | str) -> None:
        self.dictators = tuple(getattr(dictator, "name", dictator) for dictator in dictators)

    def __repr__(self) -> str:
        return f"CompleteDictatorialPool({listed(map(repr, self.dictators))})"

    def _factors(self, chain: BoundChain) -> Factors:
        if len(self.dictators) != len(chain.links):
            raise MeldingError(
                f"a complete dictatorial pool needs one submodel for each of the "
                f"{len(chain.links)} links; found {len(self.dictators)}"
            )
        ruled = defaultdict(list)  # Equations 22 to 24.
        for j, dictator in enumerate(self.dictators):
            position = chain.position(dictator)
            if position not in (j, j + 1):
                raise MeldingError(f"'{dictator}' has no prior for {listed(chain.links[j])}")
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


def mixture_term(chain: BoundChain, link: int, weights: tuple[float, float]) -> Term:
    """weight_1 p_m(link) + weight_2 p_m+1(link), as in equation 18."""
    names = chain.links[link]
    parts = [power_terms(chain, Scope(link + side, (link,)), 1) for side in (0, 1)]
    log_weights = np.log(weights)

    def log_mixture(left: Any, right: Any) -> Any:
        return np.logaddexp(log_weights[0] + left, log_weights[1] + right)

    def at_point(**values: Any) -> Any:
        return log_mixture(*(sum(term.density(values) for term in terms) for terms in parts))

    def at_draws(**draws: Any) -> Any:
        return log_mixture(*(log_target_at_draws(terms, draws) for terms in parts))

    label = f"the linear pool for {listed(names)}"
    return Term(1, Density(at_point, {name: name for name in names}, label, at_draws))

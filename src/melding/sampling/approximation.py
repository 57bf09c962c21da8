"""The normal approximation: a merge whose sides are fitted normals instead of stored draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from melding.arrays import Values, columns_of, evenly
from melding.errors import MeldingError, listed, warn
from melding.merge.evaluate import evaluate, evaluate_terms
from melding.merge.records import Stage, Stored, Usage
from melding.merge.step import merge
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.normal import Normal, normal_density, normal_product
from melding.model.part import Length
from melding.model.pools import Scope
from melding.model.supports import Integer, Real

from .plan import Node
from .pool_terms import bounds_terms, draw_marginal, mixture_term, power_terms

PRIOR_DRAWS = 20_000
WORST_SHIFT = 0.2  # Posterior sds.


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
    normals = {}
    for key, side in fitted.items():
        scope = Scope(node.children[key].position, (node.link_to(key),))
        normals[key] = _FittedSide.of(chain, scope, powers.pop(scope, 0), side, rng)
        terms.append(Term(1, normal_density(normals[key].product())))
        end, own = chain.parts[scope.position].supports, node.model.supports
        terms += bounds_terms(
            {k: s for k in side.values if (s := end[k]) and _is_narrower(s, own[k])}
        )
        if scope.links[0] in mixtures:
            terms.append(mixture_term(chain, scope.links[0], mixtures[scope.links[0]]))
    for scope, power in powers.items():
        if scope.position == node.position:
            terms += power_terms(chain, scope, power)
    plugged = {key: side for key, side in stored.items() if key not in fitted}
    stage = merge(node.model, terms, plugged, length, rng)
    for key, normal in normals.items():
        stage.sides[key] = normal.judge({name: stage.values[name] for name in stored[key].values})
    return stage


def _is_narrower(support: Real, other: Real | None) -> bool:
    (lower, upper), (low, high) = support.limits, (other or support).limits
    return bool(np.any((lower > low) | (upper < high)))


@dataclass
class _FittedSide:
    """The normal fitted to a side's draws, and the one that stands for a power of its prior."""

    stored: Stored
    power: float
    prior: Normal | None = None
    true_prior: Sequence[Term] = ()  # If the prior is not itself normal.

    @classmethod
    def of(
        cls, chain: BoundChain, scope: Scope, power: float, side: Stored, rng: np.random.Generator
    ) -> "_FittedSide":
        if not power:
            return cls(side, power)
        supports = chain.supports(list(side.values), side.values)
        marginal = chain.marginal(scope.position)
        if prior := marginal and marginal.as_normal(supports):
            return cls(side, power, prior)
        prior = Normal.fit(draw_marginal(chain, scope, PRIOR_DRAWS, rng, supports))
        return cls(side, power, prior, power_terms(chain, scope, 1))

    def product(self) -> Normal:
        posterior = Normal.fit(self.stored.values)
        if not self.prior:
            return posterior
        product = normal_product([(1, posterior), (self.power, self.prior)])
        if product is None:
            raise MeldingError(
                f"the normal approximation of '{self.stored.name}' is not positive definite: in "
                f"some direction of {listed(self.stored.values)} its posterior is no tighter than "
                "its prior. Use ProductOfExperts(), or the parallel sampler."
            )
        return product

    def judge(self, melded: Values) -> Usage:
        """How the errors of the fitted moments reach the meld, and what the normal prior does."""
        usage = Usage(self.stored.size, None, np.nan, np.ones((1, 1)))
        usage.leverage = _leverage(Normal.fit(self.stored.values), melded)
        if self.prior and self.true_prior:
            usage.further_error = self.power**2 * _leverage(self.prior, melded, 0) / PRIOR_DRAWS
            few = {name: draws[evenly(len(draws), 1000)] for name, draws in melded.items()}
            true = evaluate_terms(self.true_prior, few)
            ratios = self.power * (true - evaluate(normal_density(self.prior), few))
            weights, columns = (
                special.softmax(np.where(true > -np.inf, ratios, -1e300)),
                columns_of(few),
            )
            shift = np.max(np.abs(weights @ columns - columns.mean(axis=0)) / columns.std(axis=0))
            if shift > WORST_SHIFT:
                warn(
                    "not-normal",
                    f"the prior of {self.stored.name}",
                    f"the normal approximation also replaces the prior of '{self.stored.name}', "
                    f"which is far from normal. That moves the meld by {shift:.2f} sds. Use "
                    "method='parallel'.",
                )
        return usage


def _leverage(fitted: Normal, melded: Values, least: float = 1.0) -> float:
    """A melded mean's squared error, in its own variances, times the draws behind `fitted`.

    The error of a fitted variance counts for more the further the meld lies from the fitted mean.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(fitted.covariance))
    centre = np.concatenate([np.ravel(mean) for mean in fitted.mean.values()])
    white = (columns_of({name: melded[name] for name in fitted.mean}) - centre) @ whitener.T
    widest = np.linalg.eigvalsh(np.atleast_2d(np.cov(white.T)))[-1]
    return max(least, widest * (1 + 2 * np.square(white.mean(axis=0)).sum()))

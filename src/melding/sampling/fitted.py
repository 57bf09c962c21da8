"""A merge in which a fitted density stands in for a side's stored draws.

That serves where two neighbours have only draws, and where a merge runs out of them. The paper's
normal approximation is the simplest case: each side, and its prior, is one normal.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from melding.arrays import Array, Values, columns_of, evenly
from melding.errors import MeldingError, listed, warn
from melding.merge.evaluate import evaluate, evaluate_terms
from melding.merge.records import Stage, Stored, Usage
from melding.merge.step import merge, take
from melding.model.chain import BoundChain
from melding.model.density import Term
from melding.model.fitted import Table, fit_link
from melding.model.normal import Normal, normal_density, normal_product
from melding.model.part import Length
from melding.model.pools import Scope
from melding.model.supports import Integer, Real

from .carried import carry
from .plan import Node
from .pool_terms import bounds_terms, draw_marginal, power_terms

PRIOR_DRAWS = 20_000
WORST_SHIFT = 0.2  # Posterior sds.
ALIKE = 1.5  # In the log of the determinant of a covariance.


def check_approximable(chain: BoundChain, split: str) -> None:
    if split != "subposterior":
        raise MeldingError("the normal approximation needs split='subposterior'")
    for name, support in chain.supports(chain.names(range(len(chain.links)))).items():
        if isinstance(support, Integer):
            raise MeldingError(f"the link '{name}' is discrete, so it has no normal approximation")


def side_to_fit(link: Sequence[str], sides: Mapping[str, Values]) -> str:
    """At a junction the wider side makes the milder weights. Failing that, carry the least."""
    if len({tuple(values[name].shape[1:] for name in link) for values in sides.values()}) > 1:
        shapes = (listed(values[name].shape[1:] for name in link) for values in sides.values())
        raise MeldingError(f"the link {listed(link)} has the shapes {' and '.join(shapes)}")

    def width(side: str) -> float:
        columns = columns_of({name: sides[side][name] for name in link})
        if len(columns) == 1:
            return -np.inf
        return max(-1e9, np.linalg.slogdet(np.atleast_2d(np.cov(columns.T)))[1])

    return max(sides, key=lambda side: width(side) + ALIKE * (len(sides[side]) == len(link)))


def names_read(chain: BoundChain, node: Node, side: str, values: Values) -> list[str]:
    """Those of a side's variables that its merge involves."""
    read = {name for term in node.terms for name in term.density.variables}
    link = chain.links[node.link_to(side)]
    return [*link, *(name for name in values if name in read and name not in link)]


def fitted_merge(
    chain: BoundChain,
    node: Node,
    stored: Mapping[str, Stored],
    starts: Values,
    simplest: bool,
    length: Length,
    rng: np.random.Generator,
) -> Stage:
    """`stored` holds every variable of a fitted side. The links start at the last of `starts`."""
    offered = {key: side for key, side in stored.items() if key not in node.fitted}
    terms: list[Term] = []
    freed: Values = {}
    fits, powers, priors = {}, dict(node.powers), {}
    for key in node.fitted:
        side, declared = stored[key], node.neighbour(chain, key).supports
        read = {k: side.values[k] for k in names_read(chain, node, key, side.values)}
        fits[key] = read, fit_link(side.name, read, declared, simplest)
        terms.append(Term(1, fits[key][1].density(f"the density fitted to '{side.name}'")))
        freed |= {name: starts.get(name, draws) for name, draws in read.items()}
        if simplest:
            own, link = node.model.supports, node.link_to(key)
            terms += bounds_terms(
                {k: s for k in read if (s := declared.get(k)) and _is_narrower(s, own.get(k))}
            )
            scope = Scope(link + (key == "right"), (link,))
            if power := powers.pop(scope, 0):
                priors[key] = _NormalPrior(chain, scope, power, side.name, read, rng)
                terms.append(Term(power, normal_density(priors[key].normal)))
    terms += [t for scope, p in powers.items() if p for t in power_terms(chain, scope, p)]
    terms += node.mixture_terms
    given = {name for side in offered.values() for name in side.values}
    freed = {name: draws for name, draws in freed.items() if name not in given}
    stage = merge(node.model, terms, offered, length, rng, freed)

    links: Values = {}
    for key, side in offered.items():
        if (index := stage.sides[key].index) is not None:
            links |= {name: take(draws, index) for name, draws in side.values.items()}
    for key, (read, fit) in fits.items():
        side, melded = stored[key], {name: (links | stage.values)[name] for name in read}
        usage = Usage(side.size, None, np.nan, np.ones((1, 1)), "normal" if simplest else "fitted")
        usage.fit, stage.sides[key] = fit, usage
        if isinstance(fit, Table):
            usage.leverage = fit.leverage(melded)
        else:
            usage.leverage = _leverage(fit.standardise(melded))
        if key in priors:
            usage.further_error = priors[key].error_in(melded)
        declared = {
            k: s for part in node.children[key].walk() for k, s in part.model.supports.items()
        }
        carried, error = carry(side.name, side.values, melded, declared, rng)
        stage.values |= carried
        usage.further_error += error
    return stage


def _is_narrower(support: Real, other: Real | None) -> bool:
    (lower, upper), (low, high) = support.limits, (other or Real(support.shape)).limits
    return bool(np.any((lower > low) | (upper < high)))


class _NormalPrior:
    """The normal that the normal approximation puts in place of a power of a side's prior."""

    def __init__(
        self,
        chain: BoundChain,
        scope: Scope,
        power: float,
        owner: str,
        draws: Values,
        rng: np.random.Generator,
    ) -> None:
        self.power, self.owner = power, owner
        supports = chain.supports(chain.names(scope.links), draws)
        marginal = chain.marginal(scope.position)
        exact = marginal.as_normal(supports) if marginal else None
        self.true = [] if exact else power_terms(chain, scope, 1)
        self.normal = exact or Normal.fit(draw_marginal(chain, scope, PRIOR_DRAWS, rng, supports))
        if normal_product([(1, Normal.fit(draws)), (power, self.normal)]) is None:
            raise MeldingError(
                f"the normal approximation of '{owner}' is not positive definite: in "
                f"some direction of {listed(draws)} its posterior is no tighter than "
                "its prior. Use ProductOfExperts(), or the parallel sampler."
            )

    def error_in(self, melded: Values) -> float:
        """The squared error that fitting it adds. This warns if the true prior would differ."""
        if not self.true:
            return 0.0
        few = {k: melded[k][evenly(len(melded[k]), 1000)] for k in self.normal.mean}
        true, columns = evaluate_terms(self.true, few), columns_of(few)
        ratios = self.power * (true - evaluate(normal_density(self.normal), few))
        weights = special.softmax(np.where(true > -np.inf, ratios, -1e300))
        shift = np.max(np.abs(weights @ columns - columns.mean(axis=0)) / columns.std(axis=0))
        if shift > WORST_SHIFT:
            warn(
                "not-normal",
                f"the prior of {self.owner}",
                f"the normal approximation also replaces the prior of '{self.owner}', which is "
                f"far from normal. That moves the meld by {shift:.2f} sds. Use method='parallel'.",
            )
        centre = np.concatenate([np.ravel(mean) for mean in self.normal.mean.values()])
        white = np.linalg.solve(np.linalg.cholesky(self.normal.covariance), (columns - centre).T).T
        return self.power**2 * _leverage(white, 0) / PRIOR_DRAWS


def _leverage(white: Array, least: float = 1.0) -> float:
    """A melded mean's squared error, in its own variances, times the draws behind a fit.

    `white` is the meld, on the scale where those draws are standard. The error of a fitted
    variance counts for more the further the meld lies from the fitted mean.
    """
    widest = np.linalg.eigvalsh(np.atleast_2d(np.cov(white.T)))[-1]
    return max(least, widest * (1 + 2 * np.square(white.mean(axis=0)).sum()))

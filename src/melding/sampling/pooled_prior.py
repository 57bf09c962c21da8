"""The pooled prior by itself, for prior checks."""

import numpy as np
from numpy.typing import ArrayLike

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed
from melding.merge.evaluate import evaluate_terms
from melding.model.chain import BoundChain, Chain
from melding.model.normal import Normal, draw_normal, normal_part, normal_product
from melding.model.pools import Pool, Scope, factors_of

from .normalising import check_mixture
from .pool_terms import draw_by_mcmc, draw_marginal, mixture_term, power_terms


class PooledPrior:
    """The prior that `pool` gives to the links of `chain`."""

    def __init__(self, chain: Chain, pool: Pool) -> None:
        self._chain = bound = BoundChain(chain)
        self._pool = pool
        factors = factors_of(pool, bound)
        self._powers = {scope: power for scope, power in factors.powers.items() if power}
        self._mixtures = factors.mixtures
        self._terms = [t for s, p in self._powers.items() for t in power_terms(bound, s, p)]
        self._terms += [mixture_term(bound, j, weights) for j, weights in self._mixtures.items()]
        self._supports = bound.supports(bound.names(range(len(bound.links))))
        for link in self._mixtures:
            check_mixture(bound, link)

    def log_density(self, **links: ArrayLike) -> Array:
        """The log density, up to a constant. Leading axes broadcast, so a grid is one call."""
        if set(links) != set(self._supports):
            raise MeldingError(
                f"expected the links {listed(self._supports)}; found {listed(links)}"
            )
        arrays = {name: np.asarray(values) for name, values in links.items()}
        shapes = {name: support.shape for name, support in self._supports.items()}
        grid = np.broadcast_shapes(*(v.shape[: v.ndim - len(shapes[k])] for k, v in arrays.items()))
        rows = {
            name: np.broadcast_to(values, grid + shapes[name]).reshape(-1, *shapes[name])
            for name, values in arrays.items()
        }
        return evaluate_terms(self._terms, rows).reshape(grid)

    def as_normal(self) -> Normal:
        """The closed form, for a pool without mixtures whose marginals are all normal."""
        normal = self._closed_form()
        if normal is None:
            raise MeldingError(f"{self._pool!r} of these marginals has no normal closed form")
        return normal

    def _closed_form(self) -> Normal | None:
        powers = []
        for scope, power in self._powers.items():
            marginal = self._chain.marginal(scope.position)
            supports = self._chain.supports(self._chain.names(scope.links))
            normal = marginal.as_normal(supports) if marginal else None
            if not normal:
                return None
            powers.append((power, normal))
        product = None if self._mixtures else normal_product(powers)
        return product and normal_part(product, self._supports)

    def sample(self, draws: int = 4000, *, seed: int) -> Values:
        """Draws of each link. They are independent where a way is known, and otherwise MCMC."""
        chain, rng = self._chain, np.random.default_rng(seed)
        if normal := self._closed_form():
            return draw_normal(normal, draws, rng)
        links = [j for scope in self._powers for j in scope.links]
        if len(links) > len(set(links)) or any(power != 1 for power in self._powers.values()):
            return draw_by_mcmc(self._terms, self._supports, draws, rng)
        values: Values = {}
        for scope in self._powers:
            values |= draw_marginal(chain, scope, draws, rng)
        for j, (left_weight, _) in self._mixtures.items():
            left, right = (draw_marginal(chain, Scope(j + k, (j,)), draws, rng) for k in (0, 1))
            from_left = rng.random(draws) < left_weight
            values |= {k: np.where(from_left, left[k].T, right[k].T).T for k in left}
        return {name: values[name] for name in self._supports}

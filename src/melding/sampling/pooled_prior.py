"""The pooled prior by itself, for prior checks."""

import numpy as np
from numpy.typing import ArrayLike

from melding.arrays import Array, Values
from melding.core.normal import normal_product
from melding.core.pools import Pool, Scope, factors_of, mixture_term, power_terms
from melding.core.target import log_target_at_draws
from melding.diagnostics.findings import attempt, tell
from melding.diagnostics.inputs import check_marginal_names, check_mixture
from melding.errors import MeldingError, listed
from melding.mcmc.joint import bounds_terms
from melding.mcmc.priors import draw_by_mcmc, draw_marginal, require_proper
from melding.model.chain import BoundChain
from melding.model.normal import Normal, draw_normal, normal_part
from melding.model.tree import Tree
from melding.runtime.fingerprint import Description
from melding.runtime.user_code import refresh

from .program_priors import supply_marginals


class PooledPrior:
    """The prior that `pool` gives to the links of `chain`."""

    def __init__(self, chain: Tree, pool: Pool) -> None:
        self._chain = bound = BoundChain(chain, only_priors=True)
        self._pool = pool
        tell(attempt(check_marginal_names, bound))
        supply_marginals(bound, pool, dividing=False)
        factors = factors_of(pool, bound)
        self._powers = {scope: power for scope, power in factors.powers.items() if power}
        self._mixtures = factors.mixtures
        self._terms = [t for s, p in self._powers.items() for t in power_terms(bound, s, p)]
        self._terms += [mixture_term(bound, j, weights) for j, weights in self._mixtures.items()]
        names = bound.names(range(len(bound.links)))
        self._supports = bound.supports(names)
        # A distribution that reaches past its submodel's bounds is cut off there, as in Stan.
        self._bounds = bounds_terms(self._supports)
        for scope in self._powers:
            declared = bound.parts[scope.position].supports
            own = {name: declared[name] for name in bound.names(scope.links)}
            self._bounds += bounds_terms({name: s for name, s in own.items() if s})
        self._terms = [*self._bounds, *self._terms]
        refresh(Description(self._terms))
        require_proper(bound, self._mixtures)
        mixed = self._mixtures.items()
        tell([found for j, weights in mixed for found in attempt(check_mixture, bound, j, weights)])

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
        return log_target_at_draws(self._terms, rows).reshape(grid)

    def as_normal(self) -> Normal:
        """The closed form, for a pool without mixtures whose marginals are all normal.

        It is refused where the links' bounds cut off a noticeable part of that normal.
        """
        normal = self._closed_form()
        if normal is None or not self._holds(draw_normal(normal, 1000, np.random.default_rng(0))):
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
        rng = np.random.default_rng(seed)
        values = self._independent_draws(draws, rng)
        if values and self._holds(values):
            return values
        return draw_by_mcmc(self._terms, self._supports, draws, rng)

    def _holds(self, values: Values) -> bool:
        return bool(np.all(log_target_at_draws(self._bounds, values) == 0))

    def _independent_draws(self, draws: int, rng: np.random.Generator) -> Values | None:
        """These know nothing of the bounds."""
        chain = self._chain
        normal = self._closed_form()
        if normal:
            return draw_normal(normal, draws, rng)
        links = [j for scope in self._powers for j in scope.links]
        if len(links) > len(set(links)) or any(power != 1 for power in self._powers.values()):
            return None
        values: Values = {}
        for scope in self._powers:
            values |= draw_marginal(chain, scope, draws, rng)
        for j, weights in self._mixtures.items():
            parts = [draw_marginal(chain, Scope(p, (j,)), draws, rng) for p in weights]
            chosen = np.searchsorted(np.cumsum([*weights.values()])[:-1], rng.random(draws))
            for name in parts[0]:
                values[name] = np.stack([part[name] for part in parts])[chosen, np.arange(draws)]
        return {name: values[name] for name in self._supports}

"""A prior marginal estimated from prior draws, for links whose prior has no formula."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from melding.arrays import Values, as_numbers
from melding.errors import MeldingError, check_dict, listed
from melding.model.agreement import Order
from melding.model.density import Density
from melding.model.marginals import Marginal, Supports, marginal_of
from melding.model.supports import Integer, Real, support_of

from .fitted import FittedDensity, fit_density

FEWEST_DRAWS = 100


class EstimatedMarginal:
    """A smooth estimate of the links' prior: a mixture of normals, fitted to prior draws.

    It puts no mass outside the links' bounds, and adapts to heavy tails. It serves for up to six
    continuous elements, within the range of the draws. `sample` checks it on held-out draws,
    and warns if it fails or if its error would move the meld. A few thousand draws usually serve.

    Args:
        draws: Prior draws of each continuous link, with the draw as first axis.
        supports: The support of each link that is bounded, if no submodel declares it.
    """

    def __init__(
        self, draws: Mapping[str, ArrayLike], supports: Mapping[str, Real] | None = None
    ) -> None:
        check_dict(draws, "the draws of an EstimatedMarginal")
        self._draws = {name: as_numbers(values) for name, values in draws.items()}
        unknown = set(supports or {}) - set(draws)
        if unknown:
            raise MeldingError(f"there are no prior draws of {listed(sorted(unknown))}")
        self._supports = {k: support_of(v) for k, v in self._draws.items()} | dict(supports or {})
        counts = {len(values) for values in self._draws.values()}
        if len(counts) != 1 or min(counts) < FEWEST_DRAWS:
            raise MeldingError(
                f"every link needs the same number of prior draws, at least {FEWEST_DRAWS}; "
                f"found {listed(sorted(counts))}"
            )
        for name, support in self._supports.items():
            lower, upper = support.limits
            values = self._draws[name]
            if isinstance(support, Integer) or len(np.unique(values, axis=0)) < len(values) / 10:
                raise MeldingError(f"'{name}' is discrete; give its prior marginal as a function")
            if values.shape[1:] != support.shape or not np.all((lower < values) & (values < upper)):
                raise MeldingError(f"the prior draws of '{name}' must lie inside its support")


@dataclass
class SmoothEstimate(Marginal):
    draws: Values
    supports: Supports

    def __post_init__(self) -> None:
        self.variables = list(self.draws)

    def reordered(self, orders: Mapping[str, Order]) -> Marginal:
        draws, supports = dict(self.draws), dict(self.supports)
        for name in orders.keys() & draws.keys():
            lower, upper = map(orders[name].to_chain, supports[name].limits)
            supports[name] = Real(lower.shape, lower=lower, upper=upper)
            draws[name] = orders[name].to_chain(draws[name])
        return SmoothEstimate(draws, supports)

    def within(self, supports: Supports) -> Marginal:
        """A bound is taken up where there was none, unless prior draws lie beyond it."""
        bounded = dict(self.supports)
        for name in bounded.keys() & supports.keys():
            draws, (lower, upper) = self.draws[name], bounded[name].limits
            if supports[name].shape == draws.shape[1:]:
                low, high = supports[name].limits
                lower = np.where(np.isinf(lower) & (low < draws.min(axis=0)), low, lower)
                upper = np.where(np.isinf(upper) & (high > draws.max(axis=0)), high, upper)
                bounded[name] = Real(draws.shape[1:], lower=lower, upper=upper)
        return SmoothEstimate(self.draws, bounded)

    def estimate(self, names: Sequence[str]) -> FittedDensity:
        draws = {name: self.draws[name] for name in names}
        return fit_density(f"the prior draws of {listed(names)}", draws, self.supports, "prior")

    def over(self, names: Sequence[str]) -> list[Density] | None:
        return [self.estimate(names).density()] if set(names) <= set(self.draws) else None

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values:
        return self.estimate(list(supports)).draw(count, rng)

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        return SmoothEstimate(
            {names.get(name, name): values for name, values in self.draws.items()},
            {names.get(name, name): support for name, support in self.supports.items()},
        )


@marginal_of.register
def _smooth_estimate(given: EstimatedMarginal) -> Marginal:
    return SmoothEstimate(given._draws, given._supports)

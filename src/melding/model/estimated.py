"""A prior marginal estimated from prior draws, for links whose prior has no formula."""

from collections.abc import Mapping, Sequence

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed

from .density import Constant, Density, Packed
from .marginals import Marginal, Supports
from .supports import Integer, Layout, Real, support_of

FEWEST_DRAWS = 100
# Warn when more than TOO_MANY of the melded draws lie where only this share of prior draws do.
OUTSKIRTS, TOO_MANY = 0.01, 0.1


class EstimatedMarginal:
    """A kernel density estimate of the links' prior.

    The estimate is made on the unconstrained scale, so it puts no mass outside the bounds.
    The kernels' centres are drawn in a little, so that smoothing adds no variance. One
    evaluation costs time in proportion to the number of draws; a few thousand usually serve.

    Args:
        draws: Prior draws of each continuous link, with the draw as first axis.
        supports: The support of each link that is bounded.
    """

    def __init__(
        self, draws: Mapping[str, ArrayLike], supports: Mapping[str, Real] | None = None
    ) -> None:
        self._draws = {name: np.asarray(values) for name, values in draws.items()}
        if unknown := set(supports or {}) - set(draws):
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


class KernelEstimate(Marginal):
    estimated = True

    def __init__(self, given: EstimatedMarginal) -> None:
        self._draws, self._supports = given._draws, given._supports

    def _smooth(self, names: Sequence[str]) -> tuple[Layout, Array, Array, Array]:
        """The layout, unconstrained draws, kernel centres and the kernel's Cholesky factor."""
        layout = Layout({name: self._supports[name] for name in names})
        points = layout.unconstrain(layout.pack(self._draws, len(self._draws[names[0]])))
        width = len(points) ** (-1 / (layout.size + 4))  # Scott's rule.
        mean = points.mean(axis=0)
        centres = mean + np.sqrt(1 - width**2) * (points - mean)
        return layout, points, centres, width * np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))

    def over(self, names: Sequence[str]) -> list[Density] | None:
        if not set(names) <= set(self._draws):
            return None
        layout, _, centres, factor = self._smooth(names)
        whitener = np.ascontiguousarray(np.linalg.inv(factor).T)
        constant = -np.log(len(centres)) - np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
        data = {
            "bounds": layout.bounds,
            "centres": centres @ whitener,
            "whitener": whitener,
            "constant": float(constant),
        }
        arguments = {"x": Packed(tuple(names))} | {k: Constant(v) for k, v in data.items()}
        return [Density(_log_density, arguments, f"the estimated prior of {listed(names)}")]

    def draw(self, supports: Supports, count: int, rng: np.random.Generator) -> Values:
        layout, _, centres, factor = self._smooth(list(supports))
        noise = rng.standard_normal((count, layout.size)) @ factor.T
        return layout.constrain(rng.choice(centres, count) + noise)[0]

    def renamed(self, names: Mapping[str, str]) -> Marginal:
        return KernelEstimate(
            EstimatedMarginal(
                {names.get(name, name): values for name, values in self._draws.items()},
                {names.get(name, name): support for name, support in self._supports.items()},
            )
        )

    def complaint(self, values: Values) -> str | None:
        layout, points, _, factor = self._smooth(list(values))
        whitener = np.linalg.inv(factor).T
        tree = KDTree(points @ whitener)
        # Sparseness is the distance to the fifth nearest prior draw, other than the point itself.
        limit = np.quantile(tree.query(tree.data, [6])[0], 1 - OUTSKIRTS)
        melded = layout.unconstrain(layout.pack(values, len(next(iter(values.values())))))
        share = np.mean(tree.query(np.nan_to_num(melded) @ whitener, [5])[0] > limit)
        if share <= TOO_MANY:
            return None
        return (
            f"{share:.0%} of the melded draws of {listed(values)} lie beyond the prior draws that "
            "the estimated marginal rests on. Give more prior draws, a formula, or a pool in "
            "which this marginal cancels."
        )


@njit(cache=True)
def _log_density(
    x: Array, bounds: Array, centres: Array, whitener: Array, constant: float
) -> float:
    point = x.copy()
    for i in range(x.size):
        above, below = x[i] - bounds[0, i], bounds[1, i] - x[i]
        if above <= 0 or below <= 0:
            return -np.inf
        if min(above, below) < np.inf:
            point[i] = np.log(above) if above < np.inf else 0.0
            point[i] -= np.log(below) if below < np.inf else 0.0
            constant += np.log(1 / above + 1 / below)
    point = point @ whitener
    distances = np.zeros(len(centres))
    for k in range(len(centres)):
        for i in range(x.size):
            distances[k] += (point[i] - centres[k, i]) ** 2 / 2
    nearest = distances.min()
    return constant - nearest + np.log(np.exp(nearest - distances).sum())

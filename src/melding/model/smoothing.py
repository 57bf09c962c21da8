"""A smooth density fitted to draws, and ways to find out whether it can be trusted.

Each element is freed from its bounds, and its tails are drawn in by an inverse hyperbolic sine.
The result is fitted by a mixture of normals, whose number held-out draws choose. The simplest
case is one normal, with neither change of scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy import special
from scipy.spatial import KDTree

from melding.arrays import Array, Values, columns_of, count_of, evenly
from melding.errors import MeldingError, listed
from melding.runtime.fingerprint import fingerprint
from melding.runtime.vector_loops import squared_distance

from .density import Argument, Constant, Density, Packed
from .mixture import Mixture
from .supports import Layout, Real

COMPONENTS = (1, 2, 3, 4, 6, 9, 13)
DRAWS_A_PARAMETER = 5
TAIL_SCALES = np.array(
    [1e6, 8, 4, 2, 1, 0.5]
)  # In interquartile ranges. The first changes nothing.
HELD_OUT, NEIGHBOURS = 2000, 10
CROWD = 15  # So many draws at the very end of their range show a bound.
WORST_EXCESS = 0.025  # Of neighbours from a draw's own sample, over one half.
_fitted: dict[str, "SmoothDensity"] = {}


@dataclass(frozen=True)
class SmoothDensity:
    layout: Layout
    tails: Array  # Rows: the centre and the scale of each inverse hyperbolic sine.
    mean: Array
    factor: Array  # Of the covariance, once the tails are drawn in.
    points: Array  # The draws, with mean zero and unit covariance.
    mixture: Mixture

    def standardise(self, values: Values) -> Array:
        free = self.layout.unconstrain(self.layout.pack(values, count_of(values)))
        drawn_in = np.arcsinh((np.nan_to_num(free) - self.tails[0]) / self.tails[1])
        return np.linalg.solve(self.factor, (drawn_in - self.mean).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Values:
        drawn_in = self.mean + self.mixture.draw(count, rng) @ self.factor.T
        return self.layout.constrain(self.tails[0] + self.tails[1] * np.sinh(drawn_in))[0]

    def density(self, label: str) -> Density:
        mixture = self.mixture
        data = {
            "bounds": self.layout.bounds,
            "tails": self.tails,
            "log_peaks": mixture.log_peaks - np.linalg.slogdet(self.factor)[1],
            "centres": self.mean + mixture.centres @ self.factor.T,
            "whiteners": mixture.whiteners @ np.linalg.inv(self.factor),
        }
        arguments: dict[str, Argument] = {"x": Packed(tuple(self.layout.supports))}
        return Density(_log_density, arguments | {k: Constant(v) for k, v in data.items()}, label)

    def fails_held_out_draws(self) -> bool:
        """Mixed with draws from a fit to the rest, do held-out draws lie nearer to one another?"""
        rest, real = _held_out(self.points)
        real = real[np.append(True, np.diff(real, axis=0).any(axis=1))]  # Without MCMC's repeats.
        real = real[:: _spacing(real)]
        made = Mixture.fit(rest, self.mixture.components).draw(len(real), np.random.default_rng(0))
        both = np.concatenate([real, made])
        nearest = KDTree(both).query(both, range(2, NEIGHBOURS + 2))[1].clip(0, len(both) - 1)
        alike = (nearest < len(real)) == (np.arange(len(both)) < len(real))[:, None]
        # Even for normal draws a fit misses a little, and more so in many dimensions.
        parameters = _parameters(1, self.layout.size)
        allowed = WORST_EXCESS + 0.1 * parameters * _spacing(rest) / len(rest)
        return alike.mean() - 0.5 > max(allowed, 4 / np.sqrt(2 * alike.size))

    def share_beyond(self, values: Values, outskirts: float) -> float:
        """The share of `values` that are as lonely as the loneliest `outskirts` of the draws."""
        tree = KDTree(self.points)
        # Loneliness is the distance to the fifth nearest draw, other than the point itself.
        limit = np.quantile(tree.query(self.points, [6])[0], 1 - outskirts)
        return float(np.mean(tree.query(self.standardise(values), [5])[0] > limit))

    def richer(self) -> Mixture:
        """A mixture with more components, if there are draws for them. It shows this one's bias."""
        more = 2 * self.mixture.components + 1
        while more > 1 and not _affordable(more, self.points):
            more -= 1
        return Mixture.fit(self.points, more)

    def halves(self) -> list[Mixture]:
        """The mixture fitted to each half of the draws, which shows its noise."""
        return [Mixture.fit(h, self.mixture.components) for h in np.array_split(self.points, 2)]

    def shift(self, other: Mixture, values: Values, power: float = 1) -> Array:
        """How far the means of `values` move, in sds, if this power of `other` takes its place."""
        points, columns = self.standardise(values), columns_of(values)
        logs = other.log_density(points) - self.mixture.log_density(points)
        moved = special.softmax(power * logs) @ (columns - columns.mean(axis=0))
        return np.where(np.ptp(columns, axis=0) > 0, moved / (columns.std(axis=0) + 1e-300), 0)


def smooth(draws: Values, supports: Mapping[str, Real], simplest: bool = False) -> SmoothDensity:
    layout = Layout({k: Real(v.shape[1:]) if simplest else supports[k] for k, v in draws.items()})
    key = fingerprint(draws, layout.bounds, simplest)
    if key not in _fitted:
        if len(_fitted) > 16:
            _fitted.clear()
        free = layout.unconstrain(layout.pack(draws, count_of(draws)))
        _fitted[key] = _fit(layout, free, simplest)
    return _fitted[key]


def _fit(layout: Layout, free: Array, simplest: bool) -> SmoothDensity:
    tails = np.array([tail_of(column, simplest)[:2] for column in free.T]).T
    drawn_in = np.arcsinh((free - tails[0]) / tails[1])
    mean, covariance = drawn_in.mean(axis=0), np.atleast_2d(np.cov(drawn_in.T))
    sds = np.sqrt(np.diag(covariance))
    if np.any(sds == 0) or np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < 1e-10:
        raise MeldingError(
            f"the draws of {listed(layout.supports)} have no density, as one element is constant "
            "or follows from the others; leave that one out of the link"
        )
    factor = np.linalg.cholesky(covariance)
    points = np.linalg.solve(factor, (drawn_in - mean).T).T
    whole = SmoothDensity(layout, tails, mean, factor, points, Mixture.fit(points, 1))
    return whole if simplest else replace(whole, mixture=Mixture.fit(points, _components(points)))


def _components(points: Array) -> int:
    """The fewest that held-out draws do not find clearly worse than the best."""
    (rest, held), scores = _held_out(points), []
    for count in COMPONENTS:
        if count > 1 and not _affordable(count, rest):
            break
        scores.append(Mixture.fit(rest, count).log_density(held))
        if len(scores) - np.mean(scores, axis=1).argmax() > 2:
            break
    losses = scores[np.mean(scores, axis=1).argmax()] - np.array(scores)
    close = losses.mean(axis=1) <= losses.std(axis=1) * np.sqrt(_spacing(held) / len(held))
    return COMPONENTS[close.argmax()]


def _parameters(components: int, size: int) -> int:
    return components * (size + 1) * (size + 2) // 2


def _affordable(components: int, points: Array) -> bool:
    return DRAWS_A_PARAMETER * _parameters(components, points.shape[1]) <= len(points)


def _held_out(points: Array) -> tuple[Array, Array]:
    """Most of the draws, and the rest. Those are runs, in case draws are MCMC or were sorted."""
    held = np.arange(len(points)) * 20 // len(points) % 4 == 2
    return points[~held], points[held][evenly(held.sum(), HELD_OUT)]


def _spacing(points: Array) -> int:
    """A lag at which successive draws have forgotten one another."""
    centred, lag = points - points.mean(axis=0), 1
    while lag < len(points) / 20:
        shared = np.sum(centred[lag:] * centred[:-lag], axis=0) / np.sum(centred**2, axis=0)
        if shared.mean() < 0.1 and shared.max() < 0.3:
            break
        lag += 1 + lag // 2
    return lag


def tail_of(column: Array, unchanged: bool = False) -> tuple[float, float, float]:
    """The centre, the scale under which the result is likeliest to be normal, and its score."""
    low, centre, high = np.quantile(column, [0.25, 0.5, 0.75])
    scales = TAIL_SCALES[: 1 if unchanged else None, None] * (high - low or column.std() or 1.0)
    log_slopes = -np.log(np.hypot(column - centre, scales)).mean(axis=1)
    scores = log_slopes - np.log(np.arcsinh((column - centre) / scales).std(axis=1) + 1e-300)
    scores[0] += max(0.003, 4 / len(column))  # Chance alone favours some change.
    return centre, scales[scores.argmax(), 0], scores.max()


def likely_support(draws: Array, declared: Real | None) -> Real:
    """What was declared, and bounds wherever the draws behave as if they had them."""
    shape, columns = draws.shape[1:], draws.reshape(len(draws), -1)
    lower, upper = (np.array(end).ravel() for end in (declared or Real(shape)).limits)
    for i, column in enumerate(columns.T):
        if not lower[i] < column.min() <= column.max() < upper[i]:
            lower[i], upper[i] = -np.inf, np.inf
        if np.isinf([lower[i], upper[i]]).all() and column.min() > 0:
            lower[i], upper[i] = _likeliest_bounds(column)
        low, high, near = -edge_of(-column), edge_of(column), 0.1 * column.std()
        lower[i] = low if low > lower[i] + near else lower[i]
        upper[i] = high if high < upper[i] - near else upper[i]
    return Real(shape, lower=lower.reshape(shape), upper=upper.reshape(shape))


def _likeliest_bounds(positive: Array) -> tuple[float, float]:
    """Whether the draws, their logs or their logits are nearest to normal."""
    scores = {(-np.inf, np.inf): tail_of(positive)[2] + 0.01}
    scores[0, np.inf] = tail_of(np.log(positive))[2] - np.log(positive).mean()
    if positive.max() < 1:
        scores[0, 1] = tail_of(special.logit(positive))[2] - np.log(positive - positive**2).mean()
    return max(scores, key=scores.__getitem__)


def edge_of(column: Array) -> float:
    """Draws that crowd against their maximum would have passed it, but for a bound there."""
    top = np.unique(column)[-CROWD:]
    if len(top) < CROWD or np.ptp(top) > 0.1 * np.subtract(*np.quantile(column, [0.75, 0.25])):
        return np.inf
    return max(top[-1] + np.ptp(top) / CROWD, np.nextafter(top[-1], np.inf))


@njit(cache=True)
def _log_density(
    x: Array, bounds: Array, tails: Array, log_peaks: Array, centres: Array, whiteners: Array
) -> float:
    point, total = np.empty(x.size), -x.size * np.log(2 * np.pi) / 2
    for i in range(x.size):
        free, above, below = x[i], x[i] - bounds[0, i], bounds[1, i] - x[i]
        if above <= 0 or below <= 0:
            return -np.inf
        if min(above, below) < np.inf:
            free = np.log(above) if above < np.inf else 0.0
            free -= np.log(below) if below < np.inf else 0.0
            total += np.log(1 / above + 1 / below)
        total -= np.log(np.hypot(free - tails[0, i], tails[1, i]))
        point[i] = np.arcsinh((free - tails[0, i]) / tails[1, i])
    mixed = -np.inf
    for k in range(len(log_peaks)):
        mixed = np.logaddexp(
            mixed, log_peaks[k] - squared_distance(point, centres[k], whiteners[k]) / 2
        )
    return total + mixed

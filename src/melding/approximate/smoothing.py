"""A smooth density of the columns of a matrix of draws.

Each column is freed from its bounds, and its tails are drawn in by an inverse hyperbolic sine.
The result is fitted by a mixture of normals, whose number held-out draws choose. The simplest
case is one normal, with neither change of scale.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import special
from scipy.spatial import KDTree

from melding.arrays import Array, evenly
from melding.model.supports import Layout, Real, unconstrain
from melding.vectors import squared_distance

COMPONENTS = (1, 2, 3, 4, 6, 9, 13)
DRAWS_A_PARAMETER = 5
# In interquartile ranges. The first changes nothing.
TAIL_SCALES = np.array([1e6, 8, 4, 2, 1, 0.5])
HELD_OUT, NEIGHBOURS = 2000, 10
CROWD = 15  # So many draws at the very end of their range show a bound.
WORST_EXCESS = 0.025  # Of neighbours from a draw's own sample, over one half.
MOST_FITTED = 20_000
WIDE_SHARE = 0.002  # One normal keeps this much of the mass, and fills gaps between far draws.


class Mixture(NamedTuple):
    """Of normals, fitted by scikit-learn's EM algorithm."""

    weights: Array
    centres: Array
    whiteners: Array  # The inverse of each covariance's Cholesky factor.

    @classmethod
    def fit(cls, points: Array, components: int) -> "Mixture":
        """`points` have a mean near zero and a covariance near the identity."""
        unit = np.eye(points.shape[1])[None]
        if components == 1:
            factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-9 * unit)
            return cls(np.ones(1), points.mean(axis=0)[None], np.linalg.inv(factor))
        from sklearn.mixture import GaussianMixture  # It takes a second to import.

        options = {"tol": 1e-4, "reg_covar": 1e-4, "init_params": "k-means++", "random_state": 0}
        with warnings.catch_warnings(action="ignore"):
            found = GaussianMixture(components, **options).fit(
                points[evenly(len(points), MOST_FITTED)]
            )
        return cls(
            np.append((1 - WIDE_SHARE) * found.weights_, WIDE_SHARE),
            np.vstack([found.means_, 0 * unit[0, 0]]),
            np.vstack([found.precisions_cholesky_.swapaxes(1, 2), unit]),
        )

    @property
    def components(self) -> int:
        return max(1, len(self.weights) - 1)

    @property
    def log_peaks(self) -> Array:
        return np.log(self.weights) + np.linalg.slogdet(self.whiteners)[1]

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all mixtures share."""
        parts = zip(self.centres, self.whiteners, strict=True)
        squares = np.array([np.square((points - c) @ w.T).sum(axis=1) for c, w in parts])
        return special.logsumexp(self.log_peaks[:, None] - squares / 2, axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.centres.shape[1]))
        for k, (centre, whitener) in enumerate(zip(self.centres, self.whiteners, strict=True)):
            points[which == k] = centre + np.linalg.solve(whitener, points[which == k].T).T
        return points


@dataclass(frozen=True)
class SmoothDensity:
    layout: Layout
    tails: Array  # Rows: the centre and the scale of each inverse hyperbolic sine.
    mean: Array
    factor: Array  # Of the covariance, once the tails are drawn in.
    points: Array  # The draws, with mean zero and unit covariance.
    mixture: Mixture

    @classmethod
    def fit(
        cls, rows: Array, support: Real, components: int | None = None, plain: bool = False
    ) -> "SmoothDensity":
        """Held-out draws choose the `components` if none are given. `plain` keeps the tails."""
        layout = Layout({"x": support})
        free = layout.unconstrain(rows)
        tails = np.array([tail_of(column, plain)[:2] for column in free.T]).T.copy()
        drawn_in = np.arcsinh((free - tails[0]) / tails[1])
        mean, covariance = drawn_in.mean(axis=0), np.atleast_2d(np.cov(drawn_in.T))
        factor = np.linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-30))
        points = np.linalg.solve(factor, (drawn_in - mean).T).T
        while components and components > 1 and not _affordable(components, points):
            components -= 1
        mixture = Mixture.fit(points, components or _components(points))
        return cls(layout, tails, mean, factor, points, mixture)

    @property
    def constants(self) -> dict[str, Array]:
        """The arguments of `log_density`."""
        return {
            "bounds": self.layout.bounds,
            "tails": self.tails,
            "log_peaks": self.mixture.log_peaks - np.linalg.slogdet(self.factor)[1],
            "centres": self.mean + self.mixture.centres @ self.factor.T,
            "whiteners": self.mixture.whiteners @ np.linalg.inv(self.factor),
        }

    def log_densities(self, rows: Array) -> Array:
        return _log_densities(np.ascontiguousarray(rows), *self.constants.values())

    def standardise(self, rows: Array) -> Array:
        free = np.nan_to_num(self.layout.unconstrain(rows))
        drawn_in = np.arcsinh((free - self.tails[0]) / self.tails[1])
        return np.linalg.solve(self.factor, (drawn_in - self.mean).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        drawn_in = self.mean + self.mixture.draw(count, rng) @ self.factor.T
        return self.layout.constrain_rows(self.tails[0] + self.tails[1] * np.sinh(drawn_in))[0]

    def fails_held_out_draws(self) -> bool:
        """Mixed with draws from a fit to the rest, do held-out draws lie nearer to one another?

        This is the nearest-neighbour test of Schilling, JASA 81, 1986.
        """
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
def log_density(
    x: Array,
    columns: Array,
    bounds: Array,
    tails: Array,
    log_peaks: Array,
    centres: Array,
    whiteners: Array,
) -> float:
    """The density at these `columns` of `x`."""
    point, total = np.empty(columns.size), -columns.size * np.log(2 * np.pi) / 2
    for i in range(columns.size):
        value, lower, upper = x[columns[i]], bounds[0, i], bounds[1, i]
        if value <= lower or value >= upper:
            return -np.inf
        if lower > -np.inf or upper < np.inf:  # The Jacobian.
            total += np.log(1 / (value - lower) + 1 / (upper - value))
        free = unconstrain(value, lower, upper)
        total -= np.log(np.hypot(free - tails[0, i], tails[1, i]))
        point[i] = np.arcsinh((free - tails[0, i]) / tails[1, i])
    mixed = -np.inf
    for k in range(len(log_peaks)):
        mixed = np.logaddexp(
            mixed, log_peaks[k] - squared_distance(point, centres[k], whiteners[k]) / 2
        )
    return total + mixed


@njit(cache=True)
def _log_densities(
    rows: Array, bounds: Array, tails: Array, log_peaks: Array, centres: Array, whiteners: Array
) -> Array:
    out, columns = np.empty(len(rows)), np.arange(rows.shape[1])
    for i in range(len(rows)):
        out[i] = log_density(rows[i], columns, bounds, tails, log_peaks, centres, whiteners)
    return out

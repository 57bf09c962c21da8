"""A smooth density fitted to draws, and ways to find out whether it can be trusted.

Each element is freed from its bounds, and its tails are drawn in by an inverse hyperbolic sine.
The result is smoothed with normal kernels, whose width held-out draws choose. The kernels'
centres are drawn in so that smoothing adds no variance; at the widest, the fit is one normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from melding.arrays import Array, Values, columns_of, count_of
from melding.errors import MeldingError, listed
from melding.runtime.fingerprint import fingerprint

from .density import Argument, Constant, Density, Packed
from .supports import Layout, Real

WIDTHS = 0.75 ** np.arange(13)  # Of a kernel, as a share of the draws' own spread.
TAIL_SCALES = 2.0 ** np.arange(6, -2, -1)  # In interquartile ranges. The first changes nothing.
WIDE_SHARE = 0.002  # One normal keeps this much of the mass, and fills gaps between far draws.
HELD_OUT, NEIGHBOURS = 1000, 10
WORST_EXCESS = 0.025  # Of neighbours from a draw's own sample, over one half.
_fitted: dict[str, "SmoothDensity"] = {}


@dataclass(frozen=True)
class SmoothDensity:
    layout: Layout
    tails: Array  # Rows: the centre and the scale of each inverse hyperbolic sine.
    mean: Array
    factor: Array  # Of the covariance, once the tails are drawn in.
    points: Array  # The draws, with mean zero and unit covariance.
    width: float = 1.0

    def standardise(self, values: Values) -> Array:
        free = self.layout.unconstrain(self.layout.pack(values, count_of(values)))
        drawn_in = np.arcsinh((np.nan_to_num(free) - self.tails[0]) / self.tails[1])
        return np.linalg.solve(self.factor, (drawn_in - self.mean).T).T

    @property
    def centres(self) -> Array:
        return np.sqrt(1 - self.width**2) * (self.points if self.width < 1 else self.points[:1])

    def log_standard(self, points: Array) -> Array:
        """The log density of standardised points, up to a constant."""
        squares = cdist(points, self.centres, "sqeuclidean") / self.width**2
        narrow = special.logsumexp(-squares / 2, axis=1) - np.log(len(self.centres))
        narrow += np.log1p(-WIDE_SHARE) - self.layout.size * np.log(self.width)
        return np.logaddexp(narrow, np.log(WIDE_SHARE) - np.square(points).sum(axis=1) / 2)

    def draw_standard(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, self.layout.size))
        narrow = rng.choice(self.centres, count) + self.width * noise
        return np.where(rng.random((count, 1)) < WIDE_SHARE, noise, narrow)

    def draw(self, count: int, rng: np.random.Generator) -> Values:
        drawn_in = self.mean + self.draw_standard(count, rng) @ self.factor.T
        return self.layout.constrain(self.tails[0] + self.tails[1] * np.sinh(drawn_in))[0]

    def density(self, label: str) -> Density:
        data = {
            "bounds": self.layout.bounds,
            "tails": np.vstack([self.tails, self.mean]),
            "whitener": np.ascontiguousarray(np.linalg.inv(self.factor)),
            "centres": self.centres,
            "width": float(self.width),
        }
        arguments: dict[str, Argument] = {"x": Packed(tuple(self.layout.supports))}
        return Density(_log_density, arguments | {k: Constant(v) for k, v in data.items()}, label)

    def held_out(self) -> tuple["SmoothDensity", Array]:
        """The fit to most of the draws, and the rest. Those are a run, in case draws are MCMC."""
        count = min(HELD_OUT, len(self.points) // 4)
        return replace(self, points=self.points[:-count]), self.points[-count:]

    def fails_held_out_draws(self) -> bool:
        """Mixed with draws from the fit, do held-out draws lie nearer to one another?"""
        fit, real = self.held_out()
        real = real[np.append(True, np.diff(real, axis=0).any(axis=1))]  # Without MCMC's repeats.
        both = np.concatenate([real, fit.draw_standard(len(real), np.random.default_rng(0))])
        nearest = KDTree(both).query(both, range(2, NEIGHBOURS + 2))[1].clip(0, len(both) - 1)
        alike = (nearest < len(real)) == (np.arange(len(both)) < len(real))[:, None]
        return alike.mean() - 0.5 > max(WORST_EXCESS, 4 / np.sqrt(2 * alike.size))

    def share_beyond(self, values: Values, outskirts: float) -> float:
        """The share of `values` that are as lonely as the loneliest `outskirts` of the draws."""
        tree = KDTree(self.points)
        # Loneliness is the distance to the fifth nearest draw, other than the point itself.
        limit = np.quantile(tree.query(self.points, [6])[0], 1 - outskirts)
        return float(np.mean(tree.query(self.standardise(values), [5])[0] > limit))

    def sensitivity(self, values: Values, power: float) -> float:
        """How far the means of `values` move, in sds, if this power of the fit is fitted anew.

        Each half of the draws shows the fit's noise, and narrower kernels show its bias.
        """
        points, columns = self.standardise(values), columns_of(values)
        others = [replace(self, points=half) for half in np.array_split(self.points, 2)]
        others.append(replace(self, width=0.7 * self.width))
        logs = [other.log_standard(points) - self.log_standard(points) for other in others]
        shifts = special.softmax(power * np.array(logs), axis=1) @ columns - columns.mean(axis=0)
        return float(np.max(np.abs(shifts) / (columns.std(axis=0) + 1e-300)))


def smooth(draws: Values, supports: Mapping[str, Real]) -> SmoothDensity:
    layout = Layout({name: supports[name] for name in draws})
    key = fingerprint(draws, layout.bounds)
    if key not in _fitted:
        if len(_fitted) > 16:
            _fitted.clear()
        _fitted[key] = _fit(layout, layout.unconstrain(layout.pack(draws, count_of(draws))))
    return _fitted[key]


def _fit(layout: Layout, free: Array) -> SmoothDensity:
    tails = np.array([_tail_of(column) for column in free.T]).T
    drawn_in = np.arcsinh((free - tails[0]) / tails[1])
    mean, covariance = drawn_in.mean(axis=0), np.atleast_2d(np.cov(drawn_in.T))
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise MeldingError(
            f"the draws of {listed(layout.supports)} have no density, as one element is constant "
            "or follows from the others; leave that one out of the link"
        ) from None
    whole = SmoothDensity(
        layout, tails, mean, factor, np.linalg.solve(factor, (drawn_in - mean).T).T
    )
    fit, held = whole.held_out()
    fit = replace(fit, points=fit.points[-20 * HELD_OUT :])
    scores = np.array([replace(fit, width=width).log_standard(held) for width in WIDTHS])
    # The widest that is not clearly worse than the best, since noise harms more than smoothness.
    losses = scores[scores.mean(axis=1).argmax()] - scores
    close = losses.mean(axis=1) <= losses.std(axis=1) / np.sqrt(len(held)) / 2
    return replace(whole, width=WIDTHS[close.argmax()])


def _tail_of(column: Array) -> tuple[float, float]:
    """The centre, and the scale under which the result is likeliest to be normal."""
    low, centre, high = np.quantile(column, [0.25, 0.5, 0.75])
    scales = TAIL_SCALES[:, None] * (high - low or column.std() or 1.0)
    log_slopes = -np.log(np.hypot(column - centre, scales)).mean(axis=1)
    spreads = np.arcsinh((column - centre) / scales).std(axis=1) + 1e-300
    return centre, scales[np.argmax(log_slopes - np.log(spreads)), 0]


@njit(cache=True)
def _log_density(
    x: Array, bounds: Array, tails: Array, whitener: Array, centres: Array, width: float
) -> float:
    point, total = np.zeros(x.size), -x.size * np.log(2 * np.pi) / 2
    for i in range(x.size):
        free, above, below = x[i], x[i] - bounds[0, i], bounds[1, i] - x[i]
        if above <= 0 or below <= 0:
            return -np.inf
        if min(above, below) < np.inf:
            free = np.log(above) if above < np.inf else 0.0
            free -= np.log(below) if below < np.inf else 0.0
            total += np.log(1 / above + 1 / below)
        total += np.log(whitener[i, i] / np.hypot(free - tails[0, i], tails[1, i]))
        drawn_in = np.arcsinh((free - tails[0, i]) / tails[1, i]) - tails[2, i]
        for j in range(i, x.size):
            point[j] += whitener[j, i] * drawn_in
    squares = np.zeros(len(centres))
    for k in range(len(centres)):
        for i in range(x.size):
            squares[k] += ((point[i] - centres[k, i]) / width) ** 2 / 2
    nearest = squares.min()
    narrow = np.log(np.exp(nearest - squares).mean()) - nearest - x.size * np.log(width)
    wide = np.log(WIDE_SHARE) - (point * point).sum() / 2
    return total + np.logaddexp(np.log1p(-WIDE_SHARE) + narrow, wide)

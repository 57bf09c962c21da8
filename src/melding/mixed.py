"""Fitted priors for links that are part continuous and part discrete, such as censored times.

Each has an event, whose time is spread over an interval, and an atom at the interval's end.
Densities are with respect to length for the event and counting for the atom. Each class has a
compiled twin that takes its `packed` array, for use inside a compiled prior marginal.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy import optimize, special

from melding.arrays import Array
from melding.errors import MeldingError
from melding.model.supports import Layout, Real

__all__ = ["BetaWithAtom", "NormalWithAtom", "beta_with_atom", "normal_with_atom"]

_FEWEST = 10  # Draws that a component needs for a fit of its own.


def _event_share(events: Array) -> float:
    """The observed share, kept half a draw from 0 and 1 so that its log is finite."""
    if len(events) < _FEWEST:
        raise MeldingError(f"a fit needs at least {_FEWEST} draws; found {len(events)}")
    return float(np.clip(events.sum(), 0.5, len(events) - 0.5) / len(events))


@dataclass(frozen=True)
class BetaWithAtom:
    """With probability `weight`, a Beta(a, b) time on (lower, upper); otherwise `upper`."""

    weight: float
    a: float
    b: float
    lower: float
    upper: float

    @classmethod
    def fit(cls, times: ArrayLike, events: ArrayLike, lower: float, upper: float) -> "BetaWithAtom":
        """By maximum likelihood. With almost no events, their time is taken as uniform."""
        happened = np.asarray(events, bool)
        shares = (np.asarray(times, float)[happened] - lower) / (upper - lower)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise MeldingError(f"event times must lie between {lower} and {upper}")
        log_shapes = np.zeros(2)
        if len(shares) >= _FEWEST:
            shares = np.clip(shares, 1e-300, 1 - 1e-16)
            mean_logs = np.array([np.log(shares).mean(), np.log1p(-shares).mean()])

            def score(logs: Array) -> Array:
                shapes = np.exp(logs)
                return special.digamma(shapes) - special.digamma(shapes.sum()) - mean_logs

            log_shapes = optimize.least_squares(score, log_shapes, bounds=(-10, 15)).x
        a, b = np.exp(log_shapes).tolist()
        return cls(_event_share(happened), a, b, lower, upper)

    @property
    def packed(self) -> Array:
        """The log mass of the atom comes first."""
        constant = np.log(self.weight / (self.upper - self.lower)) - special.betaln(self.a, self.b)
        return np.array([np.log1p(-self.weight), constant, self.a, self.b, self.lower, self.upper])

    def log_density(self, time: float, event: bool) -> float:
        return beta_with_atom(float(time), int(event), self.packed)


@njit(cache=True)
def beta_with_atom(time: float, event: int, packed: Array) -> float:
    """The log density of a `BetaWithAtom`."""
    if not event:
        return packed[0]
    share = (time - packed[4]) / (packed[5] - packed[4])
    if not 0 < share < 1:
        return -np.inf
    return packed[1] + (packed[2] - 1) * np.log(share) + (packed[3] - 1) * np.log1p(-share)


@dataclass(frozen=True, eq=False)
class NormalWithAtom:
    """A mixture of two normals for a time and its companions, on the unconstrained scale.

    With probability `weight` there is an event, and all variables are jointly normal. Otherwise
    the time, which comes first, is at its upper bound and the rest have a normal of their own.
    `means` and `covariances` hold the atom's component, then the event's.
    """

    weight: float
    support: Real
    means: tuple[Array, Array]
    covariances: tuple[Array, Array]

    @classmethod
    def fit(cls, rows: ArrayLike, events: ArrayLike, support: Real) -> "NormalWithAtom":
        """By maximum likelihood. A component with almost no draws borrows those of the other."""
        happened = np.asarray(events, bool)
        weight = _event_share(happened)
        points = Layout({"x": support}).unconstrain(np.asarray(rows, float))
        if np.isnan(points).any():
            raise MeldingError("the draws must lie inside their support")
        points = np.clip(points, -700, 700)
        enough = _FEWEST * support.size
        atom = points[~happened if np.sum(~happened) >= enough else slice(None), 1:]
        if happened.sum() >= enough:
            event = points[happened]
        else:  # A standard logistic is the uniform time, unconstrained.
            times = special.logit((np.arange(len(points)) + 0.5) / len(points))
            event = np.column_stack([times, points[:, 1:]])
        covariances = [np.atleast_2d(np.cov(part.T, ddof=0)) for part in (atom, event)]
        return cls(weight, support, (atom.mean(0), event.mean(0)), (covariances[0], covariances[1]))

    @property
    def packed(self) -> Array:
        """The bounds, mean, constant and whitening matrix of each component in turn."""
        size = self.support.size
        packed = np.zeros((2, 4 + size, size))
        packed[:, :2] = self.support.limits
        for event, weight in enumerate((1 - self.weight, self.weight)):
            first, factor = 1 - event, np.linalg.cholesky(self.covariances[event])
            packed[event, 2, first:] = self.means[event]
            packed[event, 3] = np.log(weight) - np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
            packed[event, 4 + first :, first:] = np.linalg.inv(factor)
        return packed

    def log_density(self, x: ArrayLike, event: bool) -> float:
        return normal_with_atom(np.array(x, float), int(event), self.packed)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of the variables, and whether each is an event."""
        events = rng.random(count) < self.weight
        points = rng.multivariate_normal(self.means[1], self.covariances[1], count)
        points[~events, 0] = 0
        points[~events, 1:] = rng.multivariate_normal(
            self.means[0], self.covariances[0], int(np.sum(~events))
        )
        rows = Layout({"x": self.support}).constrain(np.clip(points, -30, 30))[0]["x"]
        rows[~events, 0] = self.support.limits[1][0]
        return rows, events


@njit(cache=True)
def normal_with_atom(x: Array, event: int, packed: Array) -> float:
    """The log density of a `NormalWithAtom`, Jacobian included. It overwrites `x`."""
    total, jacobian = packed[event, 3, 0], 1.0
    for i in range(1 - event, len(x)):
        above, below = x[i] - packed[event, 0, i], packed[event, 1, i] - x[i]
        if above <= 0 or below <= 0:
            return -np.inf
        if min(above, below) < np.inf:
            jacobian *= 1 / above + 1 / below
            x[i] = np.log((above if above < np.inf else 1.0) / (below if below < np.inf else 1.0))
        x[i] -= packed[event, 2, i]
        white = 0.0
        for j in range(1 - event, i + 1):
            white += packed[event, 4 + i, j] * x[j]
        total -= white**2 / 2
    return total + np.log(jacobian)

"""Where parameters live, and the map between them and one unconstrained vector.

A bounded parameter is sampled on a log or logit scale, with the Jacobian, as in Stan.
An integer is the rounding of a continuous variable, so the same moves serve both kinds.
"""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from melding.arrays import Array, Values
from melding.errors import MeldingError, listed
from melding.vectors import compilable


@dataclass(frozen=True, eq=False, init=False)
class Real:
    """A continuous parameter: `Real()`, `Real(3)`, `Real(lower=0)`, `Real((2, 2), upper=1)`."""

    shape: Any
    lower: ArrayLike
    upper: ArrayLike

    def __init__(
        self, shape: Any = (), *stray: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> None:
        given, shape = (shape, *stray), tuple(np.atleast_1d(shape).tolist())
        if stray or not all(isinstance(length, int) and length > 0 for length in shape):
            kind = type(self).__name__
            raise MeldingError(
                f"a shape holds positive whole numbers, and bounds are given by name, as in "
                f"{kind}((2, 3)) or {kind}(lower=0, upper=1); found {listed(given)}"
            )
        vars(self).update(shape=shape, lower=lower, upper=upper)  # It is frozen.
        try:
            lower, upper = self.limits
        except ValueError:
            raise MeldingError(f"the bounds do not fit the shape {shape}") from None
        if not np.all(lower < upper):
            raise MeldingError(
                f"lower must lie below upper; found {self.lower!r} and {self.upper!r}"
            )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The ends of the continuous range behind each element."""
        lower, upper = (np.asarray(end, float) for end in (self.lower, self.upper))
        return np.broadcast_to(lower, self.shape), np.broadcast_to(upper, self.shape)


class Integer(Real):
    """A whole-number parameter. Both bounds are included."""

    @property
    def limits(self) -> tuple[Array, Array]:
        lower, upper = super().limits
        return np.ceil(lower) - 0.5, np.floor(upper) + 0.5


def holds(support: Real, draws: Array) -> Array:
    """Whether each element of each draw lies in the support."""
    inside = (draws >= np.asarray(support.lower)) & (draws <= np.asarray(support.upper))
    return inside & (draws == np.round(draws)) if isinstance(support, Integer) else inside


def support_of(draws: Array) -> Real:
    """The widest support that has the shape and kind of these draws."""
    return (Integer if draws.dtype.kind in "iub" else Real)(draws.shape[1:])


class Layout:
    """Named variables laid end to end in one vector."""

    def __init__(self, supports: Mapping[str, Real]) -> None:
        self.supports = dict(supports)
        self.slots: dict[str, range] = {}
        self.size = 0
        for name, support in supports.items():
            self.slots[name] = range(self.size, self.size + support.size)
            self.size += support.size
        # Rows: lower end, upper end, whether to round.
        self.bounds = np.empty((3, self.size))
        for name, support in supports.items():
            self.bounds[:2, self.slots[name]] = [np.ravel(end) for end in support.limits]
            self.bounds[2, self.slots[name]] = isinstance(support, Integer)

    def rebounded(self, bounds: Array) -> "Layout":
        """For rows alone: the change of scale under other `bounds`, which may be fewer."""
        layout = copy(self)
        layout.bounds = np.ascontiguousarray(bounds)
        return layout

    def pack(self, values: Mapping[str, Array], count: int) -> Array:
        rows = np.empty((count, self.size))
        for name, slots in self.slots.items():
            rows[:, slots.start : slots.stop] = np.reshape(values[name], (count, len(slots)))
        return rows

    def unpack(self, rows: Array) -> Values:
        return {
            name: rows[:, self.slots[name].start : self.slots[name].stop]
            .reshape(len(rows), *support.shape)
            .astype(np.int64 if isinstance(support, Integer) else float)
            for name, support in self.supports.items()
        }

    def constrain(self, points: Array) -> tuple[Values, Array]:
        """The variables at unconstrained points, and the log Jacobian of each point."""
        rows, log_jacobians = self.constrain_rows(points)
        return self.unpack(rows), log_jacobians

    def constrain_rows(self, points: Array) -> tuple[Array, Array]:
        rows = np.zeros(points.shape)
        return rows, _constrain_rows(np.ascontiguousarray(points), self.bounds, rows)

    def unconstrain(self, rows: Array, rng: np.random.Generator | None = None) -> Array:
        """Invert `constrain`. Given `rng`, integers spread over the range that rounds to them."""
        if rng is not None:
            rows = rows + self.bounds[2] * rng.uniform(-0.5, 0.5, rows.shape)
        points, (lower, upper, _) = np.array(rows, float), self.bounds
        with np.errstate(divide="ignore", invalid="ignore"):
            for i in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
                points[..., i] = unconstrain(points[..., i], lower[i], upper[i])
        return points


@compilable
def unconstrain(value: Any, lower: float, upper: float) -> Any:
    """The log of the distance from one bound, or the logit between two. `value` may be an array."""
    if lower == -np.inf and upper == np.inf:
        return value
    above = np.log(value - lower) if lower > -np.inf else 0.0
    below = np.log(upper - value) if upper < np.inf else 0.0
    return above - below


@njit(cache=True)
def constrain(point: Array, bounds: Array, x: Array) -> float:
    """Write the constrained values at the start of `x`, and return the log Jacobian."""
    log_jacobian = 0.0
    for i in range(point.size):
        lower, upper, z = bounds[0, i], bounds[1, i], point[i]
        if lower > -np.inf and upper < np.inf:
            share = 1 / (1 + np.exp(-z))
            value = lower + (upper - lower) * share
            log_jacobian += np.log((upper - lower) * share * (1 - share))
        elif lower > -np.inf:
            value = lower + np.exp(z)
            log_jacobian += z
        elif upper < np.inf:
            value = upper - np.exp(-z)
            log_jacobian -= z
        else:
            value = z
        if not lower < value < upper:  # Rounding reached an end, where a density may be NaN.
            return -np.inf
        if bounds[2, i] and abs(value) > 2.0**53:
            return -np.inf
        x[i] = np.floor(value + 0.5) if bounds[2, i] else value
    return log_jacobian


@njit(cache=True)
def unconstrain_gradient(gradient: Array, bounds: Array, x: Array) -> None:
    """Apply the chain rule through `constrain`, in place, and add the log Jacobian's gradient."""
    for i in range(gradient.size):
        lower, upper = bounds[0, i], bounds[1, i]
        above, below = x[i] - lower, upper - x[i]
        if lower > -np.inf and upper < np.inf:
            gradient[i] = (gradient[i] * above * below + below - above) / (upper - lower)
        elif lower > -np.inf:
            gradient[i] = gradient[i] * above + 1
        elif upper < np.inf:
            gradient[i] = gradient[i] * below - 1


@njit(cache=True)
def _constrain_rows(points: Array, bounds: Array, rows: Array) -> Array:
    log_jacobians = np.empty(len(points))
    for i in range(len(points)):
        log_jacobians[i] = constrain(points[i], bounds, rows[i])
    return log_jacobians

"""Distributions that a program states for a link, in the form that `prior_marginal` takes.

Like a frozen scipy distribution, each has `logpdf`, and `rvs` if it can be drawn from. Its
attribute `dist` says that `logpdf` also takes many draws at once, along a first axis.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from melding.arrays import Array

from .graph import UnknownPrior


def _log_density(distribution: Any, x: Array) -> Array:
    return (getattr(distribution, "logpdf", None) or distribution.logpmf)(x)


class FlatPrior:
    """The improper prior of a link for which the program states none."""

    dist, is_flat = None, True

    def logpdf(self, x: Array) -> Array:
        return np.zeros(np.shape(x))


@dataclass
class Truncated:
    """A scipy distribution for one element, kept within bounds. Both bounds are included."""

    whole: Any
    lower: float
    upper: float
    dist = None

    @property
    def ends(self) -> tuple[Array, Array]:
        below = np.nextafter(self.lower, -np.inf)  # A discrete value at the bound is inside.
        return self.whole.cdf(below), self.whole.cdf(self.upper)

    @property
    def mass(self) -> Array:
        low, high = self.ends
        # In the upper tail the two probabilities would round to one.
        above = self.whole.sf(np.nextafter(self.lower, -np.inf)) - self.whole.sf(self.upper)
        return np.where(low > 0.5, above, high - low)

    def logpdf(self, x: Array) -> Array:
        inside = (self.lower <= x) & (x <= self.upper)
        return np.where(inside, _log_density(self.whole, x) - np.log(self.mass), -np.inf)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.whole.ppf(random_state.uniform(*self.ends, size))


def made(family: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    try:
        return family(*arguments, **named)
    except (TypeError, ValueError) as error:
        raise UnknownPrior(f"this form of its distribution is not read ({error})") from None


def truncated(distribution: Any, lower: float, upper: float) -> Any:
    low, high = distribution.support()
    if np.all(lower <= low) and np.all(high <= upper):
        return distribution
    found = Truncated(distribution, lower, upper)
    if not np.all(found.mass > 0):
        raise UnknownPrior("its distribution has no mass within its bounds")
    return found


@dataclass
class Joined:
    """Independent distributions, each for some of the flattened link's elements.

    A univariate one applies to each of its elements, and a multivariate one to them together.
    """

    shape: tuple[int, ...]
    factors: Sequence[tuple[Any, list[int]]]
    dist = None

    def logpdf(self, x: Array) -> Array:
        rows = np.reshape(x, (-1, int(np.prod(self.shape))))
        total = np.zeros(len(rows))
        for distribution, places in self.factors:
            if hasattr(distribution, "dist"):
                total += _log_density(distribution, rows[:, places]).sum(axis=1)
            else:
                total += [_of_vector(distribution, row) for row in rows[:, places]]
        return total.reshape(np.shape(x)[: np.ndim(x) - len(self.shape)])


class ProperJoined(Joined):
    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        rows = np.empty((size[0], int(np.prod(self.shape))))
        for distribution, places in self.factors:
            count = (size[0], len(places)) if hasattr(distribution, "dist") else size[0]
            rows[:, places] = distribution.rvs(size=count, random_state=random_state)
        return rows.reshape(size)


def joined(linked: Array, factors: Iterable[tuple[Any, Iterable[int]]]) -> Any:
    """The prior of a link whose elements have the numbers in `linked`.

    Each factor is a distribution, and the numbers of the elements that it is for, in its own order.
    """
    places = {number: place for place, number in enumerate(linked.flat)}
    if len(places) < linked.size:
        raise UnknownPrior("the link holds one element twice")
    placed = [(one, [places.get(number, -1) for number in numbers]) for one, numbers in factors]
    if any(-1 in where for _, where in placed):
        raise UnknownPrior("the link is not the whole of a multivariate node")
    if all(isinstance(one, FlatPrior) for one, _ in placed):
        return FlatPrior()
    if linked.ndim < 2 and placed[0][1] == list(range(linked.size)):
        return placed[0][0]
    is_proper = all(hasattr(one, "rvs") for one, _ in placed)
    return (ProperJoined if is_proper else Joined)(linked.shape, placed)


def _of_vector(distribution: Any, x: Array) -> float:
    if not hasattr(distribution, "alpha"):
        return distribution.logpdf(x)
    # Scipy's Dirichlet refuses shares that do not sum to one, even if they were only rounded.
    possible = abs(x.sum() - 1) < 0.01 and x.min() > 0
    return distribution.logpdf(x / x.sum()) if possible else -np.inf

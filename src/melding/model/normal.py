"""A joint normal distribution of named variables, and its algebra."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from melding.arrays import Array, Values, as_numbers
from melding.errors import MeldingError, check_dict, listed
from melding.vectors import squared_distance

from .density import Density
from .supports import Layout, Real, support_of


@njit(cache=True)
def _normal_log_density(x: Array, mean: Array, whitener: Array, constant: float) -> float:
    return constant - squared_distance(x, mean, whitener) / 2


def _normal_log_densities(x: Array, mean: Array, whitener: Array, constant: float) -> Array:
    return constant - np.square((x - mean) @ whitener.T).sum(axis=-1) / 2


class Normal:
    """A joint normal distribution of named variables.

    Args:
        mean: The mean of each variable, which also gives its shape.
        covariance: The covariance of the variables, flattened and joined in that order.
    """

    def __init__(self, mean: Mapping[str, ArrayLike], covariance: ArrayLike) -> None:
        check_dict(mean, "the mean of a Normal")
        self.mean = {name: np.asarray(value, float) for name, value in mean.items()}
        self._layout = Layout({name: Real(value.shape) for name, value in self.mean.items()})
        self._centre = self._layout.pack(self.mean, 1)[0]
        self.covariance = np.atleast_2d(np.asarray(covariance, float))
        size = self._layout.size
        if self.covariance.shape != (size, size):
            raise MeldingError(
                f"the covariance of {listed(mean)} must be {size} by {size}; "
                f"found {self.covariance.shape}"
            )
        symmetric = np.allclose(self.covariance, self.covariance.T)
        if not (symmetric and np.linalg.eigvalsh(self.covariance)[0] > 0):
            raise MeldingError(f"the covariance of {listed(mean)} is not positive definite")

    def __repr__(self) -> str:
        mean = {name: value.round(4).tolist() for name, value in self.mean.items()}
        return f"Normal({mean}, {self.covariance.round(4).tolist()})"

    @classmethod
    def fit(cls, draws: Mapping[str, Array]) -> "Normal":
        """The normal with the mean and covariance of `draws`, whose first axis is the draw."""
        draws = {name: as_numbers(values) for name, values in draws.items()}
        layout = Layout({name: support_of(values) for name, values in draws.items()})
        rows = layout.pack(draws, len(next(iter(draws.values()))))
        return cls({name: values.mean(axis=0) for name, values in draws.items()}, np.cov(rows.T))


def normal_part(normal: Normal, names: Collection[str]) -> Normal | None:
    """The marginal of some of its variables, in that order. None if it lacks one."""
    if not set(names) <= set(normal.mean):
        return None
    slots = np.concatenate([normal._layout.slots[name] for name in names])
    return Normal({n: normal.mean[n] for n in names}, normal.covariance[np.ix_(slots, slots)])


def normal_density(normal: Normal) -> Density:
    factor = np.linalg.cholesky(normal.covariance)
    constant = -np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
    whitener = np.ascontiguousarray(np.linalg.inv(factor))
    data = {"mean": normal._centre, "whitener": whitener, "constant": float(constant)}
    label = f"the normal density of {listed(normal.mean)}"
    density = Density.of_vector(_normal_log_density, normal.mean, label, **data)
    return replace(density, vectorised=_normal_log_densities)


def draw_normal(normal: Normal, count: int, rng: np.random.Generator) -> Values:
    rows = rng.multivariate_normal(normal._centre, normal.covariance, count, method="cholesky")
    return normal._layout.unpack(rows)

"""The types that nearly every function takes, and how a user's numbers become them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]
Values = dict[str, Array]  # Variables by name. Where they are draws, the draw is the first axis.


class Axis(NamedTuple):
    """An axis of a variable, as far as its submodel names and labels it."""

    name: str | None = None
    labels: Any = ()

    @property
    def only_counts(self) -> bool:
        """An axis that nobody labelled has no labels, or is saved with its positions for them."""
        labels = list(map(str, self.labels))
        return any(labels == [str(i + origin) for i in range(len(labels))] for origin in (0, 1))


def as_numbers(given: Any) -> Array:
    """A numeric array. What was masked becomes NaN, where `np.asarray` would unmask it."""
    array = np.ma.asarray(given) if isinstance(given, list | tuple) else given
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    return array if array.dtype.kind in "iuf" else array.astype(float)


def as_integers_if_whole(draws: Array) -> Array:
    """Tables and engines give whole numbers as floats, and a density may index by them."""
    with np.errstate(invalid="ignore"):
        return (
            draws.astype(np.int64) if draws.dtype.kind == "f" and np.all(draws % 1 == 0) else draws
        )


def count_of(values: Mapping[str, Array]) -> int:
    """The number of draws."""
    return len(next(iter(values.values())))


def columns_of(values: Values) -> Array:
    """Draws as a matrix, with a column for each element of each variable."""
    return np.column_stack([draws.reshape(len(draws), -1) for draws in values.values()])


def evenly(count: int, most: int) -> Array:
    """At most `most` evenly spaced positions among `count`, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)


def resample(log_weights: Array, offset: float = 0.5) -> Array:
    """As many rows as there are weights, in order, by systematic resampling.

    See Kitagawa, Journal of Computational and Graphical Statistics 5, 1996. With a uniform
    `offset` each row is expected in proportion to its weight.
    """
    edges = np.cumsum(special.softmax(log_weights))
    return np.searchsorted(edges / edges[-1], (offset + np.arange(len(edges))) / len(edges))


def label_of(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name

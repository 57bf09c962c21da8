"""The two types that nearly every function takes, and how a user's numbers become them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Values = dict[str, Array]  # Variables by name. Where they are draws, the draw is the first axis.


def as_numbers(given: Any) -> Array:
    """A numeric array. What was masked becomes NaN, where `np.asarray` would unmask it."""
    array = np.ma.asarray(given) if isinstance(given, list | tuple) else given
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    return array if array.dtype.kind in "iuf" else array.astype(float)


def count_of(values: Mapping[str, Array]) -> int:
    """The number of draws."""
    return len(next(iter(values.values())))


def columns_of(values: Values) -> Array:
    """Draws as a matrix, with a column for each element of each variable."""
    return np.column_stack([draws.reshape(len(draws), -1) for draws in values.values()])


def evenly(count: int, most: int) -> Array:
    """At most `most` evenly spaced positions among `count`, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)

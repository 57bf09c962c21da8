"""The names and labels that the submodels give to their variables' axes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from melding.arrays import Array, Values
from melding.engines.program import ProgramPart
from melding.model.chain import BoundChain


class Axes(NamedTuple):
    dims: Mapping[str, Sequence[str | None]]  # By variable. None where an axis has no name.
    coordinates: Mapping[str, Array]  # By axis.


NO_AXES = Axes({}, {})


def axes_of(chain: BoundChain, posterior: Values) -> Axes:
    """A name that is taken, as by another submodel's axis, gets its own submodel's before it."""
    dims: dict[str, list[str | None]] = {}
    coordinates: dict[str, Array] = {}
    described = [(part, *pair) for part in chain.parts for pair in part.axes.items()]
    # Of a link's two descriptions, one with labels is preferred, and then a program's.
    described.sort(
        key=lambda one: (all(a.only_counts for a in one[2]), not isinstance(one[0], ProgramPart))
    )
    for part, variable, axes in described:
        if variable not in posterior or variable in dims or not axes:
            continue
        dims[variable] = []
        for i, axis in enumerate(axes):
            name = axis.name or (None if axis.only_counts else f"{variable}_dim_{i}")
            if name:
                size = posterior[variable].shape[2 + i]
                labels = _storable(axis.labels if len(axis.labels) else range(size))
                differs = not np.array_equal(coordinates.get(name, labels), labels)
                if differs or name in (*posterior, "chain", "draw"):
                    name = f"{part.name}.{name}_dim"
                coordinates[name] = labels
            dims[variable].append(None if name in dims[variable] else name)
    return Axes(dims, coordinates)


def _storable(labels: Any) -> Array:
    """NetCDF holds numbers, dates and text."""
    array = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    return np.array([str(label) for label in array]) if array.dtype == object else array

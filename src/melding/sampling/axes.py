"""The names and labels that the submodels give to their variables' axes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from melding.arrays import Array, Values
from melding.core.chain import BoundChain
from melding.engines.program import ProgramPart


class Axes(NamedTuple):
    dims: Mapping[str, Sequence[str | None]]  # By variable. None where an axis has no name.
    coordinates: Mapping[str, Array]  # By axis.


NO_AXES = Axes({}, {})


def axes_of(chain: BoundChain, posterior: Values) -> Axes:
    """A name that is taken, as by another submodel's axis, gets its own submodel's before it."""
    dims: dict[str, list[str | None]] = {}
    coordinates: dict[str, Array] = {}
    for part in (part for part in chain.parts if isinstance(part, ProgramPart)):
        for variable, names in part.dimensions().items():
            if variable not in posterior or variable in dims or not any(names):
                continue
            dims[variable] = []
            for name, size in zip(names, posterior[variable].shape[2:], strict=True):
                if name:
                    labels = _storable(part.coordinates().get(name, range(size)))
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

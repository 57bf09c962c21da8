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
    programs = [(part.name, part.axes) for part in chain.parts if isinstance(part, ProgramPart)]
    for owner, by_variable in [("link", chain.axes), *programs]:
        for variable, axes in by_variable.items():
            if variable not in posterior or variable in dims or not axes:
                continue
            dims[variable] = []
            for i, (name, labels) in enumerate(axes):
                if len(labels):
                    name = name or f"{variable}_dim_{i}"
                else:
                    labels = range(posterior[variable].shape[2 + i])
                if name:
                    labels = _storable(labels)
                    differs = not np.array_equal(coordinates.get(name, labels), labels)
                    if differs or name in (*posterior, "chain", "draw"):
                        name = f"{owner}.{name}_dim"
                    coordinates[name] = labels
                dims[variable].append(None if name in dims[variable] else name)
    return Axes(dims, coordinates)


def _storable(labels: Any) -> Array:
    """NetCDF holds numbers, dates and text."""
    array = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    return np.array([str(label) for label in array]) if array.dtype == object else array

"""Draws that obey linear constraints, as shares that sum to one and symmetric matrices do.

Such draws have no density of all their elements. They have one of the *free* elements, from
which the others follow.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from melding.arrays import Array
from melding.model.density import Density

EXACT = 1e-4  # An element follows from others if they leave this share of its sd unexplained.


class Plane(NamedTuple):
    """All the elements are `offset + free elements @ slopes`."""

    free: Array
    offset: Array
    slopes: Array
    tolerance: Array

    @classmethod
    def through(cls, rows: Array) -> "Plane":
        centred, sds = rows - rows.mean(axis=0), rows.std(axis=0)
        # A file's rounding also leaves something unexplained. Whole numbers are not rounded.
        steps = np.array([grid_step(column) for column in rows.T])
        tolerance = np.maximum(EXACT * sds, np.where(steps < np.minimum(1, sds / 5), steps, 0))
        tolerance += 1e-12 * np.abs(rows).max(axis=0)
        free, unexplained = [], centred.copy()
        for j in np.argsort(sds, kind="stable"):  # The widest lies furthest from its bounds.
            column = unexplained[:, j].copy()
            if column.std() > tolerance[j]:
                free.append(j)
                unexplained -= np.outer(column, column @ unexplained / (column @ column))
        free.sort()
        slopes = np.linalg.lstsq(centred[:, free] / sds[free], centred)[0] / sds[free, None]
        slopes[:, free] = np.eye(len(free))
        offset = rows.mean(axis=0) - rows.mean(axis=0)[free] @ slopes
        return cls(np.array(free, np.int64), offset, slopes, tolerance)

    @property
    def is_whole_space(self) -> bool:
        return len(self.free) == len(self.offset)

    def filled(self, free: Array) -> Array:
        return self.offset + free @ self.slopes

    def holds(self, rows: Array) -> bool:
        """Whether these other draws obey its constraints too."""
        misses = np.abs(self.filled(rows[:, self.free]) - rows).mean(axis=0)
        return bool(
            np.all(misses <= 10 * np.maximum(self.tolerance, Plane.through(rows).tolerance))
        )

    def elements(self, source: str, slots: range) -> Density:
        """Some of the elements, as a function of the variable that holds the free ones."""
        data = {"offset": self.offset[slots], "slopes": self.slopes[:, slots].copy()}
        label = f"the quantity that follows from {source}"
        return Density.of_vector(_elements, [source], label, **data)


@njit(cache=True)
def _elements(x: Array, offset: Array, slopes: Array) -> Array:
    out = offset.copy()
    for i in range(len(x)):
        for j in range(len(out)):
            out[j] += x[i] * slopes[i, j]
    return out


def grid_step(column: Array) -> float:
    """The spacing of values that lie on a grid, as rounded ones do. Otherwise zero."""
    gaps = np.diff(np.unique(column))
    if not 1 < len(gaps) < len(column) / 2:
        return 0.0
    return float(gaps.min()) if is_grid(gaps) else 0.0


def is_grid(gaps: Array) -> bool:
    """Whether the gaps between distinct values are small whole multiples of the least."""
    cells = gaps / gaps.min()
    return bool(np.allclose(cells, cells.round(), 0, 1e-3) and np.median(cells) < 100)

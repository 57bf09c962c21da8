"""A density that stands in for a neighbour's draws of a link.

The continuous elements get a smooth density. Discrete ones get a table of frequencies, with a
smooth density of the rest for each row.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from melding.arrays import Array, Values, columns_of
from melding.errors import MeldingError, listed

from .density import Density, Packed
from .smoothing import SmoothDensity, likely_support, smooth
from .supports import Real

MOST_VALUES = 40  # Whole numbers that take more values are smoothed.
FEWEST_DRAWS, DRAWS_AN_ELEMENT = 50, 5
MOST_UNSEEN = 0.05


@dataclass
class Table:
    """Frequencies of the discrete columns, and the density of the others given those."""

    names: tuple[str, ...]
    discrete: Array
    counts: dict[bytes, int]
    rests: dict[bytes, SmoothDensity]

    def rows_of(self, columns: Array) -> list[bytes]:
        return [row.tobytes() for row in columns[:, self.discrete] + 0.0]

    def density(self, label: str) -> Density:
        rests = {row: fit.density(label) for row, fit in self.rests.items()}
        function = partial(self._log_density, rests)
        return Density(function, {"x": Packed(self.names)}, label)

    def _log_density(self, rests: Mapping[bytes, Density], x: Array) -> Any:
        if (row := self.rows_of(x[None])[0]) not in self.counts:
            return -np.inf
        return np.log(self.counts[row]) + (rests[row]({"x": x[~self.discrete]}) if rests else 0)

    def fails_held_out_draws(self) -> bool:
        """A draw that is alone in its row would have had no mass, had it been held out."""
        alone = sum(count == 1 for count in self.counts.values()) / sum(self.counts.values())
        rests = {id(fit): fit for fit in self.rests.values()}.values()
        return alone > MOST_UNSEEN or any(fit.fails_held_out_draws() for fit in rests)

    def leverage(self, melded: Values) -> float:
        """The mean weight that the meld gives to a row, whose count is then that much too small."""
        rows = self.rows_of(columns_of({name: melded[name] for name in self.names}))
        distinct, visits = np.unique_counts(np.array(rows, object))
        shares = visits / len(rows)
        total = sum(self.counts.values())
        return total * sum(s * s / self.counts[r] for r, s in zip(distinct, shares, strict=True))


def discrete_columns(draws: Values) -> Array:
    columns = columns_of(draws)
    few = [len(np.unique(column)) <= MOST_VALUES for column in columns.T]
    return np.all(columns % 1 == 0, axis=0) & few


def fit_link(
    owner: str, draws: Values, declared: Mapping[str, Real | None], simplest: bool
) -> SmoothDensity | Table:
    columns = columns_of(draws).astype(float)
    fewest = max(FEWEST_DRAWS, DRAWS_AN_ELEMENT * columns.shape[1])
    if len(columns) < (columns.shape[1] + 2 if simplest else fewest):
        raise MeldingError(
            f"a density for {listed(draws)} must be fitted to the draws of '{owner}', which takes "
            f"at least {fewest}; found {len(columns)}"
        )
    if simplest or not (discrete := discrete_columns(draws)).any():
        return smooth(
            draws, {k: likely_support(v, declared.get(k)) for k, v in draws.items()}, simplest
        )

    def fitted(rest: Array) -> SmoothDensity:
        return smooth({"x": rest}, {"x": likely_support(rest, None)})

    table = Table(tuple(draws), discrete, {}, {})
    rows, rest = np.array(table.rows_of(columns), object), columns[:, ~discrete]
    for row, count in zip(*np.unique_counts(rows), strict=True):
        table.counts[row] = count
        if rest.size:  # A rare row borrows the density of all.
            own = np.array([other == row for other in rows]) if count >= fewest else slice(None)
            table.rests[row] = fitted(rest[own])
    return table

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
from .supports import Layout, Real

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
    discrete = discrete_columns(draws) & (not simplest)
    _check_full_rank(owner, draws, columns, ~discrete)
    if not simplest:
        columns[:, ~discrete] = _unrounded(columns[:, ~discrete])
        draws = Layout({k: Real(v.shape[1:]) for k, v in draws.items()}).unpack(columns)
    if not discrete.any():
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


def _check_full_rank(owner: str, draws: Values, columns: Array, wanted: Array) -> None:
    centred = (columns - columns.mean(axis=0))[:, wanted]
    left = np.abs(np.diag(np.linalg.qr(centred, mode="r"))) / (
        np.linalg.norm(centred, axis=0) + 1e-300
    )
    if (spare := np.flatnonzero(wanted)[left < 1e-3]).size:
        labels = [f"{k}{list(i) or ''}" for k, v in draws.items() for i in np.ndindex(v.shape[1:])]
        raise MeldingError(
            f"the draws from '{owner}' have no density, as {labels[spare[0]]} (counting from 0) is "
            "constant or follows from the elements before it. Leave it out of the link on both "
            "sides, as in links={'p[1:2]': 'p'} for three shares."
        )


def _unrounded(columns: Array) -> Array:
    """Values on a grid are spread over their cells. The density at each then serves as its mass."""
    spread, rng = columns.copy(), np.random.default_rng(0)
    for column in spread.T:
        gaps = np.diff(np.unique(column))
        cells = gaps / gaps.min()
        if (
            1 < len(gaps) < len(column) / 2
            and np.allclose(cells, cells.round(), 0, 1e-3)
            and np.median(cells) < 100
        ):
            column += gaps.min() * rng.uniform(-0.5, 0.5, len(column))
    return spread

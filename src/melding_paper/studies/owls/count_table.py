"""The count likelihood, tabulated, since it is a smooth function of only two rates.

Tiles cover all survivals and the plausible excesses of growth over the counts' own trend. Each
holds a Chebyshev series through values of the forward recursion. A tile is used only if it
matches the recursion to ACCURACY at further points; everywhere else the recursion itself is run.
"""

import numpy as np
from numba import njit
from numpy.polynomial import chebyshev

from melding.toolkit import Array, up_to_date

from . import counts as recursion

TILES, ORDER = (8, 6), 8
REACH = 6.0  # The table spans excesses from -REACH to REACH.
ACCURACY = 1e-6  # In the log likelihood.
_CHECKS = np.array(
    [(-0.999, -0.999), (-0.999, 0.999), (0.999, -0.999), (0.999, 0.999), (0.2, -0.2)]
)


@njit(cache=True)
def rate_at(excess: float, other_rates: float, trend: Array) -> float:
    """The positive rate that brings growth about `excess` standard errors above the trend."""
    growth, error = trend
    return error * np.logaddexp(0.0, (growth - other_rates) / error + excess)


def tabulate(counts: Array, space: dict[str, Array]) -> dict[str, Array]:
    """`series` has each tile's coefficients, or NaN. `trend` is yearly growth and its error."""
    trend = np.array(
        [(counts[1:].sum() + 1) / (counts[:-1].sum() + 1), (counts.sum() + 25) ** -0.5]
    )
    log_likelihood = up_to_date(recursion.log_likelihood)

    def exact(tile: tuple[int, ...], u: float, v: float) -> float:
        survival = (tile[0] + (u + 1) / 2) / TILES[0]
        excess = REACH * ((2 * tile[1] + v + 1) / TILES[1] - 1)
        return log_likelihood(survival, rate_at(excess, survival, trend), **space)

    nodes = chebyshev.chebpts1(ORDER)
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, ORDER - 1))
    series = np.full((*TILES, ORDER, ORDER), np.nan)
    for tile in np.ndindex(TILES):
        checks = np.array([exact(tile, u, v) for u, v in _CHECKS])
        if np.isfinite(checks).all():
            fitted = inverse @ [[exact(tile, u, v) for v in nodes] for u in nodes] @ inverse.T
            errors = chebyshev.chebval2d(_CHECKS[:, 0], _CHECKS[:, 1], fitted) - checks
            if np.abs(errors).max() < ACCURACY:
                series[tile] = fitted
    return {"series": series, "trend": trend}


@njit(cache=True)
def look_up(survival: float, arrivals: float, series: Array, trend: Array) -> float:
    """The log likelihood, or NaN where the table does not hold it."""
    row = survival * series.shape[0]
    excess = (survival + arrivals - trend[0]) / trend[1] + np.log1p(-np.exp(-arrivals / trend[1]))
    column = (excess / REACH + 1) / 2 * series.shape[1]
    if not (0 <= row < series.shape[0] and 0 <= column < series.shape[1]):
        return np.nan
    i, j = int(row), int(column)
    u, v = 2 * (row - i) - 1, 2 * (column - j) - 1
    total, outer, outer_before = 0.0, 1.0, u  # Chebyshev's recurrence, from T(0) and T(-1).
    for a in range(ORDER):
        inner, inner_before = 1.0, v
        for b in range(ORDER):
            total += series[i, j, a, b] * outer * inner
            inner, inner_before = 2 * v * inner - inner_before, inner
        outer, outer_before = 2 * u * outer - outer_before, outer
    return total

"""How many independent draws a set of stored draws is worth.

Three things make them worth fewer than their number: autocorrelation, chains that disagree, and
values that repeat. The second can hide, when several chains' rows were written in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from melding.arrays import Array, evenly

CHECKED_ELEMENTS, CHECKED_UNITS = 60, 10
ATOMS = 2  # So many repeated values may be true atoms, such as limits of censoring.
SEARCHED_DRAWS, SEARCHED_ELEMENTS, MOST_WALKERS = 8192, 200, 1024


class Worth(NamedTuple):
    draws: float
    cause: str  # Of any shortfall, in words.


def worth(chains: Sequence[Array], by_unit: bool, given: bool, discrete: bool) -> Worth:
    """`chains` are (draw, unit, element). `given` draws came from outside, in any order.

    A link is as good as its worst element. Each unit holds a small part of the error, so over
    units the errors are averaged.
    """
    total, shortest = sum(map(len, chains)), min(map(len, chains))
    units = evenly(chains[0].shape[1], CHECKED_UNITS)
    picked = [chain[:, units].astype(float) for chain in chains]
    columns = np.stack([chain[:shortest].reshape(shortest, -1) for chain in picked])
    errors = [1 / _ess(columns[..., j]) for j in evenly(columns.shape[2], CHECKED_ELEMENTS)]
    found = [
        Worth(
            1 / float(np.mean(errors) if by_unit else max(errors)),
            "they are correlated, or their chains disagree",
        )
    ]
    if given:
        first = chains[0][:SEARCHED_DRAWS].reshape(min(len(chains[0]), SEARCHED_DRAWS), -1)
        element, walkers = _interleaving(
            first[:, (searched := evenly(first.shape[1], SEARCHED_ELEMENTS))]
        )
        if walkers:
            series = np.concatenate([c.reshape(len(c), -1)[:, searched[element]] for c in chains])
            rows = series[: total - total % walkers].reshape(-1, walkers).T.astype(float)
            found.append(
                Worth(
                    _ess(rows),
                    f"they look like {walkers} chains in alternate rows, which mix poorly",
                )
            )
        repeats = [
            _chance_of_repeat(marks(np.concatenate([c[:, u] for c in picked])), by_unit)
            for u in range(len(units))
        ]
        if not discrete and max(repeats):
            found.append(
                Worth(1 / (max(repeats) + 1 / found[0].draws), "few of their values are distinct")
            )
    least = min(found)
    return (
        least
        if least.draws < 0.5 * found[0].draws
        else found[0]._replace(draws=min(least.draws, total))
    )


def _ess(draws: Array) -> float:
    if draws.shape[1] < 8 or np.ptp(draws) == 0:
        return draws.size
    return min(draws.size, float(array_stats.ess(draws / np.ptp(draws), method="mean")))


def marks(rows: Array) -> Array:
    """One number for each draw, equal only for equal draws."""
    weights = np.sqrt(np.arange(rows.shape[-1]) * np.pi + 1)
    return (rows * weights).sum(axis=-1)


def _interleaving(columns: Array) -> tuple[int, int]:
    """An element and a lag at which draws resemble each other more than neighbours do, or zeros."""
    columns = (columns > np.median(columns, axis=0)).astype(float)
    varied, most = np.flatnonzero(np.ptp(columns, axis=0)), min(len(columns) // 4, MOST_WALKERS)
    if most < 3 or not varied.size:
        return 0, 0
    correlations = array_stats.autocorr(columns[:, varied].T).T[1:most]
    lowest = np.minimum.accumulate(np.maximum(correlations, 0), axis=0)
    rise = np.minimum(correlations - correlations[0].clip(0), correlations - lowest)
    lag, column = np.unravel_index(np.argmax(rise), rise.shape)
    if rise[lag, column] < max(0.1, 6 / np.sqrt(len(columns))):
        return 0, 0
    # Every multiple of the number of chains rises too, and the first is the number itself.
    return int(varied[column]), 1 + int(np.argmax(rise[:, column] > 0.8 * rise[lag, column]))


def _chance_of_repeat(values: Array, by_unit: bool) -> float:
    """That two draws of a continuous link are equal, beyond its atoms and MCMC's own repeats."""
    fresh = values[np.append(True, values[1:] != values[:-1])]
    distinct, counts = np.unique_counts(fresh)
    if len(distinct) == 1:
        return float(not by_unit)  # One unit of many may well be certain.
    steps = np.diff(distinct) / np.diff(distinct).min()
    if np.allclose(steps, steps.round(), 0, 1e-3) and np.median(steps) < 100:
        return 0.0  # They were rounded, or are discrete.
    rest = np.sort(counts)[: -ATOMS if len(counts) > 4 * ATOMS else None]
    if by_unit and rest.sum() == len(fresh):
        return 0.0
    return float((rest * (rest - 1)).sum() / rest.sum() / len(fresh))

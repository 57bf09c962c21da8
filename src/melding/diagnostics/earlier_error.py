"""The Monte Carlo error that earlier stages pass on to each melded mean.

Stored draws are cut into batches of successive rows. Each melded draw used one batch, so the
error of a mean is a sum of one part from each, and the spread of the parts estimates it. That is
the method of batch means, and it counts uneven weights and any variable's autocorrelation.
A fitted density adds its own error.
"""

import math
from typing import NamedTuple

import numpy as np

from melding.approximate.fitted import squared_error
from melding.arrays import Array, Values
from melding.runs import Run

from .effective import fitted_densities

BATCHES = 32


class Sources(NamedTuple):
    """What is needed of the stages, so that they can be let go before the fit is assembled."""

    batches: list[tuple[set[str], Array]]  # Variables, and the batch behind each melded draw.
    weights: list[Array]  # For each fitted density: (alternative fit, melded draw).
    adjustments: list[Values]  # For each fitted side, the error of its regressions, in sds.


def sources_of_error(run: Run, draws: int) -> Sources:
    """For the first `draws` of each chain."""
    root, weights, adjustments = run.root, [], []
    for density in fitted_densities(run):
        names = density.fit.layout.supports
        chains = [run.collect(root, replicate, names) for replicate in range(run.replicates)]
        melded = {k: np.concatenate([values[k][:draws] for values in chains]) for k in names}
        weights.append(density.fit.weights(melded, density.power))
    for node in run.in_use():
        for side in run.ways[node].fitted:
            done = [record.sides[side.name].adjustment for record in run.records(node)]
            if done[0]:
                adjustments.append(
                    {k: np.mean([one.errors[k] for one in done], 0) for k in done[0].errors}
                )
    by_chain = [_batches(run, replicate, draws) for replicate in range(run.replicates)]
    batches = [
        (names, np.concatenate([one[key][1] for one in by_chain]))
        for key, (names, _) in by_chain[0].items()
        if all(key in one for one in by_chain)
    ]
    return Sources(batches, weights, adjustments)


def _batches(run: Run, replicate: int, draws: int) -> dict[object, tuple[set[str], Array]]:
    each = math.ceil(BATCHES / run.replicates)
    found: dict[object, tuple[set[str], Array]] = {}
    traced = dict(run.trace(run.root, replicate, np.arange(draws)))
    for node, rows in traced.items():
        stage = run.finished[node, replicate]
        # Its own variables depend on these draws, and so do those of the merges that used them.
        later = [other for other in traced if node in other.walk()] if rows.ndim == 1 else [node]
        names = {name for other in later for name in run.finished[other, replicate].values}
        if node is not run.root and stage.count > each:
            found[node] = names, (replicate * each + rows * each // stage.count).astype(np.int16)
        for side, usage in stage.sides.items():
            if usage.adjustment:  # All chains took their donors from the same draws.
                found[node, side] = (
                    names,
                    (usage.adjustment.donors[rows] * BATCHES).astype(np.int16),
                )
    return found


def earlier_error(sources: Sources, name: str, draws: Array) -> Array:
    """The standard error of each element's mean. `draws` has the chains joined end to end."""
    with np.errstate(invalid="ignore"):
        centred = (draws - draws.mean(axis=0)).reshape(len(draws), -1)
        variances = np.zeros(centred.shape[1])
        for names, batch in sources.batches:
            if name in names:  # Later stages' batches hold earlier ones' error too, so no sum.
                variances = np.maximum(variances, _batch_variance(centred, batch))
        for weights in sources.weights:
            variances += squared_error(weights @ centred)
        for errors in sources.adjustments:
            if name in errors:
                variances += errors[name] ** 2 * centred.var(axis=0)
    return np.sqrt(variances).reshape(draws.shape[1:])


def _batch_variance(centred: Array, batch: Array) -> Array:
    """With units, `batch` has a column for each, which serves that unit's elements."""
    batch = batch.reshape(len(batch), -1)
    units, count = batch.shape[1], int(batch.max()) + 1
    cells = (batch + count * np.arange(units)).ravel()
    by_unit = centred.reshape(len(centred) * units, -1)
    parts = np.array([np.bincount(cells, column, count * units) for column in by_unit.T])
    squares = np.square(parts).reshape(-1, units, count).sum(axis=2).T.ravel()
    return squares / len(centred) ** 2 * count / max(1, count - 1)

"""The weights that a finished merge implies for the stored draws, from which depletion shows."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from melding.arrays import Array, evenly

from .state import State

PROBED_STATES, PROBED_DRAWS = 4, 500
PARTS = 4
FEWEST_VISITED = 30  # With fewer, the visits have no tail to measure.


def implied_weights(state: State, points: Array, indices: Mapping[str, Array]) -> dict[str, Array]:
    """For each side, (unit, draw) for some of its stored draws. Their mean is one."""
    weights: dict[str, list[Array]] = {}
    for row in np.linspace(len(points) - 1, 0, PROBED_STATES).astype(int):
        state.return_to(points, indices, row)
        for key, side in state.sides.items():
            if side.route.steps and len(np.unique(indices[key])) >= FEWEST_VISITED:
                weights[key] = [_from_visits(indices[key][:, 0], side.draws.shape[1])[None]]
            elif (stored := side.draws.shape[1]) > 1:  # Given all else, at a few states.
                count = min(stored, PROBED_DRAWS, max(100, len(points) // 8))
                draws = evenly(stored, count)
                logs = np.maximum(state.probe(side, draws), -1e300)
                scale = logsumexp(logs, axis=1, keepdims=True)
                share = np.where(scale > -1e299, np.exp(logs - scale), draws == 0)
                weights.setdefault(key, []).append(count * share)
    return {key: np.mean(parts, axis=0) for key, parts in weights.items()}


def _from_visits(index: Array, stored: int) -> Array:
    """Where the own parameters travel, weights given those say little, so count the visits.

    Chance makes visits more uneven than the weights are. What separate parts of the chain have in
    common is free of that, and the counts are drawn in to match it.
    """
    parts = [
        np.bincount(p, minlength=stored) * stored / len(p) for p in np.array_split(index, PARTS)
    ]
    covariance, visits = np.cov(parts, bias=True), np.mean(parts, axis=0)
    shared = covariance[np.triu_indices(PARTS, 1)].mean()
    return 1 + (visits - 1) * np.sqrt(max(shared, 0) / max(visits.var(), 1e-12))

"""The regression of a merge's own parameters on its links, which gives the shift.

A merge that rejects its proposals has no draws to regress. But for a normal, the coefficients
follow from the curvature of the log density, which can be measured wherever the merge stands.
"""

from collections.abc import Callable, Sequence

import numpy as np

from melding.arrays import Array, evenly
from melding.model.supports import Layout

from . import kernels
from .adaptive import AdaptiveMerge

STATES, EVALUATIONS = 20, 12_000  # To average over; and what may be spent on every pair.
MOST_DENSE = 200  # Beyond so many own parameters, those are taken to be independent.
OWN_STEP, LINK_STEP = 0.6, 0.2  # In conditional sds, and in sds of the stored draws.
FLATTEST = 0.5  # Of the curvature that the spread of the draws implies.
STEADY = 0.25
CHUNK = 2000


def offsets_for(merge: AdaptiveMerge, keys: Sequence[str], free: bool) -> dict[str, Array]:
    """For each side and stored draw, the fitted value of the unconstrained own parameters.

    With `free`, the regression is on the logs or logits of bounded links.
    """
    points = merge.points
    size, sides = merge.z.size, [merge.sides[key] for key in keys]
    layout, links = _working_scale(merge, keys, free)
    slots = np.concatenate([np.arange(size), *(side.slots[0] for side in sides)])
    own = merge.own.constrain_rows(points)[0]
    steps = np.concatenate([_own_steps(merge, points), *(LINK_STEP * v.std(axis=0) for v in links)])
    steps[merge.layout.bounds[2, slots] > 0] = 1

    xs = [merge.return_to(row) for row in evenly(len(points), STATES)]
    curvature, movable = _mean_curvature(
        lambda x, pairs: _curvature(merge, layout, x, slots, steps, pairs), xs, size, len(slots)
    )
    if merge.model.update:
        for name in merge.model.update.rigid:
            movable[merge.own.slots[name]] = False
    slopes = np.zeros((size, len(slots) - size))
    if movable.any():
        precision = -curvature[:, :size][np.ix_(movable, movable)]
        values, vectors = np.linalg.eigh(precision, "U")
        # Bounds hold in a direction that is flat, and only the draws show that.
        seen = (
            layout.unconstrain(np.pad(own, [(0, 0), (0, layout.size - size)]))[:, :size]
            / steps[:size]
        )
        spreads = (seen[:, movable] @ vectors).var(axis=0)
        values = np.maximum(np.abs(values), FLATTEST / np.maximum(spreads, 1))
        slopes[movable] = (vectors / values) @ vectors.T @ curvature[movable, size:]
    slopes *= np.outer(steps[:size], 1 / np.where(steps[size:] > 0, steps[size:], 1))
    slopes *= _stretch(merge.own, own.mean(axis=0))[:, None]
    parts = np.split(slopes, np.cumsum([v.shape[1] for v in links])[:-1], axis=1)
    return {k: (v - v.mean(axis=0)) @ b.T for k, v, b in zip(keys, links, parts, strict=True)}


def _mean_curvature(
    measure: Callable[[Array, tuple[Array, Array]], Array], xs: list[Array], size: int, width: int
) -> tuple[Array, Array]:
    """The upper rows of the mean Hessian, and which own parameters it describes well."""
    first, second = np.triu_indices(size, m=width)
    wanted = (size <= MOST_DENSE) | (first == second) | (second >= size)
    first, second = first[wanted], second[wanted]
    found, dense = np.zeros((len(xs), len(first))), max(2, EVALUATIONS // len(first))
    for i, x in enumerate(xs):
        # Most pairs do not interact, which the first few states show.
        live = ~np.all(np.abs(found[:dense]) < 1e-9, axis=0) | (i < dense)
        normal = i == 3 and np.allclose(found[:3], found[0], atol=1e-6)
        if normal or (i >= max(4, dense) and i * live.sum() > 4 * EVALUATIONS):
            found = found[:i]
            break
        found[i, live] = measure(x, (first[live], second[live])) if live.any() else 0
    known = np.isfinite(found)
    mean, size_of = np.zeros((2, size, width))
    for average, values in ((mean, found), (size_of, np.abs(found))):
        average[first, second] = np.where(known, values, 0).sum(0) / known.sum(0).clip(1)

    # A scale's ties to the rest change sign from state to state, and it is best left alone.
    def ties(squares: Array) -> Array:
        return np.triu(squares, 1).sum(axis=1) + np.triu(squares, 1).sum(axis=0)[:size]

    return mean, (np.diag(mean) < 0) & (ties(mean**2) > STEADY * ties(size_of**2))


def _working_scale(
    merge: AdaptiveMerge, keys: Sequence[str], free: bool
) -> tuple[Layout, list[Array]]:
    """The scale of the regression, and each side's draws on it. Links may be `free` of bounds."""
    bounds, sides = merge.layout.bounds.copy(), [merge.sides[key] for key in keys]
    raw = (bounds[2] > 0) | (np.arange(merge.layout.size) >= merge.z.size)
    for side in sides:
        slots, draws = side.slots[0], side.draws[0]
        inside = ((bounds[0, slots] < draws) & (draws < bounds[1, slots])).all(axis=0)
        raw[slots] = ~(free & inside) | (bounds[2, slots] > 0)
    bounds[:, raw] = np.array([[-np.inf], [np.inf], [0]])
    layout = merge.layout.rebounded(bounds)
    return layout, [layout.rebounded(bounds[:, s.slots[0]]).unconstrain(s.draws[0]) for s in sides]


def _own_steps(merge: AdaptiveMerge, points: Array) -> Array:
    if merge.kernel.kind == kernels.PROGRAM:  # It has no fitted normal.
        return OWN_STEP / 3 * points.std(axis=0)
    return OWN_STEP / np.linalg.norm(merge.kernel.inverse, axis=0)


def _stretch(own: Layout, typical: Array) -> Array:
    """Whole numbers were measured as they are, but the kernel moves them on a free scale."""
    lower, upper, whole = own.bounds
    slope = 1 / (typical - lower) + 1 / (upper - typical)
    return np.where((whole > 0) & (slope > 0), slope, 1)


def _curvature(
    merge: AdaptiveMerge,
    layout: Layout,
    x: Array,
    slots: Array,
    steps: Array,
    pairs: tuple[Array, Array],
) -> Array:
    """Second differences of the log density at `x`, for these pairs of `slots`."""
    point, (lower, upper, _) = layout.unconstrain(x), merge.layout.bounds

    def value(moved: Array, signs: Array) -> Array:
        """After two steps from `x`, for each column of the elements that move and their signs."""
        out = []
        for chunk in np.array_split(np.arange(moved.shape[1]), 1 + moved.shape[1] // CHUNK):
            points = np.tile(point, (len(chunk), 1))
            for which, sign in zip(moved[:, chunk], signs[:, chunk], strict=True):
                points[np.arange(len(chunk)), slots[which]] += sign * steps[which]
            rows, logs = layout.constrain_rows(points)
            logs[((rows < lower) | (rows > upper)).any(axis=1)] = -np.inf
            logs[logs > -np.inf] += merge.target.over(rows[logs > -np.inf])[:, 0]
            out.append(logs)
        return np.concatenate(out)

    ways = np.repeat([[1, -1, 1, -1, 0], [0, 0, 1, -1, 0]], len(slots), axis=1)
    up, down, far_up, far_down, here = value(np.tile(range(len(slots)), (2, 5)), ways).reshape(
        5, -1
    )
    # Stepping uphill keeps to where the density lives, and straddles any kink at its mode.
    rising = np.maximum(far_up, up - 1e6) > np.maximum(far_down, down - 1e6)
    signs, single, (first, second) = np.where(rising, 1, -1), np.where(rising, up, down), pairs
    with np.errstate(invalid="ignore"):
        both = value(np.array(pairs), signs[np.array(pairs)])
        changes = both - single[first] - single[second] + here[0]
    merge.target.failures()  # These points were no proposals, so a NaN there means nothing.
    return changes * signs[first] * signs[second]

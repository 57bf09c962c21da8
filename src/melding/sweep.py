"""The inner loop of a merge: propose stored draws by index, then move the other parameters.

A stored draw is proposed with the frequency that its own stage gave it, so that stage's density
cancels from the acceptance ratio. What is left is the merging submodel's factor.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .flat import WHOLE, call
from .kernels import update_own
from .supports import Array


class Side(NamedTuple):
    """A neighbour's stored draws. Without independent units, the whole draw is one unit."""

    draws: Array  # (unit, draw, element)
    log_weights: Array  # (unit, draw): the factors that involve this side alone.
    slots: Array  # (unit, element): where the elements stand in `x`.
    by_unit: bool
    index: Array  # (unit,): the draws now in use.
    accepted: Array  # (unit,)


def no_side() -> Side:
    whole = np.zeros(0, np.int64)
    draws = np.zeros((0, 1, 0))
    return Side(draws, np.zeros((0, 1)), whole.reshape(0, 0), False, whole, whole.copy())


@register_jitable
def place(side: Any, unit: int, draw: int, x: Array) -> None:
    for element in range(side.slots.shape[1]):
        x[side.slots[unit, element]] = side.draws[unit, draw, element]


@register_jitable
def _propose(target: Any, x: Array, side: Any, unit: int, now: float, rng: Any) -> float:
    current, proposed = side.index[unit], int(rng.random() * side.draws.shape[1])
    if side.log_weights[unit, proposed] == -np.inf:
        return now
    place(side, unit, proposed, x)
    new = call(target, x, unit if side.by_unit else WHOLE)
    reweighting = side.log_weights[unit, proposed] - side.log_weights[unit, current]
    if np.log(rng.random()) < new - now + reweighting:
        side.index[unit] = proposed
        side.accepted[unit] += 1
        return new
    place(side, unit, current, x)
    return now


@register_jitable
def update_links(target: Any, x: Array, now: float, left: Any, right: Any, rng: Any) -> float:
    """Propose a stored draw for every unit of both sides. `now` is the target's whole value."""
    units = max(len(left.index) * left.by_unit, len(right.index) * right.by_unit)
    for unit in range(units):
        part = call(target, x, unit)
        for side in (left, right):
            if side.by_unit:
                part = _propose(target, x, side, unit, part, rng)
    if units:
        now = call(target, x, WHOLE)
    for side in (left, right):
        if not side.by_unit and side.draws.shape[1] > 1:
            now = _propose(target, x, side, 0, now, rng)
    return now


@register_jitable
def sweeps(
    target: Any,
    gradient: Any,
    x: Array,
    z: Array,
    kernel: Any,
    left: Any,
    right: Any,
    count: int,
    thin: int,
    rng: Any,
) -> tuple[Array, Array, Array]:
    """Make `count` draws, and return the own parameters and both sides' indices."""
    points = np.empty((count, z.size))
    lefts = np.empty((count, len(left.index)), np.int32)
    rights = np.empty((count, len(right.index)), np.int32)
    now = call(target, x, WHOLE)
    for draw in range(count):
        gain = (draw + 4) ** -0.6 if kernel.adapting else 0.0
        for _ in range(thin):
            now = update_links(target, x, now, left, right, rng)
            if z.size:
                now = update_own(target, gradient, x, z, now, kernel, gain, rng)
        points[draw], lefts[draw], rights[draw] = z, left.index, right.index
    return points, lefts, rights


@register_jitable
def probe(target: Any, x: Array, side: Any, draws: Array) -> Array:
    """The log weight of some stored draws, with everything else held where it is."""
    out = np.full((len(side.index), len(draws)), -np.inf)
    for unit in range(len(side.index)):
        for column in range(len(draws)):
            log_weight = side.log_weights[unit, draws[column]]
            if log_weight > -np.inf:
                place(side, unit, draws[column], x)
                out[unit, column] = log_weight + call(target, x, unit if side.by_unit else WHOLE)
        place(side, unit, side.index[unit], x)
    return out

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

    # (unit, draw, element). The last element is a log weight: the factors that involve this side
    # alone. It sits beside the values so that a proposal reads one place in memory.
    draws: Array
    slots: Array  # (unit, element): where the elements stand in `x`.
    by_unit: bool
    current: Array  # (unit,): the draws now in use.
    accepted: Array  # (unit,)


def no_side() -> Side:
    whole = np.zeros(0, np.int64)
    return Side(np.zeros((0, 1, 1)), whole.reshape(0, 0), False, whole, whole.copy())


@register_jitable(forceinline=True)
def place(side: Any, unit: int, draw: int, x: Array) -> bool:
    """Put a stored draw into `x`, and say whether that changed anything."""
    changed = False
    for element in range(side.slots.shape[1]):
        changed |= x[side.slots[unit, element]] != side.draws[unit, draw, element]
        x[side.slots[unit, element]] = side.draws[unit, draw, element]
    return changed


@register_jitable(forceinline=True)
def _propose(
    target: Any, x: Array, side: Any, unit: int, proposed: int, now: float, threshold: float
) -> float:
    current = side.current[unit]
    if threshold == np.inf:
        return now
    new = (
        call(target, x, unit if side.by_unit else WHOLE) if place(side, unit, proposed, x) else now
    )
    if new - now > threshold:
        side.current[unit] = proposed
        side.accepted[unit] += 1
        return new
    place(side, unit, current, x)
    return now


@register_jitable
def _pick(side: Any, rng: Any) -> tuple[Array, Array]:
    """A draw for each unit, and the log ratio that it must beat."""
    proposed, thresholds = np.empty(len(side.current), np.int64), np.empty(len(side.current))
    for unit in range(len(proposed)):
        proposed[unit] = int(rng.random() * side.draws.shape[1])
        thresholds[unit] = -rng.standard_exponential()
    # Reading all the weights in one pass lets the processor fetch these draws side by side.
    for unit in range(len(proposed)):
        thresholds[unit] -= (
            side.draws[unit, proposed[unit], -1] - side.draws[unit, side.current[unit], -1]
        )
    return proposed, thresholds


@register_jitable
def update_links(target: Any, x: Array, now: float, left: Any, right: Any, rng: Any) -> float:
    """Propose a stored draw for every unit of both sides. `now` is the target's whole value."""
    (lefts, left_bars), (rights, right_bars) = _pick(left, rng), _pick(right, rng)
    if left.by_unit or right.by_unit:
        for unit in range(len(lefts) if left.by_unit else len(rights)):
            part = call(target, x, unit)
            if left.by_unit:
                part = _propose(target, x, left, unit, lefts[unit], part, left_bars[unit])
            if right.by_unit:
                _propose(target, x, right, unit, rights[unit], part, right_bars[unit])
        now = call(target, x, WHOLE)
    if len(lefts) and not left.by_unit:
        now = _propose(target, x, left, 0, lefts[0], now, left_bars[0])
    if len(rights) and not right.by_unit:
        now = _propose(target, x, right, 0, rights[0], now, right_bars[0])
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
    lefts = np.empty((count, len(left.current)), np.int32)
    rights = np.empty((count, len(right.current)), np.int32)
    now = call(target, x, WHOLE)
    for draw in range(count):
        gain = (draw + 4) ** -0.6 if kernel.adapting else 0.0
        for _ in range(thin):
            if len(left.current) or len(right.current):
                now = update_links(target, x, now, left, right, rng)
            if z.size:
                now = update_own(target, gradient, x, z, now, kernel, gain, rng)
        points[draw], lefts[draw], rights[draw] = z, left.current, right.current
    return points, lefts, rights


@register_jitable
def probe(target: Any, x: Array, side: Any, draws: Array) -> Array:
    """The log weight of some stored draws, with everything else held where it is."""
    out = np.full((len(side.current), len(draws)), -np.inf)
    for unit in range(len(side.current)):
        for column in range(len(draws)):
            log_weight = side.draws[unit, draws[column], -1]
            if log_weight > -np.inf:
                place(side, unit, draws[column], x)
                out[unit, column] = log_weight + call(target, x, unit if side.by_unit else WHOLE)
        place(side, unit, side.current[unit], x)
    return out

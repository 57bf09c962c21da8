"""The inner loop of a merge: propose stored draws by index, then move the other parameters.

Stored draws come with the frequency that their own stage gave them, so that stage's density
cancels from the acceptance ratio. What is left is the merging submodel's factor.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

from .compiler import prefetch
from .flat import WHOLE, call
from .kernels import update_own
from .supports import Array
from .vectors import copy_into

# These functions allocate nothing, so numba need not count references to their arrays.
_INLINED: dict[str, Any] = {"forceinline": True, "_nrt": False}


@njit(cache=True, **_INLINED)
def _place(draws: Array, slots: Array, unit: int, draw: int, x: Array) -> bool:
    changed = False
    for element in range(slots.shape[1]):
        changed |= x[slots[unit, element]] != draws[unit, draw, element]
        x[slots[unit, element]] = draws[unit, draw, element]
    return changed


@register_jitable(**_INLINED)
def place(side: Any, unit: int, draw: int, x: Array) -> bool:
    """Put a stored draw into `x`, and say whether that changed anything."""
    return _place(side.draws, side.slots, unit, draw, x)


@njit(cache=True, **_INLINED)
def _log_weight_ratio(draws: Array, offers: Array, current: Array, unit: int, sweep: int) -> float:
    # Stored draws outgrow the processor's cache, so ask now for the next sweep's.
    following = offers[min(sweep + 1, len(offers) - 1), unit]
    prefetch(draws[unit, following])  # type: ignore[call-arg]
    return draws[unit, offers[sweep, unit], -1] - draws[unit, current[unit], -1]


@register_jitable(**_INLINED)
def _propose(
    target: Any, x: Array, side: Any, unit: int, proposed: int, now: float, threshold: float
) -> float:
    if threshold == np.inf:
        return now
    new = now
    if place(side, unit, proposed, x):
        new = call(target, x, unit if side.by_unit else WHOLE)
    if new - now > threshold:
        side.current[unit] = proposed
        side.accepted[unit] += 1
        return new
    place(side, unit, side.current[unit], x)
    return now


@register_jitable(**_INLINED)
def _offer(target: Any, x: Array, side: Any, unit: int, sweep: int, now: float) -> float:
    """Put this sweep's offer to the test, and leave the draw that is then in use in its place."""
    log_ratio = _log_weight_ratio(side.draws, side.offers, side.current, unit, sweep)
    threshold = side.log_uniforms[sweep, unit] - log_ratio
    now = _propose(target, x, side, unit, side.offers[sweep, unit], now, threshold)
    side.offers[sweep, unit] = side.current[unit]
    return now


@register_jitable(_nrt=False)
def update_links(target: Any, x: Array, now: float, left: Any, right: Any, sweep: int) -> float:
    """Propose a stored draw for every unit of both sides. `now` is the target's whole value."""
    if left.by_unit or right.by_unit:
        for unit in range(len(left.current) if left.by_unit else len(right.current)):
            part = call(target, x, unit)
            if left.by_unit:
                part = _offer(target, x, left, unit, sweep, part)
            if right.by_unit:
                _offer(target, x, right, unit, sweep, part)
        now = call(target, x, WHOLE)
    if len(left.current) and not left.by_unit:
        now = _offer(target, x, left, 0, sweep, now)
    if len(right.current) and not right.by_unit:
        now = _offer(target, x, right, 0, sweep, now)
    return now


@register_jitable
def sweeps(
    target: Any,
    gradient: Any,
    x: Array,
    z: Array,
    kernel: Any,
    noise: Any,
    left: Any,
    right: Any,
    points: Array,
) -> None:
    """One sweep for each row of `points`, which receives the own parameters."""
    now = call(target, x, WHOLE)
    for sweep in range(len(points)):
        now = update_links(target, x, now, left, right, sweep)
        if z.size:
            now = update_own(target, gradient, x, z, now, kernel, noise, sweep)
            copy_into(points[sweep], z)


def sweeps_with_engine(target: Any, update: Any, x: Array, left: Any, right: Any) -> None:
    """As `sweeps`, where an engine's own samplers move the other parameters."""
    for sweep in range(len(left.offers)):
        update_links(target, x, call(target, x, WHOLE), left, right, sweep)
        call(update, x, WHOLE)


@register_jitable(_nrt=False)
def probe(target: Any, x: Array, side: Any, draws: Array, out: Array) -> None:
    """Fill (unit, draw) with the log weights of `draws`, with all else held where it is."""
    for unit in range(len(side.current)):
        part = unit if side.by_unit else WHOLE
        value = call(target, x, part)
        for column in range(len(draws)):
            out[unit, column] = side.draws[unit, draws[column], -1]
            if out[unit, column] > -np.inf:
                if place(side, unit, draws[column], x):
                    value = call(target, x, part)
                out[unit, column] += value
        place(side, unit, side.current[unit], x)

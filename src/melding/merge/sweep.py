"""The inner loop of a merge: propose stored draws by index, then move the other parameters.

Stored draws come with the frequency that their own stage gave them, so that stage's density
cancels from the acceptance ratio. What is left is the merging submodel's factor.
"""

from typing import Any

import numpy as np

from melding.arrays import Array
from melding.runtime.vector_loops import copy_into

from . import travel
from .compiled import WHOLE, call, inlined, lean_loop, log_weight_ratio, loop, place
from .kernels import update_own


@inlined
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


@inlined
def _offer(target: Any, x: Array, side: Any, unit: int, sweep: int, now: float) -> float:
    """Put this sweep's offer to the test, and leave the draw that is then in use in its place."""
    log_ratio = log_weight_ratio(side, unit, sweep)
    threshold = side.log_uniforms[sweep, unit] - log_ratio
    now = _propose(target, x, side, unit, side.offers[sweep, unit], now, threshold)
    side.offers[sweep, unit] = side.current[unit]
    return now


@lean_loop
def update_links(target: Any, x: Array, now: float, left: Any, right: Any, sweep: int) -> float:
    """Make a plain offer for every unit of both sides. `now` is the target's whole value."""
    if left.by_unit or right.by_unit:
        for unit in range(len(left.current) if left.by_unit else len(right.current)):
            part = call(target, x, unit)
            if left.by_unit:
                part = _offer(target, x, left, unit, sweep, part)
            if right.by_unit:
                _offer(target, x, right, unit, sweep, part)
        now = call(target, x, WHOLE)
    if len(left.current) and not (left.by_unit or left.route.steps):
        now = _offer(target, x, left, 0, sweep, now)
    if len(right.current) and not (right.by_unit or right.route.steps):
        now = _offer(target, x, right, 0, sweep, now)
    return now


@loop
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
        if left.route.steps:
            now = travel.offer(target, gradient, x, z, now, kernel, noise, left, sweep)
        if right.route.steps:
            now = travel.offer(target, gradient, x, z, now, kernel, noise, right, sweep)
        if z.size:
            now = update_own(target, gradient, x, z, now, kernel, noise, sweep)
            copy_into(points[sweep], z)


@lean_loop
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


@loop
def sweep_each(target: Any, gradient: Any, xs: Array, zs: Array, kernel: Any, noise: Any) -> None:
    """One move of the same kind for each of many particles."""
    for row in range(len(xs)):
        now = call(target, xs[row], WHOLE)
        update_own(target, gradient, xs[row], zs[row], now, kernel, noise, row)

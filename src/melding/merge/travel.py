"""Offers with which the merging submodel's own parameters travel.

Latent states that suit one stored draw rarely suit another, so beside many links a plain offer
is refused though nothing conflicts. Here the links move to the offered draw in equal steps. With
each step the own parameters *shift* by its share of a fixed offset, and between steps they are
*dragged*: the kernel moves them, given the links as they then stand. The offer is accepted on
the sum of the steps' changes in log density (after Neal, arXiv math/0502099).

The way back passes through the same points, so any offsets leave the merge exact, as long as the
kernel is reversible. `routes.py` chooses the offsets and the number of steps.
"""

import math
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.model.supports import constrain
from melding.runtime.vector_loops import copy_into, interpolate, shift

from .compiled import WHOLE, call, loop, place
from .kernels import update_own

GREATEST_LOSS = 200.0


@loop
def offer(
    target: Any,
    gradient: Any,
    x: Array,
    z: Array,
    now: float,
    kernel: Any,
    noise: Any,
    side: Any,
    sweep: int,
) -> float:
    """Put this sweep's offers to the test, and leave the draw that is then in use in the first."""
    route, home, centre = side.route, z.copy(), kernel.centre.copy()
    for repeat in range(route.repeats):
        old, new = side.current[0], side.offers[sweep, repeat]
        log_ratio = side.draws[0, new, -1] - side.draws[0, old, -1]
        if side.log_uniforms[sweep, repeat] == np.inf or log_ratio == -np.inf:
            continue
        row, value = route.first_drag + (sweep * route.repeats + repeat) * (route.steps - 1), now
        for step in range(route.steps):
            if step:
                value = update_own(target, gradient, x, z, value, kernel, noise, row + step - 1)
            log_ratio -= value + constrain(z, kernel.bounds, x)
            share = (step + 1) / route.steps
            interpolate(side.draws[0], side.slots[0], route.phases, old, new, share, x)
            shift(route.offsets, old, new, route.steps, z, kernel.centre)
            log_ratio += constrain(z, kernel.bounds, x)
            if log_ratio > -np.inf:
                value = call(target, x, WHOLE)
                log_ratio += value
            if not log_ratio > -np.inf:
                log_ratio = -np.inf
                break
        loss = min(GREATEST_LOSS, max(0.0, -log_ratio))
        route.tally[0] += 1
        route.tally[1] += math.exp(-loss)
        route.tally[2] += loss
        if log_ratio > side.log_uniforms[sweep, repeat]:
            now, side.current[0] = value, new
            side.accepted[0] += 1
            copy_into(home, z)
            copy_into(centre, kernel.centre)
        else:
            copy_into(z, home)
            copy_into(kernel.centre, centre)
            constrain(z, kernel.bounds, x)
        place(side, 0, side.current[0], x)
    side.offers[sweep, 0] = side.current[0]
    return now

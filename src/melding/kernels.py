"""Moves for the parameters that a stage samples itself, and their tuning during warm-up.

Warm-up starts one coordinate at a time, which finds scales that differ by many orders. It then
fits a normal to its own draws. With a gradient, that normal is the metric of a short HMC move.
Without, it shapes a random walk and a heavy-tailed independent proposal.

Each move runs as plain Python or compiled, according to the density it is given. `math` and
`dot` are used for small things, as in plain Python they cost half of what `np.exp` and `@` do.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .flat import WHOLE, call
from .supports import Array, constrain, unconstrain_gradient

COORDINATES, METROPOLIS, HAMILTONIAN = 0, 1, 2
TAIL = 7.0  # Degrees of freedom of the independent proposal.
MOST_LEAPFROGS = 100
LONGEST_LOG_STEP = 2.0  # A bounded parameter moves on a log scale, where more invites overflow.
DIVERGED = 1000.0  # Kinetic energy beyond any that a stable trajectory reaches.


class Kernel(NamedTuple):
    kind: int
    bounds: Array
    gradient_slots: Array  # Where each coordinate stands in the user's gradient.
    centre: Array
    factor: Array  # Cholesky factor of the fitted covariance.
    inverse: Array
    steps: Array  # One for each coordinate; later moves use the first alone.
    jumps: Array  # Independent proposals accepted, and made.
    walks: int  # Random-walk proposals in a sweep.
    adapting: bool


def first_kernel(bounds: Array, gradient_slots: Array) -> Kernel:
    size = bounds.shape[1]
    fitted = np.zeros(size), np.eye(size), np.eye(size)
    return Kernel(COORDINATES, bounds, gradient_slots, *fitted, np.ones(size), np.zeros(2), 1, True)


def is_travelling(kernel: Kernel, points: Array) -> bool:
    """Whether the first window's later draws range far wider than its steps could wander."""
    spread = points[len(points) // 2 :].std(axis=0)
    return kernel.kind == COORDINATES and bool(np.any(spread > 20 * kernel.steps))


def refit(kernel: Kernel, points: Array) -> Kernel:
    """The kernel for the next window of warm-up, from the draws of the last."""
    count, size = points.shape
    if size == 0:
        return kernel
    if kernel.kind == COORDINATES:
        points = points[count // 2 :]
        previous = np.diag((kernel.steps / 2.4) ** 2)
        kind = HAMILTONIAN if kernel.gradient_slots.size else METROPOLIS
        steps = np.full(size, 0.3 if kind == HAMILTONIAN else 2.4 / np.sqrt(size))
    else:
        previous, kind, steps = kernel.factor @ kernel.factor.T, kernel.kind, kernel.steps
    spread = points - points.mean(axis=0)
    # Counting the last fit as a few draws keeps the covariance positive definite. Where it was
    # far too wide it is first narrowed, or it would outweigh the new draws for many windows.
    narrowing = np.clip(2 * spread.std(axis=0) / np.sqrt(np.diag(previous)), 0.02, 1)
    previous = previous * np.outer(narrowing, narrowing)
    trust = 2 * size + 3
    covariance = (spread.T @ spread + trust * previous) / (len(points) + trust)
    factor = np.linalg.cholesky(covariance)
    missed = 1 - kernel.jumps[0] / max(kernel.jumps[1], 1)
    return kernel._replace(
        kind=kind,
        centre=points.mean(axis=0),
        factor=factor,
        inverse=np.ascontiguousarray(np.linalg.inv(factor)),
        steps=steps,
        jumps=np.zeros(2),
        walks=max(1, round(2 * size * missed**2)),
    )


@register_jitable
def update_own(
    target: Any, gradient: Any, x: Array, z: Array, now: float, kernel: Any, gain: float, rng: Any
) -> float:
    """Move `z`, and with it the start of `x`. `now` is the target's value before and after."""
    now += constrain(z, kernel.bounds, x)
    if kernel.kind == COORDINATES:
        for i in range(z.size):
            proposal = z.copy()
            proposal[i] += kernel.steps[i] * rng.standard_normal()
            before = now
            now, chance = _accept(target, x, z, proposal, now, 0.0, kernel, rng)
            # A steep climb means that the mode is still far off, so stride out.
            kernel.steps[i] *= 3.0 if now - before > 5 else math.exp(1.5 * (chance - 0.44))
            if kernel.bounds[0, i] > -np.inf or kernel.bounds[1, i] < np.inf:
                kernel.steps[i] = min(kernel.steps[i], LONGEST_LOG_STEP)
    elif kernel.kind == HAMILTONIAN:
        proposal, log_ratio = _trajectory(gradient, x, z, kernel, rng)
        now, chance = _accept(target, x, z, proposal, now, log_ratio, kernel, rng)
        kernel.steps[0] *= math.exp(gain * (chance - 0.82))
    else:
        now = _jump(target, x, z, now, kernel, rng)
        for _ in range(kernel.walks):
            proposal = z + kernel.factor.dot(rng.normal(0.0, kernel.steps[0], z.size))
            now, chance = _accept(target, x, z, proposal, now, 0.0, kernel, rng)
            if kernel.adapting:
                kernel.steps[0] *= math.exp(gain * (chance - 0.23 - 0.21 / z.size))
    return now - constrain(z, kernel.bounds, x)


@register_jitable
def _accept(
    target: Any,
    x: Array,
    z: Array,
    proposal: Array,
    now: float,
    log_ratio: float,
    kernel: Any,
    rng: Any,
) -> tuple[float, float]:
    """The Metropolis-Hastings rule. Returns the log density afterwards, and the chance."""
    new = constrain(proposal, kernel.bounds, x) if log_ratio > -np.inf else -np.inf
    if new > -np.inf:
        new += call(target, x, WHOLE)
    chance = math.exp(min(0.0, new - now + log_ratio)) if new > -np.inf else 0.0
    if rng.random() < chance:
        z[:] = proposal
        return new, chance
    return now, chance


@register_jitable
def _jump(target: Any, x: Array, z: Array, now: float, kernel: Any, rng: Any) -> float:
    here = kernel.inverse.dot(z - kernel.centre)
    there = rng.normal(0.0, math.sqrt(TAIL / 2 / rng.standard_gamma(TAIL / 2)), z.size)
    log_ratio = (TAIL + z.size) / 2 * math.log((TAIL + there.dot(there)) / (TAIL + here.dot(here)))
    proposal = kernel.centre + kernel.factor.dot(there)
    now, chance = _accept(target, x, z, proposal, now, log_ratio, kernel, rng)
    if kernel.adapting:
        kernel.jumps[0] += chance
        kernel.jumps[1] += 1
    return now


@register_jitable
def _trajectory(gradient: Any, x: Array, z: Array, kernel: Any, rng: Any) -> tuple[Array, float]:
    """Leapfrog for about a quarter turn. Returns the end and the fall in kinetic energy."""
    step = kernel.steps[0] * (0.8 + 0.4 * rng.random())
    leaps = min(MOST_LEAPFROGS, int((1.2 + rng.random()) / step) + 1)
    momentum = rng.standard_normal(z.size)
    before = momentum @ momentum / 2
    position = z.copy()
    for leap in range(leaps + 1):
        slope = call(gradient, x, WHOLE)[kernel.gradient_slots]
        unconstrain_gradient(slope, kernel.bounds, x)
        momentum += (step if 0 < leap < leaps else step / 2) * (slope @ kernel.factor)
        if not momentum @ momentum / 2 < DIVERGED + 10 * z.size:
            return z, -np.inf
        if leap < leaps:
            position += step * (kernel.factor @ momentum)
            if constrain(position, kernel.bounds, x) == -np.inf:
                return z, -np.inf
    return position, before - momentum @ momentum / 2

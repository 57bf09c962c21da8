"""Moves for the parameters that a stage samples itself, and their tuning during warm-up.

The paper leaves this proposal open (equation 32), so here is ordinary adaptive MCMC. Warm-up starts
one coordinate at a time, which finds scales that differ by many orders. It then fits a normal to
its own draws (after Haario, Saksman & Tamminen, Bernoulli 7, 2001). With a gradient, that normal
is the metric of a short Hamiltonian move (Neal, Handbook of MCMC, 2011). Without, it shapes a
random walk and a heavy-tailed independence proposal (Tierney, Annals of Statistics 22, 1994).
A program such as NIMBLE may bring its own samplers instead.

The moves work on `z`, the parameters on an unbounded scale, whose log density is the target's plus
a log Jacobian. Random numbers are drawn beforehand in bulk, which is quicker.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from melding import vectors
from melding.arrays import Array
from melding.core.acceptance import metropolis_hastings
from melding.core.target import Target
from melding.model.density import Density, Term
from melding.model.part import Update
from melding.model.supports import Layout, constrain, unconstrain_gradient
from melding.vectors import ALL_UNITS, Flat, call, compilable, lean

COORDINATES, METROPOLIS, HAMILTONIAN, PROGRAM = 0, 1, 2, 3
TAIL = 7.0  # Degrees of freedom of the independence proposal.
ROUGH = 4  # So many random walks mean that the normal fits poorly. Half are then in one coordinate.
SHORTEST = 0.003  # Of those steps, as a share of the longest.
MANY = 8  # Parameters, beyond which their correlations are hard to estimate.
MOST_LEAPFROGS = 100
LONGEST_LOG_STEP = 2.0  # A bounded parameter moves on a log scale, where more invites overflow.
DIVERGED = 1000.0  # Kinetic energy beyond any that a stable trajectory reaches.


class Kernel(NamedTuple):
    kind: int
    bounds: Array
    gradient_slots: Array  # Where each coordinate stands in the gradient, or -1.
    update_slots: Array  # The same for a program's update.
    centre: Array
    factor: Array  # Cholesky factor of the fitted covariance.
    transpose: Array
    inverse: Array
    steps: Array  # One for each coordinate; later moves use the first alone.
    independence: Array  # The sum of those proposals' acceptance probabilities, and their number.
    divergences: Array  # Hamiltonian trajectories that blew up after warm-up, and were made.
    sweeps: Array  # How many have been made, for the progress bar.
    random_walks: int  # Such proposals in a sweep.
    adapting: bool


class Noise(NamedTuple):
    """The random numbers for a batch of sweeps. Each array's first axis is the sweep."""

    moves: Array  # (sweep, move, coordinate)
    uniforms: Array  # One to accept each move by, then two that vary a trajectory.
    log_uniforms: Array
    radii: Array  # The squared distance of the independence proposal from the centre.
    gains: Array  # How strongly step sizes adapt.
    backwards: Array  # Whether the moves are made last first.


class State(NamedTuple):
    """What the kernel moves, and with what."""

    z: Array
    kernel: Kernel
    noise: Noise
    points: Array  # For whoever keeps the `z` of each sweep.


@compilable
def update_own(
    target: Flat, gradient: Flat, update: Flat, x: Array, now: float, state: State, sweep: int
) -> float:
    """Move `z`, and with it the start of `x`. `now` is the target's value before and after.

    `update` is one pass of a program's own samplers.
    """
    z, kernel, noise, _ = state
    now += constrain(z, kernel.bounds, x)
    proposal = z.copy()
    if kernel.kind == METROPOLIS:
        now = _metropolis(target, x, proposal, now, state, sweep)
    elif kernel.kind == HAMILTONIAN:
        energy = _trajectory(target, gradient, x, proposal, state, sweep)
        log_uniform = noise.log_uniforms[sweep, 0]
        now, probability = _move(target, x, z, proposal, kernel.bounds, now, energy, log_uniform)
        kernel.steps[0] *= math.exp(noise.gains[sweep] * (probability - 0.82))
        kernel.divergences[1] += not kernel.adapting
    else:
        now = _coordinates(target, x, proposal, now, state, sweep)
    if kernel.kind == PROGRAM:
        constrain(z, kernel.bounds, x)
        vectors.gather_into(z, call(update, x, ALL_UNITS), kernel.update_slots)
        now = constrain(z, kernel.bounds, x) + call(target, x, ALL_UNITS)
    return now - constrain(z, kernel.bounds, x)


@lean
def _move(
    target: Flat,
    x: Array,
    z: Array,
    proposal: Array,
    bounds: Array,
    now: float,
    log_correction: float,
    log_uniform: float,
) -> tuple[float, float]:
    """Put `proposal` to the test. Returns the log density afterwards, and the probability."""
    new = constrain(proposal, bounds, x) if log_correction > -np.inf else -np.inf
    if new > -np.inf:
        new += call(target, x, ALL_UNITS)
    accepted, probability = metropolis_hastings(new, now, log_correction, log_uniform)
    if not accepted:
        return now, probability
    vectors.copy_into(z, proposal)
    return new, probability


@lean
def _coordinates(
    target: Flat, x: Array, proposal: Array, now: float, state: State, sweep: int
) -> float:
    """A random walk in each coordinate that no program updates, tuned to accept 44%."""
    z, kernel, noise, _ = state
    bounds, steps = kernel.bounds, kernel.steps
    for i in range(z.size):
        if kernel.kind == PROGRAM and kernel.update_slots[i] >= 0:
            continue
        proposal[i] += steps[i] * noise.moves[sweep, 0, i]
        before, log_uniform = now, noise.log_uniforms[sweep, i]
        now, probability = _move(target, x, z, proposal, bounds, now, 0.0, log_uniform)
        proposal[i] = z[i]
        if kernel.kind == PROGRAM:
            steps[i] *= math.exp(2 * noise.gains[sweep] * (probability - 0.44))
            continue
        # A steep climb means that the mode is still far off, so stride out.
        steps[i] *= 3.0 if now - before > 5 else math.exp(1.5 * (probability - 0.44))
        if bounds[0, i] > -np.inf or bounds[1, i] < np.inf:
            steps[i] = min(steps[i], LONGEST_LOG_STEP)
    return now


@lean
def _metropolis(
    target: Flat, x: Array, proposal: Array, now: float, state: State, sweep: int
) -> float:
    """One independence proposal from a t distribution, and then the random walks."""
    z, kernel, noise, _ = state
    moves, log_uniforms, gain = noise.moves[sweep], noise.log_uniforms[sweep], noise.gains[sweep]
    backwards, bounds, steps = noise.backwards[sweep], kernel.bounds, kernel.steps
    last, rough = kernel.random_walks, kernel.random_walks >= ROUGH
    for turn in range(last + 1):
        move = last - turn if backwards else turn
        single, correction = rough and move % 2 == 0, 0.0
        if move == 0:
            # log q(z) - log q(z*), where q is proportional to (TAIL + radius) ** -((TAIL + d) / 2).
            here = TAIL + vectors.squared_distance(z, kernel.centre, kernel.inverse)
            correction = (TAIL + z.size) / 2 * math.log((TAIL + noise.radii[sweep]) / here)
            vectors.step_from(proposal, kernel.centre, 1.0, moves[0])
        else:
            vectors.step_from(proposal, z, 1.0 if single else steps[0], moves[move])
        now, probability = _move(
            target, x, z, proposal, bounds, now, correction, log_uniforms[move]
        )
        if gain and move == 0:
            kernel.independence[0] += probability
            kernel.independence[1] += 1
        elif gain and not single:
            steps[0] *= math.exp(gain * (probability - 0.23 - 0.21 / z.size))
    return now


@compilable
def _trajectory(
    target: Flat, gradient: Flat, x: Array, z: Array, state: State, sweep: int
) -> float:
    """Leapfrog `z` for about a quarter turn, and return the fall in kinetic energy."""
    _, kernel, noise, _ = state
    momentum, uniforms = noise.moves[sweep, 0], noise.uniforms[sweep]
    step = kernel.steps[0] * (0.8 + 0.4 * uniforms[1])
    leaps = min(MOST_LEAPFROGS, int((1.2 + uniforms[2]) / step) + 1)
    before = after = vectors.dot(momentum, momentum) / 2
    slope = z.copy()
    for leap in range(leaps + 1):
        vectors.gather_into(slope, call(gradient, x, ALL_UNITS), kernel.gradient_slots)
        unconstrain_gradient(slope, kernel.bounds, x)
        _differences(target, x, z, kernel, slope)
        kick = step if 0 < leap < leaps else step / 2
        vectors.add_product(momentum, kick, slope, kernel.factor)
        after = vectors.dot(momentum, momentum) / 2
        if not after < DIVERGED + 10 * z.size:
            kernel.divergences[0] += after > 0 and not kernel.adapting  # A NaN is not counted.
            return -np.inf
        if leap < leaps:
            vectors.add_product(z, step, momentum, kernel.transpose)
            if constrain(z, kernel.bounds, x) == -np.inf:
                return -np.inf
    return before - after


@lean
def _differences(target: Flat, x: Array, z: Array, kernel: Kernel, slope: Array) -> None:
    """Fill in the slopes that the gradient lacks. HMC stays exact however rough they are."""
    here = np.nan
    for i in range(z.size):
        if kernel.gradient_slots[i] < 0:
            if math.isnan(here):
                here = constrain(z, kernel.bounds, x) + call(target, x, ALL_UNITS)
            start, nudge = z[i], 1e-4 * kernel.factor[i, i]
            z[i] += nudge
            slope[i] = (constrain(z, kernel.bounds, x) + call(target, x, ALL_UNITS) - here) / nudge
            z[i] = start


def kernel_for(target: Target, update: Update | None) -> tuple[Kernel, list[Term]]:
    """The kernel that starts warm-up, and the gradients that it will call."""
    own = target.own
    if update:
        slots = np.full(own.size, -1)
        for name in update.function.returns:
            slots[own.slots[name]] = own.slots[name]
        return first_kernel(own.bounds, slots[:0])._replace(kind=PROGRAM, update_slots=slots), []
    slots = gradient_slots(own, target.terms, target.derived)
    return first_kernel(own.bounds, slots), gradients_of(target.terms) if slots.size else []


def first_kernel(bounds: Array, gradient_slots: Array) -> Kernel:
    size = bounds.shape[1]
    normal = np.zeros(size), np.eye(size), np.eye(size), np.eye(size)
    counts = np.zeros(2), np.zeros(2), np.zeros(1)
    slots = gradient_slots, np.zeros(0, np.int64)
    return Kernel(COORDINATES, bounds, *slots, *normal, np.ones(size), *counts, 0, True)


def gradients_of(terms: Sequence[Term]) -> list[Term]:
    return [Term(t.exponent, t.density.gradient) for t in terms if t.density.gradient]


def gradient_slots(own: Layout, terms: Sequence[Term], derived: Mapping[str, Density]) -> Array:
    """Where each own parameter stands in the gradient. Empty if HMC does not apply.

    A parameter gets -1, and its slope is found by differences, unless every term that involves
    it has a gradient for it.
    """
    lacking = {name for function in derived.values() for name in function.variables}
    for _, density in terms:
        lacking |= set(density.variables) - set(
            density.gradient.returns if density.gradient else ()
        )
    slots = np.arange(own.size)
    for name in lacking & own.slots.keys():
        slots[own.slots[name]] = -1
    # In one or two dimensions the independent proposal is cheaper than HMC.
    suitable = own.size > 2 and not own.bounds[2].any() and gradients_of(terms)
    return slots if suitable and np.mean(slots >= 0) >= 0.5 else slots[:0]


def is_far_off(kernel: Kernel, points: Array) -> bool:
    """Whether the first window's later draws range far wider than its steps could wander."""
    spread = points[len(points) // 2 :].std(axis=0)
    return kernel.kind == COORDINATES and bool(np.any(spread > 20 * kernel.steps))


def is_costly(kernel: Kernel) -> bool:
    """Whether a sweep is a program's, or a trajectory too long to finish."""
    unfinished = kernel.kind == HAMILTONIAN and kernel.steps[0] * MOST_LEAPFROGS < 2
    return kernel.kind == PROGRAM or bool(unfinished)


def refit(kernel: Kernel, points: Array, few: bool = False) -> Kernel:
    """The kernel for the next window of warm-up, from the last one's draws, which may be `few`."""
    count, size = points.shape
    if size == 0 or kernel.kind == PROGRAM:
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
    if few and kind == METROPOLIS and size > MANY:
        covariance = _shrunk(covariance, _best_shrinkage(spread, previous, trust))
    factor = np.linalg.cholesky(covariance)
    rejected = 1 - kernel.independence[0] / max(kernel.independence[1], 1)
    return kernel._replace(
        kind=kind,
        centre=points.mean(axis=0),
        factor=factor,
        transpose=factor.T.copy(),
        inverse=np.ascontiguousarray(np.linalg.inv(factor)),
        steps=steps,
        independence=np.zeros(2),
        random_walks=max(1, round(2 * size * rejected**2)) if kind == METROPOLIS else 0,
    )


def _shrunk(covariance: Array, share: float) -> Array:
    return (1 - share) * covariance + share * np.diag(np.diag(covariance))


def _best_shrinkage(spread: Array, previous: Array, trust: int) -> float:
    """Most of many correlations may be noise. Each half of the draws judges the other's."""
    halves = np.array_split(spread, 2)

    def misfit(share: float) -> float:
        total = 0.0
        for fitted, held in (halves, halves[::-1]):
            covariance = (fitted.T @ fitted + trust / 2 * previous) / (len(fitted) + trust / 2)
            factor = np.linalg.cholesky(_shrunk(covariance, share))
            total += np.square(np.linalg.solve(factor, held.T)).sum() / len(held)
            total += 2 * np.log(np.diag(factor)).sum()
        return total

    return min((0, 0.1, 0.5, 0.8, 1), key=misfit)


def gains(kernel: Kernel, draws: Array) -> Array:
    """They fade with the number of `draws` into the window, and are zero after warm-up."""
    return kernel.adapting * (draws + 4.0) ** -0.6


def draw_noise(kernel: Kernel, gains: Array, rng: np.random.Generator) -> Noise:
    count, size = len(gains), len(kernel.centre)
    moves = rng.standard_normal((count, 1 + kernel.random_walks, size))
    singly = kernel.kind in (COORDINATES, PROGRAM)
    uniforms = rng.random((count, size if singly else moves.shape[1] + 2))
    radii = np.zeros(count)
    if kernel.kind == METROPOLIS:
        moves[:, 0] *= np.sqrt(TAIL / rng.chisquare(TAIL, (count, 1)))
        radii = np.square(moves[:, 0]).sum(axis=1)
        moves = (moves.reshape(-1, size) @ kernel.transpose).reshape(moves.shape)
        if kernel.random_walks >= ROUGH:
            moves[:, 2::2] = _single_steps(kernel, moves[:, 2::2].shape[:2], rng)
    return Noise(moves, uniforms, np.log(uniforms), radii, gains, np.zeros(count, bool))


def _single_steps(kernel: Kernel, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Steps in one coordinate each, of very varied lengths, which reach the neck of a funnel."""
    size = len(kernel.centre)
    which = rng.integers(size, size=shape)
    lengths = 2.4 / np.linalg.norm(kernel.inverse, axis=0)[which] * rng.standard_normal(shape)
    lengths *= np.where(rng.random(shape) < 0.5, 1, SHORTEST ** rng.random(shape))
    return np.eye(size)[which] * lengths[..., None]

"""Proposals of stored draws that take the merging submodel's own parameters along.

Latent states that suit one stored draw rarely suit another, so beside many links a plain proposal
is rejected though nothing conflicts. Here the links move to the proposed draw in equal steps. With
each step the own parameters *shift* by its share of a fixed offset, and between steps they are
*dragged*: the kernel moves them, given the links as they then stand. The proposal is accepted on
the sum of the steps' changes in log density (after Neal, arXiv math/0502099).

The way back passes through the same points, so any offsets leave the merge exact, as long as the
kernel is reversible. Short trials in warm-up choose the *route*: the offsets and the number of
steps. Nothing in them reads a clock, so a seed gives one result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from melding.arrays import Array
from melding.core.acceptance import metropolis_hastings, sweeps
from melding.core.blocks import Batch, Blocks, Proposals
from melding.model.supports import constrain
from melding.vectors import ALL_UNITS, Flat, call, compilable, copy_into, pasted, place_draw

from .adaptive import kernel_step
from .kernels import State, update_own

SHORT_TRIAL, LONG_TRIAL = 30, 150  # Sweeps.
# A proposal's *cost* is minus the log of its acceptance probability. Under conflict no route
# lowers that much, and the merge stays plain.
GREATEST_COST = 200.0
GAIN = 0.7  # A slower route must cut the cost to this share.
AS_GOOD = 0.8  # Short trials cannot tell two figures in this ratio apart.
DRAGS = (4, 16, 64)
FEWEST_SHIFTED, FEWEST_DRAGGED = 0.03, 0.15  # Below these acceptance rates, more steps are tried.
HOPELESS = 0.02
FEWEST_ACCEPTED = 2.5  # Proposals that a long trial must expect to be accepted.


class Route(NamedTuple):
    steps: int = 0  # With none, the core's plain proposal is used.
    repeats: int = 1  # Proposals in each sweep.
    offsets: Array = np.zeros((0, 0))  # (draw, parameter): the shift. If it is empty, none.
    phases: Array = np.zeros(0)  # For each element, where it rounds up. NaN if it is continuous.
    tally: Array = np.zeros(3)  # Proposals, and the sums of their probabilities and their costs.
    first_drag: int = 0  # Its first row of the kernel's random numbers.

    @property
    def drags(self) -> int:
        """Moves of the kernel in each sweep."""
        return self.repeats * max(0, self.steps - 1)

    @property
    def name(self) -> str:
        if self.offsets.size:
            return "shift and drag" if self.steps > 1 else "shift"
        return "drag" if self.steps > 1 else "plain"


Routed = tuple[Blocks, Proposals, Route]  # One side.


def sweeps_with_routes(
    target: Flat, gradient: Flat, update: Flat, x: Array, batch: Batch, state: State, routed: Any
) -> None:
    """The core's `sweeps`. Sides that have a route are left out of its `batch`."""
    sweeps(target, x, batch, _routes_then_kernel, (gradient, update, state, routed))


@pasted
def _routes_then_kernel(target: Flat, x: Array, now: float, given: Any, sweep: int) -> float:
    gradient, update, state, routed = given
    for i in range(len(routed)):
        if routed[i][2].steps:
            now = propose(target, (gradient, update, state), x, now, routed[i], sweep)
    return kernel_step(target, x, now, (gradient, update, state), sweep)


@compilable
def propose(target: Flat, given: Any, x: Array, now: float, routed: Routed, sweep: int) -> float:
    """This sweep's proposals for one side. The kernel's fitted centre shifts with `z`."""
    (gradient, update, state), (side, proposals, route) = given, routed
    z, kernel = state.z, state.kernel
    home, centre = z.copy(), kernel.centre.copy()
    draws, slots = side.draws[0], side.slots[0]
    for repeat in range(route.repeats):
        old, new = side.current[0], proposals.indices[sweep, repeat]
        log_ratio = side.log_weights[0, new] - side.log_weights[0, old]
        log_uniform = proposals.log_uniforms[sweep, repeat]
        if log_uniform == np.inf or log_ratio == -np.inf:
            continue
        row, value = route.first_drag + (sweep * route.repeats + repeat) * (route.steps - 1), now
        for step in range(route.steps):
            if step:
                value = update_own(target, gradient, update, x, value, state, row + step - 1)
            log_ratio -= value + constrain(z, kernel.bounds, x)
            share = (step + 1) / route.steps
            interpolate(draws, slots, route.phases, old, new, share, x)
            shift(route.offsets, old, new, route.steps, z, kernel.centre)
            log_ratio += constrain(z, kernel.bounds, x)
            if log_ratio > -np.inf:
                value = call(target, x, ALL_UNITS)
                log_ratio += value
            if not log_ratio > -np.inf:
                log_ratio = -np.inf
                break
        accepted, probability = metropolis_hastings(0.0, 0.0, log_ratio, log_uniform)
        route.tally[0] += 1
        route.tally[1] += probability
        if log_ratio < 0:
            route.tally[2] += min(GREATEST_COST, -log_ratio)
        if accepted:
            now, side.current[0] = value, new
            side.accepted[0] += 1
            copy_into(home, z)
            copy_into(centre, kernel.centre)
        else:
            copy_into(z, home)
            copy_into(kernel.centre, centre)
            constrain(z, kernel.bounds, x)
        place_draw(side.draws, side.slots, 0, side.current[0], x)
    proposals.chosen[sweep, 0] = side.current[0]
    return now


@njit(cache=True)
def shift(rows: Array, old: int, new: int, steps: int, first: Array, second: Array) -> None:
    """Add (rows[new] - rows[old]) / steps to both vectors, unless `rows` is empty."""
    for i in range(rows.shape[1]):
        change = (rows[new, i] - rows[old, i]) / steps
        first[i] += change
        second[i] += change


@njit(cache=True)
def interpolate(
    rows: Array, slots: Array, phases: Array, old: int, new: int, share: float, out: Array
) -> None:
    """out[slots] goes `share` of the way between two rows, rounded where there is a phase."""
    for i in range(len(slots)):
        value = rows[new, i] if share == 1 else rows[old, i] + share * (rows[new, i] - rows[old, i])
        out[slots[i]] = value if np.isnan(phases[i]) else np.floor(value + phases[i])


class Trial(NamedTuple):
    route: Route
    sweeps: int
    acceptance: float
    cost: float

    @property
    def is_plain(self) -> bool:
        return self.route.name == "plain"

    @property
    def serves(self) -> bool:
        return self.acceptance >= (FEWEST_DRAGGED if self.is_plain else FEWEST_SHIFTED)

    def beats(self, quicker: "Trial") -> bool:
        """Rates that are tiny are too noisy to compare, and then the costs decide."""
        if self.acceptance > max(FEWEST_SHIFTED, 2 * quicker.acceptance):
            return True
        # A shift is about as quick as a plain proposal, and an accepted one goes further.
        as_quick = self.route.steps == 1 and quicker.is_plain and self.acceptance > FEWEST_DRAGGED
        as_good = (
            self.acceptance > AS_GOOD * quicker.acceptance and AS_GOOD * self.cost < quicker.cost
        )
        if as_quick and as_good:
            return True
        return self.cost < GAIN * quicker.cost and self.acceptance >= quicker.acceptance - HOPELESS


def best_route(
    attempt: Callable[[Route, int], Trial], plain: Trial, shifts: Sequence[Route], can_drag: bool
) -> Trial:
    """The quickest that serves. `attempt` tries a route for so many sweeps."""

    def best_shift(best: Trial, sweeps: int) -> Trial:
        for route in shifts:
            trial = attempt(route, sweeps)
            if trial.beats(best):
                best = trial
        return best

    best = best_shift(plain, SHORT_TRIAL)
    if not best.serves:
        # Dragging is slow, so make sure that the chain was not just in an awkward place.
        best = attempt(best.route, LONG_TRIAL)
        if best.is_plain and best.acceptance < FEWEST_SHIFTED:
            best = best_shift(best, LONG_TRIAL)
        if can_drag and not best.serves:
            best = _best_drag(attempt, best)
    if best.is_plain or best.acceptance > FEWEST_DRAGGED:
        return best
    if best.sweeps < LONG_TRIAL:  # The best of several short trials may just have been lucky.
        best = attempt(best.route, LONG_TRIAL)
    return best if best.route.tally[1] > FEWEST_ACCEPTED else plain


def _best_drag(attempt: Callable[[Route, int], Trial], undragged: Trial) -> Trial:
    best = undragged
    for steps in DRAGS:
        trial = attempt(best.route._replace(steps=steps), SHORT_TRIAL)
        if trial.beats(best):
            best = trial
        elif steps > DRAGS[0]:  # A few steps may be too few to show a gain.
            break
        # The longest drag is only for when nothing else moves at all.
        moves_undragged = steps == DRAGS[-2] and undragged.acceptance > HOPELESS / 4
        if best.acceptance > FEWEST_DRAGGED or moves_undragged:
            break
    return best if best.acceptance > max(HOPELESS, 3 * undragged.acceptance) else undragged

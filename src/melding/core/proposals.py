"""The acceptance rule, and the proposal of an earlier stage's draws (Section 3.1, stage two).

Take submodel 2, and draws of (phi_12, psi_1) that stage one stored from g_1. To sample g_1 g_2 g_3
we propose one of them, by a uniform index (equation 30). That proposal has density g_1. So g_1
cancels between the target and the proposal, g_3 is unchanged, and what is left is equation 33:

    g_2(phi_12*, phi_23, psi_2) / g_2(phi_12, phi_23, psi_2).

The right side is treated alike (equations 31 and 34). Only the index is recorded, and
`stages.py` later fetches psi_1 by it.
"""

import math
from typing import NamedTuple

import numpy as np

from melding.arrays import Array
from melding.errors import MeldingError, listed

from .supports import holds
from .target import ALL_UNITS, Flat, Stored, Target, call, log_target_at_draws
from .vectors import inlined, lean, place_draw, prefetch


@inlined
def metropolis_hastings(
    new: float, now: float, log_correction: float, log_uniform: float
) -> tuple[bool, float]:
    """Whether a move from x to x* is accepted, and the probability that it had.

    That is min{1, g(x*) q(x | x*) / (g(x) q(x* | x))}, as in equation 35 (Hastings, Biometrika 57,
    1970). `new` and `now` are log g at x* and x, and `log_correction` is the rest of the log ratio.
    Every move of ours is decided here. Only a program's own samplers decide for themselves.
    """
    log_ratio = new - now + log_correction
    if math.isnan(log_ratio):  # As when g is zero at both points.
        return False, 0.0
    probability = math.exp(log_ratio) if log_ratio < 0 else 1.0
    return log_ratio > log_uniform, probability


class Side(NamedTuple):
    """Stored draws as the loop reads them. Without independent units, a draw is one unit."""

    # (unit, draw, element). The last element is the draw's log weight: the terms of g_m that
    # involve this side alone. It sits beside the values, to be read from one place in memory.
    draws: Array
    slots: Array  # (unit, element): where the elements stand in `x`.
    by_unit: bool
    current: Array  # (unit,): the index now in use.
    accepted: Array  # (unit,): a count.
    # For a block of sweeps, each as (sweep, unit):
    proposals: Array = np.zeros((0, 0), np.int64)  # The index to propose.
    log_uniforms: Array = np.zeros((0, 0))  # What to accept it by.
    chosen: Array = np.zeros((0, 0), np.int32)  # The index in use afterwards.


@inlined
def propose_stored_draw(
    target: Flat, x: Array, now: float, side: Side, unit: int, sweep: int
) -> float:
    """One proposal for one unit. `now` is log g_m, less the weights, before and after."""
    proposed, current = side.proposals[sweep, unit], side.current[unit]
    prefetch(side.draws, unit, side.proposals, sweep + 1)
    log_weight_ratio = side.draws[unit, proposed, -1] - side.draws[unit, current, -1]
    log_uniform = side.log_uniforms[sweep, unit]
    if log_weight_ratio > -np.inf and log_uniform < np.inf:  # Or else it is sure to be rejected.
        new = now
        if place_draw(side.draws, side.slots, unit, proposed, x):
            new = call(target, x, unit if side.by_unit else ALL_UNITS)
        accepted, _ = metropolis_hastings(new, now, log_weight_ratio, log_uniform)
        if accepted:
            now = new
            side.current[unit] = proposed
            side.accepted[unit] += 1
        else:
            place_draw(side.draws, side.slots, unit, current, x)
    side.chosen[sweep, unit] = side.current[unit]
    return now


@lean
def update_links(target: Flat, x: Array, now: float, left: Side, right: Side, sweep: int) -> float:
    """Propose a stored draw on each side in turn. Units go one at a time, as in Appendix K.

    The paper visits units in a random order. A fixed one leaves the same target invariant.
    `now` always equals the loop's terms of log g_m at `x`, and `of_unit` those of one unit.
    """
    if left.by_unit or right.by_unit:
        for unit in range(len(left.current) if left.by_unit else len(right.current)):
            of_unit = call(target, x, unit)
            if left.by_unit:
                of_unit = propose_stored_draw(target, x, of_unit, left, unit, sweep)
            if right.by_unit:
                propose_stored_draw(target, x, of_unit, right, unit, sweep)
        now = call(target, x, ALL_UNITS)
    if len(left.current) and not left.by_unit:
        now = propose_stored_draw(target, x, now, left, 0, sweep)
    if len(right.current) and not right.by_unit:
        now = propose_stored_draw(target, x, now, right, 0, sweep)
    return now


def with_proposals(side: Side, proposals: Array, rng: np.random.Generator) -> Side:
    """Ready for a block of sweeps. The log of a uniform number is minus an exponential one."""
    return side._replace(
        proposals=proposals,
        log_uniforms=-rng.standard_exponential(proposals.shape),
        chosen=np.empty((len(proposals), len(side.current)), np.int32),
    )


def no_side() -> Side:
    none = np.zeros(0, np.int64)
    return Side(np.zeros((0, 1, 1)), none.reshape(0, 0), False, none, none)


def lay_out(stored: Stored, key: str, target: Target, owner: str, rng: np.random.Generator) -> Side:
    """The side `key` of the merge at `owner`, with its weights, at a random possible draw."""
    units, count, layout = stored.units or 1, stored.size, target.layout
    names = [name for name in stored.values if name in layout.slots]
    inside = np.ones((count, units), bool)
    for name in names:
        support = layout.supports[name]
        inside &= holds(support, stored.values[name]).reshape(count, units, -1).all(axis=2)
    log_weights = log_target_at_draws(target.weights[key], stored.values, stored.units)
    log_weights = np.where(inside, log_weights.reshape(count, units), -np.inf).T
    possible = log_weights > -np.inf
    if not possible.any(axis=1).all():
        raise MeldingError(
            f"no stored draw of {listed(names)} from '{stored.name}' is possible under "
            f"'{owner}' and the pooled prior. Check the bounds, whether the link is an Integer, "
            "and the prior marginals. If both have densities, reversing the chain may serve."
        )
    columns = [stored.values[name].reshape(count, units, -1).swapaxes(0, 1) for name in names]
    slots = np.concatenate([np.reshape(layout.slots[name], (units, -1)) for name in names], axis=1)
    draws = np.empty((units, count, slots.shape[1] + 1))
    np.concatenate([*columns, log_weights[..., None]], axis=2, out=draws)
    current = np.array([rng.choice(np.flatnonzero(row)) for row in possible], np.int64)
    return Side(draws, slots.astype(np.int64), bool(stored.units), current, np.zeros_like(current))

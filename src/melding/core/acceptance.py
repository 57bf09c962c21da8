"""One sweep of stage two, and its acceptance probabilities (Section 3.1, equations 30 to 35).

Take submodel 2, and draws of (phi_12, psi_1) that stage one stored from g_1. To sample g_1 g_2 g_3
we propose one of them, by a uniform index (equation 30). That proposal has density g_1. So g_1
cancels between the target and the proposal, g_3 is unchanged, and only the ratio of g_2 is left.
Every other side is treated alike (equation 31). Only the index is recorded, and `stages.py` later
fetches psi_1 by it.

These functions run as they stand, or compiled, which their decorators allow.
`call(target, x, unit)` is `log_target` on the target's terms, or on those of one unit.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from melding.arrays import Array
from melding.vectors import ALL_UNITS, Flat, call, exchange, inlined, lean, pasted

from .blocks import Batch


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


@inlined
def propose_stored_draw(
    target: Flat, x: Array, now: float, batch: Batch, block: int, sweep: int
) -> float:
    """Propose draw n* of one block in place of draw n, and accept by equation 33, or 34:

        g_2(phi_12*, phi_23, psi_2)       target(x*)     weight(n*)
        ---------------------------   =   ----------  *  ----------
        g_2(phi_12, phi_23, psi_2)        target(x)      weight(n)

    A weight is the product of those terms of g_2 that involve this block alone, and the target is
    that of the others. `now` is log target(x), and what is returned is its value afterwards.
    """
    log_weight = batch.proposed_log_weights[sweep, block]
    log_weight_ratio = log_weight - batch.current_log_weights[block]
    log_uniform = batch.log_uniforms[sweep, block]
    if log_weight_ratio > -np.inf and log_uniform < np.inf:  # Or else it is sure to be rejected.
        first, last = batch.edges[block], batch.edges[block + 1]
        # This turns x into x*. Doing it again turns it back.
        has_changed = exchange(x, batch.slots, batch.proposed_values, sweep, first, last)
        new = call(target, x, batch.units[block]) if has_changed else now
        accepted, _ = metropolis_hastings(new, now, log_weight_ratio, log_uniform)
        if accepted:
            now = new
            batch.current[block] = batch.proposed[sweep, block]
            batch.current_log_weights[block] = log_weight
            batch.accepted[block] += 1
        else:
            exchange(x, batch.slots, batch.proposed_values, sweep, first, last)
    batch.chosen[sweep, block] = batch.current[block]
    return now


@lean
def update_links(target: Flat, x: Array, now: float, batch: Batch, sweep: int) -> float:
    """Propose a stored draw for each block in turn. Units go one at a time, as in Appendix K.

    The paper visits units in a random order. A fixed one leaves the same target invariant.
    Before and after, `now` is the log of the whole target. In between, it is that of `unit`.
    """
    unit = ALL_UNITS
    for block in batch.order:
        if batch.units[block] != unit:
            unit = batch.units[block]
            now = call(target, x, unit)
        now = propose_stored_draw(target, x, now, batch, block, sweep)
    return now if unit == ALL_UNITS else call(target, x, ALL_UNITS)


@pasted
def sweeps(target: Flat, x: Array, batch: Batch, kernel: Callable[..., float], state: Any) -> None:
    """Metropolis within Gibbs: the links (equations 30 and 31), and then psi_m (equation 32).

    The paper leaves the proposal for psi_m open. So `kernel` is any move of it that leaves the
    target invariant, and `state` is whatever that move keeps. It returns the new log target.
    """
    now = call(target, x, ALL_UNITS)
    for sweep in range(len(batch.chosen)):
        now = update_links(target, x, now, batch, sweep)
        now = kernel(target, x, now, state, sweep)

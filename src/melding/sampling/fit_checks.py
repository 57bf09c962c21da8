"""Whether a fitted density is near enough to the draws that it stands in for."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from melding.arrays import Array, Values, columns_of, evenly
from melding.errors import listed, warn
from melding.model.fitted import Table
from melding.model.smoothing import edge_of

from . import advice
from .fitted import names_read
from .plan import Node
from .schedule import Schedule
from .worth import worth

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
WORST_GAP = 0.25  # Sds between a quantile and the fit's, with the meld at the draws' centre.
WORST_BIAS = 0.15  # In sds of the meld.
ERRORS = 4.5  # A gap must also exceed so many standard errors.
MOST_BEYOND = {
    "normal": 0.5,
    "fitted": 0.05,
}  # The user who asks for a normal vouches for its tail.
MOST_PAST = 0.01
SIMULATED = 40_000


class Fault(NamedTuple):
    words: str
    only_unseen: bool = False  # Whether the fit suits the draws, and the meld lies beyond them.


def check_fitted(schedule: Schedule, node: Node, side: str) -> None:
    if not (fault := fault_of(schedule, node, side)):
        return
    name, subject = node.neighbour(schedule.chain, side).name, f"{node.model.name} {side}"
    remedy = advice.for_poor_cover(node, side, schedule.method)
    if schedule.method == "normal":
        other = "Use method='parallel', or link a transformation that is nearer to normal."
        warn("not-normal", subject, f"{fault.words} {remedy if fault.only_unseen else other}")
    elif node.is_junction:
        warn(
            "poor-fit",
            subject,
            f"{fault.words} Give one of the two neighbours a density for the link (in Python, "
            f"Stan or NIMBLE), or give more draws of '{name}'.",
        )
    else:
        warn(
            "depleted",
            f"{node.model.name} {name}",
            f"the merge at '{node.model.name}' was depleted, so a fitted density took the place "
            f"of the stored draws. But {fault.words} {remedy}",
        )


def fault_of(schedule: Schedule, node: Node, side: str) -> Fault | None:
    child, chains = node.children[side], range(schedule.chains)
    usages = [schedule.stages[node, chain].sides[side] for chain in chains]
    fits, kind = [usage.fit for usage in usages], usages[0].move
    names = names_read(schedule.chain, node, side, schedule.collect(child, 0, None, 10**9))
    what = f"{listed(names)} from '{node.neighbour(schedule.chain, side).name}'"
    if kind == "fitted" and np.mean([fit.fails_held_out_draws() for fit in fits[:4]]) >= 0.5:
        return Fault(f"held-out draws of {what} can be told from those of the fitted density.")
    if isinstance(fits[0], Table):
        return None

    def draws_of(top: Node, chain: int) -> Values:
        found = schedule.collect(top, chain, names)
        return {name: found[name] for name in names}

    stored, melded = ([draws_of(top, c) for c in chains] for top in (child, node))
    effective = worth([columns_of(draws)[:, None] for draws in stored], False, False, False).draws
    rng = np.random.default_rng(0)
    made = [fit.draw(SIMULATED // len(fits), rng) for fit in fits]
    # On the scale of the fit, where heavy tails are drawn in.
    real, moved, simulated = (
        np.concatenate([fits[0].standardise(draws) @ fits[0].factor.T for draws in part])
        for part in (stored, melded, made)
    )
    if (share := _share_beyond(real, moved)) > MOST_BEYOND[kind]:
        return Fault(
            f"{share:.0%} of the meld lies beyond every draw of {what}, so it is right only if "
            f"their unseen tail is {'normal' if kind == 'normal' else 'the fitted one'}.",
            True,
        )
    if gap := _gap(real, simulated, moved, effective):
        return Fault(
            f"the draws of {what} are too far from {'normal' if kind == 'normal' else 'the fit'} "
            f"for this meld: a quantile is {gap:.2f} sds from the fitted one."
        )
    if kind == "fitted":
        few = [{k: v[evenly(len(v), 2000)] for k, v in draws.items()} for draws in melded]
        raw = (np.concatenate([columns_of(draws) for draws in part]) for part in (stored, few))
        if (share := _share_past_constraints(*raw)) > MOST_PAST:
            return Fault(
                f"the draws of {what} obey a constraint, such as an order, that {share:.0%} of "
                "the meld breaks."
            )
        shifts = [fit.shift(fit.richer(), v) for fit, v in zip(fits[:4], few, strict=False)]
        if (shift := np.abs(np.mean(shifts, axis=0)).max()) > WORST_BIAS:
            return Fault(f"a richer fit to {what} would move the meld by {shift:.2f} sds.", True)
    return None


def _share_beyond(stored: Array, melded: Array) -> float:
    """Of the meld, along the direction in which it has moved."""
    direction = np.linalg.solve(
        np.atleast_2d(np.cov(stored.T)), melded.mean(axis=0) - stored.mean(axis=0)
    )
    return float(np.mean(melded @ direction > np.max(stored @ direction)))


def _share_past_constraints(stored: Array, melded: Array) -> float:
    """A bound on a difference of neighbouring elements, or on the total, is not in the fit."""
    past = np.zeros(len(melded), bool)
    unit = np.eye(stored.shape[1])
    for direction in [*np.diff(unit, axis=0), unit.sum(axis=0)] if len(unit) > 1 else ():
        for way in (direction, -direction):
            past |= melded @ way > edge_of(stored @ way)
    return float(past.mean())


def _gap(stored: Array, simulated: Array, melded: Array, effective: float) -> float:
    """The largest gap that matters, or zero. The further out the meld lies, the less is allowed."""
    centre, sds = stored.mean(axis=0), stored.std(axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(stored.T))))
    shift = whitener @ (melded.mean(axis=0) - centre)
    distance = np.linalg.norm(shift)

    def views(draws: Array) -> Array:
        """Each element; the direction of the meld; and the radius, which shows a bend."""
        white = (draws - centre) @ whitener.T
        shares = stats.chi2.cdf(np.square(white).sum(axis=1), len(shift)).clip(1e-9, 1 - 1e-9)
        radii = [stats.norm.ppf(shares)] * (len(shift) > 1)
        return np.array([*((draws - centre) / sds).T, white @ shift / distance, *radii])

    real, made = views(stored), views(simulated)
    gaps = np.abs(np.quantile(real, LEVELS, axis=1) - np.quantile(made, LEVELS, axis=1)).T
    noise = ERRORS * np.sqrt(LEVELS * (1 - LEVELS) * (1 / effective + 1 / len(simulated)))
    ends = (np.quantile(made, (LEVELS + sign * noise).clip(0, 1), axis=1).T for sign in (1, -1))
    by_chance = np.subtract(*ends) / 2
    allowed = np.full((len(real), 1), WORST_GAP)
    allowed[len(shift)] /= max(1, distance**2 / 2)
    # A meld that is wider than the draws rests on their tails, and magnifies a slight skew.
    white = [whitener @ (draws - centre).T for draws in (stored, simulated, melded)]
    for view, fitted, moved in zip(*white, strict=True):
        skew = abs(stats.skew(view) - stats.skew(fitted))
        bias = skew / 2 * moved.std() * (np.mean(moved**2) - 1)
        if bias > WORST_BIAS and skew > 3.5 * np.sqrt(6 / effective + 6 / len(simulated)):
            return float(gaps.max())
    return float(gaps[gaps > np.maximum(allowed, by_chance)].max(initial=0))

"""Whether stored draws are near enough to normal for the normal approximation."""

import numpy as np
from scipy import stats

from melding.arrays import Array, columns_of
from melding.errors import listed, warn

from . import advice
from .schedule import Schedule
from .worth import worth

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
WORST_GAP = 0.25  # Sds between a quantile and the normal's, with the meld at the draws' centre.
WORST_BIAS = 0.15  # In sds of the meld.
ERRORS = 4.5  # A gap must also exceed so many standard errors.


def check_normal(schedule: Schedule) -> None:
    root, chains = schedule.root, range(schedule.chains)
    for side, child in root.children.items():
        link = schedule.chain.links[root.link_to(side)]
        if child.model.fixed:
            continue
        stored, melded = (
            [columns_of({k: schedule.collect(node, c, [k])[k] for k in link}) for c in chains]
            for node in (child, root)
        )
        effective = worth([draws[:, None] for draws in stored], False, False, False).draws
        if (share := _share_beyond(np.concatenate(stored), np.concatenate(melded))) > 0.5:
            warn(
                "not-normal",
                child.model.name,
                f"{share:.0%} of the meld lies beyond every draw of {listed(link)} from "
                f"'{child.model.name}', so it is right only if their unseen tail is normal. "
                + advice.for_poor_cover(root, side, "normal"),
            )
        elif gap := _gap_from_normal(np.concatenate(stored), np.concatenate(melded), effective):
            warn(
                "not-normal",
                child.model.name,
                f"the draws of {listed(link)} from '{child.model.name}' are too far from normal "
                f"for this meld: a quantile is {gap:.2f} sds from the fitted normal's. Use "
                "method='parallel', or link a transformation that is nearer to normal.",
            )


def _share_beyond(stored: Array, melded: Array) -> float:
    """Of the meld, along the direction in which it has moved."""
    direction = np.linalg.solve(
        np.atleast_2d(np.cov(stored.T)), melded.mean(axis=0) - stored.mean(axis=0)
    )
    return float(np.mean(melded @ direction > np.max(stored @ direction)))


def _gap_from_normal(stored: Array, melded: Array, effective: float) -> float:
    """The largest gap that matters, or zero. The further out the meld lies, the less is allowed."""
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(stored.T))))
    white = (stored - stored.mean(axis=0)) @ whitener.T
    shift = whitener @ (melded.mean(axis=0) - stored.mean(axis=0))
    distance = np.linalg.norm(shift)
    radii = stats.norm.ppf(
        stats.chi2.cdf(np.square(white).sum(axis=1), white.shape[1]).clip(1e-9, 1 - 1e-9)
    )
    # Each element; the direction in which the meld lies; and the radius, which shows a bend.
    views = [*stats.zscore(stored).T, white @ shift / distance, *[radii] * (len(shift) > 1)]
    normal = stats.norm.ppf(LEVELS)
    gaps = np.abs(np.quantile(views, LEVELS, axis=1).T - normal)
    errors = np.sqrt(LEVELS * (1 - LEVELS) / effective) / stats.norm.pdf(normal)
    allowed = np.full((len(views), 1), WORST_GAP)
    allowed[len(shift)] /= max(1, distance**2 / 2)
    # A meld that is wider than the draws rests on their tails, and magnifies a slight skew.
    for view, moved in zip(white.T, whitener @ (melded - stored.mean(axis=0)).T, strict=True):
        skew = abs(stats.skew(view))
        bias = skew / 2 * moved.std() * (np.mean(moved**2) - 1)
        if bias > WORST_BIAS and skew > 3.5 * np.sqrt(6 / effective):
            return float(gaps.max())
    return float(gaps[gaps > np.maximum(allowed, ERRORS * errors)].max(initial=0))

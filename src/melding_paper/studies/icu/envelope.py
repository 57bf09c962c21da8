"""Our recommended analysis: two splines, and the least interval that holds both of theirs.

The survival curve depends on how flexible the P/F spline is, and the data do not settle that. So
the dictatorial meld is fitted with the *flexible* spline of the authors' code, and again with the
*stiff* one of their text. The *envelope* of the two 95% intervals is not a posterior interval.
`review/audit/recommended.py` measures how often it covers, and `candidates.py` what else was tried.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import melding
from melding.toolkit import Array

from . import curves, spline
from .cohort import Stay
from .melds import Melds

STIFF_SD, MOST_LINGERING, FEWEST_EVENTS = 0.1, 0.5, 5
DAYS = (2, 5, 10)
TESTED = (
    "In five kinds of simulated cohort of 37 stays, the envelope of both splines covered alpha, "
    "but was wide. Its survival band often missed where P/F fell only briefly."
)
UNTESTED = "The recommended analysis was not tested with these priors or this hazard."
Member = tuple[Melds, melding.Fit]


def alarms(stays: Sequence[Stay], events: Array, seed: int) -> Iterator[str]:
    """`events` has the flexible spline's draws of each stay's indicator."""
    share, count = spline.lingering(stays, seed), events.sum(axis=1).mean()
    if share > MOST_LINGERING:
        yield (
            f"The P/F curves are within their noise of the threshold {share:.0%} of the time, so "
            "the data hardly say which stays failed. Trust neither spline's survival curve alone."
        )
    if count < FEWEST_EVENTS:
        yield f"There are about {count:.0f} events, so alpha's interval is mostly its prior's."


def bounds(members: Sequence[Array]) -> tuple[Array, Array]:
    """The envelope, from each member's draws."""
    ends = np.array([np.quantile(draws, [0.025, 0.975], axis=0) for draws in members])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def table(flexible: Member, stiff: Member) -> pd.DataFrame:
    """For alpha, the number of events and mean survival: the envelope, and each spline's part."""
    day = flexible[0].variant.priors.day
    end = max(stay.censor_time for stay in flexible[0].stays)
    days = [number for number in DAYS if number * day <= end]  # No stay speaks for later ones.
    quantities = ["alpha", "events", *(f"survival at day {number}" for number in days)]
    parts: dict[str, list[Array]] = {}
    for name, (melds, fit) in {"flexible": flexible, "stiff": stiff}.items():
        survival = curves.mean_survival(melds, fit, day * np.array(DAYS))[:, : len(days)]
        parts[name] = [fit.draws("alpha"), fit.draws("event").sum(axis=1), *survival.T]
    rows = []
    for quantity, *members in zip(quantities, *parts.values(), strict=True):
        lower, upper = bounds(members)
        row = {"quantity": quantity, "lower": lower, "upper": upper}
        for name, draws in zip(parts, members, strict=True):
            row[f"{name}_mean"] = draws.mean()
            row[f"{name}_lower"], row[f"{name}_upper"] = bounds([draws])
        rows.append(row)
    return pd.DataFrame(rows)

"""Our recommended analysis: two splines, and the least interval that holds both of theirs.

The survival curve depends on how flexible the P/F spline is, and the data do not settle that. So
the dictatorial meld is fitted with the *flexible* spline of the authors' code, and again with the
*stiff* one of their text. The *envelope* of the two 95% intervals is not a posterior interval, but
it covered the truth in our simulations. `review/audit/candidates.py` has what else was tried.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import melding
from melding.toolkit import Array

from . import curves, spline
from .cohort import Stay
from .melds import Melds

STIFF_SD, MOST_LINGERING = 0.1, 0.5
DAYS = (2, 5, 10)
QUANTITIES = ("alpha", "events", *(f"survival at day {day}" for day in DAYS))
Member = tuple[Melds, melding.Fit]


def alarm(stays: Sequence[Stay], seed: int) -> list[str]:
    share = spline.lingering(stays, seed)
    message = (
        f"Warning: the P/F curves are within their noise of the threshold {share:.0%} of the time, "
        "so the data hardly say which stays failed. Trust neither spline's survival curve alone."
    )
    return [message] if share > MOST_LINGERING else []


def bounds(members: Sequence[Array]) -> tuple[Array, Array]:
    """The envelope, from each member's draws."""
    ends = np.array([np.quantile(draws, [0.025, 0.975], axis=0) for draws in members])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def table(flexible: Member, stiff: Member) -> pd.DataFrame:
    """For alpha, the number of events and mean survival: the envelope, and each spline's part."""
    parts: dict[str, list[Array]] = {}
    for name, (melds, fit) in {"flexible": flexible, "stiff": stiff}.items():
        survival = curves.mean_survival(melds, fit, melds.variant.priors.day * np.array(DAYS))
        parts[name] = [fit.draws("alpha"), fit.draws("event").sum(axis=1), *survival.T]
    rows = []
    for quantity, *members in zip(QUANTITIES, *parts.values(), strict=True):
        row = dict(zip(("quantity", "lower", "upper"), (quantity, *bounds(members)), strict=True))
        for name, draws in zip(parts, members, strict=True):
            row[f"{name}_mean"] = draws.mean()
            row[f"{name}_lower"], row[f"{name}_upper"] = bounds([draws])
        rows.append(row)
    return pd.DataFrame(rows)

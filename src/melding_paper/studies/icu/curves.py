"""Survival curves from the ICU study's draws.

A stay's survival curve is exp(-H(t)), for the cumulative hazard H in `hazard.py`. Averaging over
stays gives one curve for each draw. That can be set beside the estimate of Kaplan & Meier (1958,
Journal of the American Statistical Association 53, 457-481), which scipy computes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import melding
from melding.toolkit import Array

from . import fluids, survival
from .cohort import Stay
from .melds import Melds
from .simulate import true_hazards, true_links

CURVE_DRAWS = 4000


def mean_survival(melds: Melds, fit: melding.Fit, times: Array) -> Array:
    """For each of some draws, survival averaged over stays.

    A fit that holds no fluid links is taken to have plugged them in.
    """
    every = slice(None, None, max(1, len(fit.draws("alpha")) // CURVE_DRAWS))
    own = {name: fit.draws(name)[every] for name in melds.baseline.own}
    if fluids.LINKS[0] in fit["posterior"]:
        courses = {name: fit.draws(name)[every] for name in fluids.LINKS}
    else:
        courses = {name: means[None] for name, means in melds.mean_courses.items()}
    return survival.Hazards(melds.baseline, own, melds.design, courses).mean_survival(times)


def known_links(truth: Mapping[str, Any], stays: Sequence[Stay]) -> dict[str, Any]:
    return true_links(truth["stays"][str(stay.id)] for stay in stays)


def true_survival(
    truth: Mapping[str, Any], stays: Sequence[Stay], covariates: pd.DataFrame, times: Array
) -> Array:
    """The same average at the simulator's parameters."""
    courses = known_links(truth, stays)["courses"]
    return true_hazards(truth, covariates, courses).mean_survival(times)[0]


def true_kaplan_meier(truth: Mapping[str, Any], stays: Sequence[Stay], times: Array) -> Array:
    """That of the simulator's own event times, which no fit sees."""
    events = known_links(truth, stays)["events"]
    corners, heights = kaplan_meier(events["time"][0], events["event"][0])
    return heights[np.searchsorted(corners, times, side="right") - 1]


def kaplan_meier(time: Array, event: Array) -> tuple[Array, Array]:
    """The corners of the Kaplan-Meier curve, from time zero."""
    curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    return np.append(0, curve.quantiles), np.append(1, curve.probabilities)

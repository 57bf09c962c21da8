"""Survival curves from the ICU study's draws."""

import numpy as np
from scipy import stats

import melding
from melding.toolkit import Array

from . import fluids, hazard
from .melds import Melds
from .study import Analysis

CURVE_DRAWS = 4000


def mean_survival(melds: Melds, fit: melding.Fit, times: Array) -> Array:
    """For each of some draws of `poe` or `fixed_both`, survival averaged over stays."""
    every = slice(None, None, max(1, len(fit.draws("alpha")) // CURVE_DRAWS))
    theta, gamma, alpha = (fit.draws(name)[every].copy() for name in ("theta", "gamma", "alpha"))
    if fluids.LINKS[0] in fit["posterior"]:
        courses = np.stack([fit.draws(name)[every] for name in fluids.LINKS], axis=-1)
    else:
        fixed = np.stack([melds.mean_courses[name] for name in fluids.LINKS], axis=-1)
        courses = np.tile(fixed, (len(alpha), 1, 1))
    return hazard.mean_survival(
        np.asarray(times, float), gamma, theta @ melds.design.T, alpha, courses
    )


def true_survival(analysis: Analysis, times: Array) -> Array:
    """The same average at the simulator's parameters."""
    truth = analysis.truth()
    theta = np.array([truth[f"theta_{k}"] for k in range(analysis.design.shape[1])])
    known = [analysis.cohort.truth["stays"][str(stay.id)] for stay in analysis.stays]
    courses = np.array([[[stay[name] for name in fluids.LINKS] for stay in known]])
    gamma, alpha = np.array([truth["gamma"]]), np.array([truth["alpha"]])
    return hazard.mean_survival(times, gamma, (analysis.design @ theta)[None], alpha, courses)[0]


def kaplan_meier(time: Array, event: Array) -> tuple[Array, Array]:
    """The corners of the Kaplan-Meier curve, from time zero."""
    curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    return np.append(0, curve.quantiles), np.append(1, curve.probabilities)

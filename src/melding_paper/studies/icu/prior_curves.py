"""Simulated P/F values that do follow the P/F submodel, given the time of the event.

Under the dictatorial pool the survival submodel draws the event time, and the P/F submodel draws a
curve from its prior *given* that time. To simulate from that model we need such curves.

Write the curve as intercept + g(t). It meets the threshold at T if the intercept is level - g(T).
So we draw many g, give each that intercept, and keep those that have not crossed earlier. One is
then chosen in proportion to the intercept's prior density times |g'(T)|, which is the Jacobian from
the intercept to T. This shares no arithmetic with `crossing_prior.py`, and so can test it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from melding.toolkit import Array

from . import spline
from .cohort import Stay
from .priors import Priors

CANDIDATES = 2000
SCALE = 380.0, 60.0  # The mean and sd of P/F, in mmHg.


@dataclass(frozen=True)
class KnownScale(Stay):
    """A stay that is standardised by SCALE. The usual way makes its prior depend on its data."""

    @property
    def pf_scale(self) -> tuple[float, float]:
        return SCALE


def blank_spline(pf_times: Array) -> spline.Spline:
    """The basis of a stay whose values are still to be drawn."""
    nothing = np.zeros(0)
    return spline.Spline(KnownScale(0, pf_times, nothing, nothing, nothing, pf_times[-1]))


def coefficients_given(
    time: float, curve: spline.Spline, priors: Priors, rng: np.random.Generator
) -> Array:
    """A prior draw that first crosses the threshold at `time`, or never if that is past the end."""
    candidates = spline.draw_prior(CANDIDATES, priors, rng)
    if time >= curve.stay.censor_time:
        weights = 1.0 - curve.events(candidates)["event"]
    else:
        candidates[:, 0] += curve.level - candidates @ curve.basis(time)
        is_first = np.isclose(curve.events(candidates)["time"], time, rtol=1e-6, atol=1e-9)
        weights = stats.norm.pdf(candidates[:, 0], scale=priors.curve_sd) * is_first
        weights *= np.abs(candidates @ curve.basis(time, 1))
    return rng.choice(candidates, p=weights / weights.sum())

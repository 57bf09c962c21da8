"""The survival submodel with a piecewise-constant baseline hazard, in place of the Weibull.

The paper finds the Weibull too rigid (Section 5.6), and notes that a spline would lose the closed
form of the survival function (Section 6). A step function keeps it. Time is cut into pieces that
hold equal shares of stage one's events. In piece j the baseline hazard is exp(level_j), and

    level_j - level_(j-1) = step_sd * steps_j,    steps_j ~ N(0, 1),    step_sd ~ half-normal.

That random walk is the smoothing prior. The levels are centred to average zero, so the intercept
keeps its meaning and its prior. So do alpha and the covariates' effects (`survival.py`).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

import melding
from melding.toolkit import Array, Values

from . import survival
from .fluids import link_log_prior
from .survival import SurvivalPriors
from .variants import Variant

PIECES = 8


@njit(cache=True)
def _levels(steps: Array, step_sd: float) -> Array:
    walk = np.zeros(len(steps) + 1)
    for j in range(len(steps)):
        walk[j + 1] = walk[j] + step_sd * steps[j]
    walk -= walk.mean()
    return walk


@njit(cache=True, forceinline=True)
def _exposure(time: float, edges: Array, piece: int) -> float:
    """How much of a piece has passed by `time`."""
    return max(min(time, edges[piece + 1]) - edges[piece], 0.0)


@njit(cache=True)
def log_likelihood(
    time: float,
    event: int,
    log_early: float,
    log_late: float,
    breakpoint: float,
    levels: Array,
    edges: Array,
) -> float:
    """The baseline is multiplied by exp(log_early) until the breakpoint, then by exp(log_late)."""
    until_breakpoint, in_all, piece = 0.0, 0.0, 0
    for j in range(len(levels)):
        if edges[j] < time:
            height, piece = np.exp(levels[j]), j
            until_breakpoint += height * _exposure(min(time, breakpoint), edges, j)
            in_all += height * _exposure(time, edges, j)
    total = np.exp(log_early) * until_breakpoint + np.exp(log_late) * (in_all - until_breakpoint)
    if not total < np.inf:  # Overflow can leave a NaN.
        return -np.inf
    log_hazard = levels[piece] + (log_early if time < breakpoint else log_late)
    return event * log_hazard - total


@njit
def stay_log_density(
    unit: int,
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    steps: Array,
    step_sd: float,
    alpha: float,
    design: Array,
    link_priors: Array,
    edges: Array,
) -> float:
    """One stay's likelihood, and this submodel's prior on its fluid parameters."""
    linear = survival.linear_predictor(design, unit, theta)
    before, after = slope_before[unit], slope_after[unit]
    early, late = linear + alpha * before, linear + alpha * after
    levels = _levels(steps, step_sd)
    total = log_likelihood(time[unit], event[unit], early, late, breakpoint[unit], levels, edges)
    return total + link_log_prior(before, after, breakpoint[unit], link_priors, unit)


@njit
def log_density(
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    steps: Array,
    step_sd: float,
    alpha: float,
    design: Array,
    link_priors: Array,
    edges: Array,
    priors: Array,
    step_scale: float,
) -> float:
    total = survival.effects_log_prior(theta, 1.0, alpha, priors)
    total -= (np.sum(steps**2) + (step_sd / step_scale) ** 2) / 2
    levels = _levels(steps, step_sd)
    for i in range(len(time)):
        linear = survival.linear_predictor(design, i, theta)
        early, late = linear + alpha * slope_before[i], linear + alpha * slope_after[i]
        total += log_likelihood(time[i], event[i], early, late, breakpoint[i], levels, edges)
        total += link_log_prior(slope_before[i], slope_after[i], breakpoint[i], link_priors, i)
    return total


@njit(cache=True)
def gradient(
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    steps: Array,
    step_sd: float,
    alpha: float,
    design: Array,
    edges: Array,
    priors: Array,
    step_scale: float,
) -> Array:
    """By theta, the steps, their sd and alpha."""
    by_theta, _, by_alpha = survival.effects_prior_gradient(theta, 1.0, alpha, priors)
    heights, by_level = np.exp(_levels(steps, step_sd)), np.zeros(len(steps) + 1)
    for i in range(len(time)):
        linear = survival.linear_predictor(design, i, theta)
        before, after = slope_before[i], slope_after[i]
        early_risk, late_risk = np.exp(linear + alpha * before), np.exp(linear + alpha * after)
        by_linear, piece = float(event[i]), 0
        for j in range(len(heights)):
            if edges[j] < time[i]:
                first, piece = _exposure(min(time[i], breakpoint[i]), edges, j), j
                early = heights[j] * early_risk * first
                late = heights[j] * late_risk * (_exposure(time[i], edges, j) - first)
                by_level[j] -= early + late
                by_linear -= early + late
                by_alpha -= early * before + late * after
        by_level[piece] += event[i]
        by_alpha += event[i] * (before if time[i] < breakpoint[i] else after)
        for k in range(len(theta)):
            by_theta[k] += by_linear * design[i, k]
    # A rise in the walk lifts every later level, and the centring lowers them all.
    by_rise = -np.cumsum(by_level - by_level.mean())[:-1]
    by_sd = np.sum(by_rise * steps) - step_sd / step_scale**2
    return np.concatenate((by_theta, step_sd * by_rise - steps, np.array([by_sd, by_alpha])))


@dataclass(frozen=True)
class Piecewise(survival.Baseline):
    """The baseline hazard as a step function."""

    cuts: tuple[float, ...]  # The times at which it may change.
    step_scale: float  # Of the half-normal prior of `step_sd`.
    own = ("theta", "steps", "step_sd", "alpha")

    @classmethod
    def cut_for(cls, events: Values, step_scale: float) -> "Piecewise":
        """At quantiles of stage one's event times."""
        times = events["time"][events["event"] == 1]
        if not times.size:
            raise melding.MeldingError("a piecewise hazard needs events, and stage one found none")
        cuts = np.unique(np.quantile(times, np.arange(1, PIECES) / PIECES))
        return cls(tuple(cuts.tolist()), step_scale)

    @property
    def edges(self) -> Array:
        return np.array([0.0, *self.cuts, np.inf])

    def heights(self, own: Values) -> Array:
        """The baseline hazard, for each draw and piece."""
        walk = np.pad(np.cumsum(own["step_sd"][:, None] * own["steps"], axis=1), ((0, 0), (1, 0)))
        return np.exp(walk - walk.mean(axis=1, keepdims=True))

    def cumulative(self, own: Values, times: Array) -> Array:
        pieces = zip(self.heights(own).T, self.edges[:-1], np.diff(self.edges), strict=True)
        return sum(
            height[:, None] * np.clip(times - start, 0, span) for height, start, span in pieces
        )

    def time_at(self, own: Values, totals: Array) -> Array:
        at_starts = self.cumulative(own, self.edges[None, :-1])
        pieces = zip(self.heights(own).T, at_starts.T, np.diff(self.edges), strict=True)
        return sum(
            np.clip((totals - at_start[:, None]) / height[:, None], 0, span)
            for height, at_start, span in pieces
        )

    def _shape_supports(self) -> dict[str, melding.Real]:
        return {"steps": melding.Real(len(self.cuts)), "step_sd": melding.Real(lower=0)}

    def _draw_shape(self, rng: np.random.Generator, draws: int, priors: SurvivalPriors) -> Values:
        return {
            "steps": rng.standard_normal((draws, len(self.cuts))),
            "step_sd": self.step_scale * np.abs(rng.standard_normal(draws)),
        }

    def _densities(self, variant: Variant) -> dict[str, Any]:
        return {
            "log_density": log_density,
            "unit_log_density": stay_log_density,
            "gradient": gradient,
            "initial": {"step_sd": self.step_scale / 2},
            "data": {"edges": self.edges, "step_scale": self.step_scale},
        }

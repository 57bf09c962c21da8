"""The survival submodel (Section 5.3 of the paper), in the middle of the chain.

Its response is a link and not data: each stay's event time and indicator come from the P/F
submodel. Its time-varying covariate, the rate of fluid intake, is the other link. Its own
parameters are

    theta   the intercept, and the effects of the baseline covariates
    gamma   the Weibull shape
    alpha   the effect of the rate of intake, which is what the study asks about

`hazard.py` has the likelihood. Gamma has a Gamma prior and the intercept a normal one. Alpha and
the other effects are skew-normal (Azzalini 1985, Scandinavian Journal of Statistics 12, 171-178).

The library is given the density twice. `log_density` is all of it, and with `gradient` serves the
updates of the submodel's own parameters. `stay_log_density` is one stay's term, which is all that
changes when a stored draw is proposed for that stay alone (Appendix K).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba import njit

import melding
from melding.toolkit import Array, Values

from . import hazard
from .cohort import Stay
from .fluids import LINKS, link_log_prior, link_priors
from .priors import Priors
from .variants import Variant

OWN = ("theta", "gamma", "alpha")
# Gamma, the covariates' part, alpha, the slopes before and after, and the breakpoint.
HazardArguments = tuple[float, float, float, float, float, float]


class SurvivalPriors(NamedTuple):
    """This submodel's priors for one cohort.

    What is normal about `centre` is theta_0 + alpha * intake + gamma * log_day: the log of the
    first day's cumulative hazard. `log_day` is zero when time is measured in days.
    """

    gamma_shape: float
    gamma_rate: float
    alpha_scale: float
    alpha_skew: float
    effect_scale: float
    effect_skew: float
    intercept_sd: float
    centre: float
    intake: float
    log_day: float

    @classmethod
    def of(cls, variant: Variant, events: Values, courses: Values) -> "SurvivalPriors":
        """The centre and the intake come from stage one's draws of every stay."""
        days, event = events["time"].mean() / variant.priors.day, events["event"]
        # Half an event keeps the rate finite in a cohort that has none.
        rate = max(event.mean(), 0.5 / event.shape[-1]) / days
        centre = np.log(days if variant.centre_on_mean_time else rate)
        intake = (courses["slope_before"].mean() + courses["slope_after"].mean()) / 2
        return cls.about(variant.priors, centre, intake * variant.priors.at_usual_intake)

    @classmethod
    def about(cls, priors: Priors, centre: float, intake: float) -> "SurvivalPriors":
        fixed = (getattr(priors, name) for name in cls._fields[:-3])
        return cls(*map(float, (*fixed, centre, intake, np.log(priors.day))))


@njit(cache=True, error_model="numpy")
def _skew_normal(x: float, scale: float, skew: float) -> float:
    """The log density, up to a constant."""
    z = x / scale
    return np.log(math.erfc(-skew * z / np.sqrt(2))) - z * z / 2


@njit(cache=True, error_model="numpy")
def _skew_normal_slope(x: float, scale: float, skew: float) -> float:
    tilted = skew * x / scale
    pull = np.sqrt(2 / np.pi) * np.exp(-(tilted**2) / 2) / math.erfc(-tilted / np.sqrt(2))
    return (skew * pull - x / scale) / scale


@njit(cache=True, forceinline=True)
def _unpacked(p: Array) -> SurvivalPriors:
    """Only arrays and numbers reach a compiled density as data."""
    return SurvivalPriors(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9])


@njit(cache=True)
def effects_log_prior(theta: Array, gamma: float, alpha: float, priors: Array) -> float:
    """The log prior of theta and alpha, up to a constant."""
    p = _unpacked(priors)
    total = _skew_normal(alpha, p.alpha_scale, p.alpha_skew)
    # `centre` is E. `intake` is 0, except that the neutral priors make it the mean rate.
    first_day = theta[0] + alpha * p.intake + gamma * p.log_day
    total -= ((first_day - p.centre) / p.intercept_sd) ** 2 / 2
    for k in range(1, len(theta)):
        total += _skew_normal(theta[k], p.effect_scale, p.effect_skew)
    return total


@njit(cache=True)
def effects_prior_gradient(
    theta: Array, gamma: float, alpha: float, priors: Array
) -> tuple[Array, float, float]:
    """Its gradient by theta, gamma and alpha."""
    p, by_theta = _unpacked(priors), np.empty(len(theta))
    first_day = theta[0] + alpha * p.intake + gamma * p.log_day
    by_theta[0] = (p.centre - first_day) / p.intercept_sd**2
    for k in range(1, len(theta)):
        by_theta[k] = _skew_normal_slope(theta[k], p.effect_scale, p.effect_skew)
    by_alpha = _skew_normal_slope(alpha, p.alpha_scale, p.alpha_skew) + p.intake * by_theta[0]
    return by_theta, p.log_day * by_theta[0], by_alpha


@njit(cache=True, forceinline=True)
def linear_predictor(design: Array, unit: int, theta: Array) -> float:
    total = 0.0
    for k in range(len(theta)):
        total += design[unit, k] * theta[k]
    return total


@njit(inline="always")
def _stay(
    time: float, event: int, arguments: HazardArguments, link_priors: Array, stay: int
) -> float:
    """One stay's likelihood, and this submodel's prior on its fluid parameters."""
    gamma, linear, alpha, before, after, breakpoint = arguments
    likelihood = hazard.log_likelihood(time, event, gamma, linear, alpha, before, after, breakpoint)
    return likelihood + link_log_prior(before, after, breakpoint, link_priors, stay)


@njit(forceinline=True)
def stay_log_density(
    unit: int,
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    gamma: float,
    alpha: float,
    design: Array,
    link_priors: Array,
    hazard_slip: bool,
    jacobian_left_on: bool,
) -> float:
    """What the updates of one stay's links accept by. Only here do the two slips enter."""
    linear, before = linear_predictor(design, unit, theta), slope_before[unit]
    arguments = gamma, linear, alpha, before, slope_after[unit], breakpoint[unit]
    total = _stay(time[unit], event[unit], arguments, link_priors, unit)
    if hazard_slip and time[unit] >= breakpoint[unit]:
        total += hazard.cumulative(breakpoint[unit], *arguments)
        total -= np.exp(linear + 2 * alpha * before)
    if jacobian_left_on:
        total += np.log(time[unit])
    return total


@njit
def log_density(
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    gamma: float,
    alpha: float,
    design: Array,
    link_priors: Array,
    priors: Array,
) -> float:
    p = _unpacked(priors)
    total = (p.gamma_shape - 1) * np.log(gamma) - p.gamma_rate * gamma
    total += effects_log_prior(theta, gamma, alpha, priors)
    for i in range(len(time)):
        linear = linear_predictor(design, i, theta)
        arguments = gamma, linear, alpha, slope_before[i], slope_after[i], breakpoint[i]
        total += _stay(time[i], event[i], arguments, link_priors, i)
    return total


@njit(cache=True)
def gradient(
    time: Array,
    event: Array,
    slope_before: Array,
    slope_after: Array,
    breakpoint: Array,
    theta: Array,
    gamma: float,
    alpha: float,
    design: Array,
    priors: Array,
) -> Array:
    """By theta, gamma and alpha."""
    p, out = _unpacked(priors), np.empty(len(theta) + 2)
    out[:-2], by_gamma, by_alpha = effects_prior_gradient(theta, gamma, alpha, priors)
    by_gamma += (p.gamma_shape - 1) / gamma - p.gamma_rate
    for i in range(len(time)):
        linear, before, after = linear_predictor(design, i, theta), slope_before[i], slope_after[i]
        log_time = np.log(time[i])
        log_first = log_time if time[i] < breakpoint[i] else np.log(breakpoint[i])
        early = np.exp(linear + alpha * before + gamma * log_first)
        by_linear = event[i] - early
        by_gamma += event[i] * (1 / gamma + log_time) - early * log_first
        by_alpha += event[i] * (before if time[i] < breakpoint[i] else after) - early * before
        if time[i] >= breakpoint[i]:
            upper = np.exp(linear + alpha * after + gamma * log_time)
            lower = np.exp(linear + alpha * after + gamma * log_first)
            by_linear -= upper - lower
            by_gamma -= upper * log_time - lower * log_first
            by_alpha -= (upper - lower) * after
        for k in range(len(theta)):
            out[k] += by_linear * design[i, k]
    out[-2], out[-1] = by_gamma, by_alpha
    return out


def design_matrix(covariates: pd.DataFrame) -> Array:
    return np.column_stack([np.ones(len(covariates)), covariates])


class Baseline(ABC):
    """A baseline hazard, and the survival submodel that is built on it.

    `own` names that submodel's own parameters. An argument called `own` holds draws of them.
    """

    own: tuple[str, ...]

    @abstractmethod
    def cumulative(self, own: Values, times: Array) -> Array:
        """The cumulative baseline hazard. `times` has a row for each draw, or one for all."""

    @abstractmethod
    def time_at(self, own: Values, totals: Array) -> Array:
        """The inverse of `cumulative`."""

    @abstractmethod
    def _shape_supports(self) -> dict[str, melding.Real]:
        """Of the parameters that shape the baseline."""

    @abstractmethod
    def _draw_shape(self, rng: np.random.Generator, draws: int, priors: SurvivalPriors) -> Values:
        """Those parameters, from their prior."""

    @abstractmethod
    def _densities(self, variant: Variant) -> dict[str, Any]:
        """The arguments of `melding.Submodel` that differ between baselines."""

    def supports(self, size: int) -> dict[str, melding.Real]:
        return {"theta": melding.Real(size), **self._shape_supports(), "alpha": melding.Real()}

    def draw_prior(
        self, rng: np.random.Generator, draws: int, size: int, priors: SurvivalPriors
    ) -> Values:
        def skew_normal(scale: float, skew: float, *shape: int) -> Array:
            folded, free = rng.standard_normal((2, *shape))
            return scale * (skew * np.abs(folded) + free) / np.hypot(1, skew)

        own = self._draw_shape(rng, draws, priors)
        theta = skew_normal(priors.effect_scale, priors.effect_skew, draws, size)
        alpha = skew_normal(priors.alpha_scale, priors.alpha_skew, draws)
        centre = priors.centre - alpha * priors.intake - own.get("gamma", 1.0) * priors.log_day
        theta[:, 0] = rng.normal(centre, priors.intercept_sd)
        return own | {"theta": theta, "alpha": alpha}

    def submodel(
        self, stays: Sequence[Stay], design: Array, priors: SurvivalPriors, variant: Variant
    ) -> melding.Submodel:
        """`design` is the `design_matrix` of the standardised covariates."""
        count, size = design.shape
        links = dict.fromkeys(["time", "event", *LINKS], melding.Real(count, lower=0))
        links["event"] = melding.Integer(count, lower=0, upper=1)
        arguments = self._densities(variant)
        # Chains start with no effects, and a constant hazard at the crude rate.
        crude = np.eye(size)[0] * (priors.centre - priors.log_day)
        arguments["initial"] |= {"theta": crude, "alpha": 0.0}
        arguments["data"] |= {
            "design": design,
            "link_priors": link_priors(stays, variant.priors),
            "priors": np.array(priors),
        }
        supports = links | self.supports(size)
        return melding.Submodel("survival", supports, gradient_of=self.own, **arguments)


@dataclass(frozen=True)
class Weibull(Baseline):
    """The paper's baseline hazard, gamma * t^(gamma - 1)."""

    own = OWN

    def cumulative(self, own: Values, times: Array) -> Array:
        return times ** own["gamma"][:, None]

    def time_at(self, own: Values, totals: Array) -> Array:
        return totals ** (1 / own["gamma"][:, None])

    def _shape_supports(self) -> dict[str, melding.Real]:
        return {"gamma": melding.Real(lower=0)}

    def _draw_shape(self, rng: np.random.Generator, draws: int, priors: SurvivalPriors) -> Values:
        return {"gamma": rng.gamma(priors.gamma_shape, 1 / priors.gamma_rate, draws)}

    def _densities(self, variant: Variant) -> dict[str, Any]:
        slips = {"hazard_slip": variant.hazard_slip, "jacobian_left_on": variant.jacobian_left_on}
        return {
            "log_density": log_density,
            "unit_log_density": stay_log_density,
            "gradient": gradient,
            "initial": {"gamma": 1.0},
            "data": slips,
        }


class Hazards:
    """Every stay's hazard, at each of some draws. Results have the axes (draw, stay)."""

    def __init__(self, baseline: Baseline, own: Values, design: Array, courses: Values) -> None:
        """The fluid `courses` have a row for each draw, or one for all."""
        self.baseline, self.own = baseline, own
        linear, alpha = own["theta"] @ design.T, own["alpha"][:, None]
        self.early = np.exp(linear + alpha * courses["slope_before"])
        self.late = np.exp(linear + alpha * courses["slope_after"])
        self.at_breakpoint = baseline.cumulative(own, courses["breakpoint"])

    def survival(self, time: float) -> Array:
        in_all = self.baseline.cumulative(self.own, np.array([[time]]))
        first = np.minimum(in_all, self.at_breakpoint)
        return np.exp(-self.early * first - self.late * (in_all - first))

    def mean_survival(self, times: Iterable[float]) -> Array:
        """Averaged over stays, for each draw and time."""
        return np.column_stack([self.survival(time).mean(axis=1) for time in times])

    def time_at(self, totals: Array) -> Array:
        """When H reaches `totals`. For standard exponential totals, these are event times."""
        first = np.minimum(totals, self.early * self.at_breakpoint)
        return self.baseline.time_at(self.own, first / self.early + (totals - first) / self.late)

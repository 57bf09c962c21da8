"""The survival submodel, in the middle of the chain. Its response is a link."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numba import njit

import melding
from melding.toolkit import Array, Values

from . import hazard
from .cohort import Stay
from .fluids import LINKS, link_log_prior
from .variants import Variant

GAMMA_SHAPE, GAMMA_RATE = 9.05, 8.72
SCALE, ALPHA_SKEW, THETA_SKEW = 0.5, -2.0, -1.0
OWN = ("theta", "gamma", "alpha")


def intercept_centre(time: Array, event: Array, variant: Variant) -> float:
    """The centre of the intercept's prior, from stage one's draws of every stay."""
    if variant.centre_on_mean_time:
        return float(np.log(time.mean()))
    # Half an event keeps the rate finite in a cohort that has none.
    return float(np.log(max(event.mean(), 0.5 / event.shape[-1]) / time.mean()))


def draw_prior(
    rng: np.random.Generator, draws: int, warmup: int, size: int, centre: float
) -> Values:
    def skew_normal(skew: float, shape: tuple[int, ...]) -> Array:
        folded, free = rng.standard_normal((2, *shape))
        return SCALE * (skew * np.abs(folded) + free) / np.hypot(1, skew)

    theta = skew_normal(THETA_SKEW, (draws, size))
    theta[:, 0] = rng.normal(centre, SCALE, draws)
    gamma = rng.gamma(GAMMA_SHAPE, 1 / GAMMA_RATE, draws)
    return {"theta": theta, "gamma": gamma, "alpha": skew_normal(ALPHA_SKEW, (draws,))}


@njit(cache=True, error_model="numpy")
def _skew_normal(x: float, skew: float) -> float:
    """The log density, up to a constant."""
    z = x / SCALE
    return np.log(math.erfc(-skew * z / np.sqrt(2))) - z * z / 2


@njit(cache=True, error_model="numpy")
def _skew_normal_slope(x: float, skew: float) -> float:
    tilted = skew * x / SCALE
    pull = np.sqrt(2 / np.pi) * np.exp(-(tilted**2) / 2) / math.erfc(-tilted / np.sqrt(2))
    return (skew * pull - x / SCALE) / SCALE


@njit(cache=True, forceinline=True)
def _linear(design: Array, unit: int, theta: Array) -> float:
    total = 0.0
    for k in range(len(theta)):
        total += design[unit, k] * theta[k]
    return total


@njit(inline="always")
def _stay(time: float, event: int, arguments: Any, first: float, last: float) -> float:
    """One stay's likelihood, and this submodel's prior on its fluid parameters."""
    gamma, linear, alpha, before, after, breakpoint = arguments
    likelihood = hazard.log_likelihood(time, event, gamma, linear, alpha, before, after, breakpoint)
    return likelihood + link_log_prior(before, after, breakpoint, first, last)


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
    spans: Array,
    hazard_slip: bool,
    jacobian_left_on: bool,
) -> float:
    """What the updates of one stay's links accept by. Only here do the two slips enter."""
    linear, before = _linear(design, unit, theta), slope_before[unit]
    arguments = gamma, linear, alpha, before, slope_after[unit], breakpoint[unit]
    total = _stay(time[unit], event[unit], arguments, spans[unit, 0], spans[unit, 1])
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
    spans: Array,
    centre: float,
) -> float:
    total = (GAMMA_SHAPE - 1) * np.log(gamma) - GAMMA_RATE * gamma
    total += _skew_normal(alpha, ALPHA_SKEW) - ((theta[0] - centre) / SCALE) ** 2 / 2
    for k in range(1, len(theta)):
        total += _skew_normal(theta[k], THETA_SKEW)
    for i in range(len(time)):
        linear = _linear(design, i, theta)
        arguments = gamma, linear, alpha, slope_before[i], slope_after[i], breakpoint[i]
        total += _stay(time[i], event[i], arguments, spans[i, 0], spans[i, 1])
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
    centre: float,
) -> Array:
    """By theta, gamma and alpha."""
    out = np.empty(len(theta) + 2)
    out[0] = (centre - theta[0]) / SCALE**2
    for k in range(1, len(theta)):
        out[k] = _skew_normal_slope(theta[k], THETA_SKEW)
    by_gamma = (GAMMA_SHAPE - 1) / gamma - GAMMA_RATE
    by_alpha = _skew_normal_slope(alpha, ALPHA_SKEW)
    for i in range(len(time)):
        linear, before, after = _linear(design, i, theta), slope_before[i], slope_after[i]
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


def fluid_spans(stays: Sequence[Stay]) -> Array:
    return np.array([stay.fluid_times[[0, -1]] for stay in stays])


def _own_supports(size: int) -> dict[str, melding.Real]:
    return {"theta": melding.Real(size), "gamma": melding.Real(lower=0), "alpha": melding.Real()}


def submodel(
    stays: Sequence[Stay], design: Array, centre: float, variant: Variant
) -> melding.Submodel:
    """`design` is the `design_matrix` of the standardised covariates."""
    count, size = design.shape
    links = {
        "time": melding.Real(count, lower=0),
        "event": melding.Integer(count, lower=0, upper=1),
    }
    return melding.Submodel(
        "survival",
        links | dict.fromkeys(LINKS, melding.Real(count, lower=0)) | _own_supports(size),
        log_density,
        unit_log_density=stay_log_density,
        gradient=gradient,
        gradient_of=OWN,
        initial={"theta": np.eye(size)[0] * centre, "alpha": 0.0},
        data={
            "design": design,
            "spans": fluid_spans(stays),
            "centre": centre,
            "hazard_slip": variant.hazard_slip,
            "jacobian_left_on": variant.jacobian_left_on,
        },
    )


def prior_submodel(size: int, centre: float) -> melding.Submodel:
    data = {"size": size, "centre": centre}
    return melding.Submodel("survival", _own_supports(size), sampler=draw_prior, data=data)

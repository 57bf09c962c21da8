"""The hazard of respiratory failure (Section 5.3 and Appendix F of the paper).

It is a Weibull hazard, multiplied by the effects of the covariates and of the current rate of
fluid intake:

    h(t) = gamma * t^(gamma - 1) * exp(linear + alpha * rate(t)).

`linear` is the covariates' part. The rate is `before` until the breakpoint k, and `after` from then
on. So the cumulative hazard has two pieces, each in closed form:

    H(t) = exp(linear + alpha * before) * min(t, k)^gamma
         + exp(linear + alpha * after) * max(t^gamma - k^gamma, 0).

An event at t has likelihood h(t) exp(-H(t)), and censoring at t has exp(-H(t)). To simulate an
event time, we solve H(t) = E for a standard exponential E. Crowther & Lambert (2013, Statistics in
Medicine 32, 4118-4134) solve that numerically, for any hazard. Here it has an exact solution.

All this holds for any baseline hazard, with its integral H0(t) in place of t^gamma. The compiled
functions here are the Weibull's, for the sampler. `survival.Hazards` takes any baseline.
"""

import numpy as np
from numba import njit


@njit(cache=True, forceinline=True)
def log_likelihood(
    time: float,
    event: int,
    gamma: float,
    linear: float,
    alpha: float,
    before: float,
    after: float,
    breakpoint: float,
) -> float:
    """The log hazard if there is an event, minus the cumulative hazard."""
    log_power = gamma * np.log(time)
    log_scale = linear + alpha * (before if time < breakpoint else after)
    total = np.exp(log_scale + log_power)
    if time >= breakpoint:  # Until the breakpoint, swap the later rate for the earlier.
        log_first = gamma * np.log(breakpoint)
        total = total - np.exp(log_scale + log_first) + np.exp(linear + alpha * before + log_first)
    if not total < np.inf:  # Overflow can leave a NaN.
        return -np.inf
    return np.log(gamma / time) + log_power + log_scale - total if event else -total


@njit(cache=True)
def cumulative(
    time: float,
    gamma: float,
    linear: float,
    alpha: float,
    before: float,
    after: float,
    breakpoint: float,
) -> float:
    return -log_likelihood(time, 0, gamma, linear, alpha, before, after, breakpoint)

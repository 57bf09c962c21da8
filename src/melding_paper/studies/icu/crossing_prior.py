"""The P/F submodel's prior for an event time, closely enough to be divided out in full.

A Beta with an atom (`marginals.py`) is the paper's fit. The log pool raises it to the power -0.2,
which forgives its errors. The dictatorial pool raises it to -1, so it gets a better estimate.

Write the curve as intercept + g(t). The intercept is N(0, s^2), and g is symmetric about zero. The
curve has met the threshold `level` by time t if level - intercept lies between the least and the
greatest g so far. So, with M(t) for that greatest value, the intercept integrates out exactly:

    P(T <= t) = E[Phi((M(t) - |level|) / s) - Phi((-M(t) - |level|) / s)].

Only the expectation over g is simulated. Unlike a count of simulated crossings, this stays
accurate for a stay whose threshold is so far away that its prior almost never crosses it.
"""

from functools import lru_cache

import numpy as np
from numba import njit
from scipy.special import ndtr

from melding.toolkit import Array

from . import spline
from .cohort import Stay
from .priors import Priors

CELLS = 128  # Along the stay.
DRAWS, GROUPS = 40_000, 500  # Curves, and the groups of similar maxima that stand for them.
FIRST, LAST, LOG_CENSORED, LOG_DENSITIES = range(4)  # Places in a stay's row of the table.


# Stays that have no value before admission all start at zero, and so share one simulation.
@lru_cache(maxsize=4)
def _running_maxima(start: float, priors: Priors) -> Array:
    """M(t) for each group and cell edge. `start` and t are shares of the spline's span."""
    # These draws serve as quadrature points, so every run has the same ones.
    walks = spline.draw_prior(DRAWS, priors, np.random.default_rng(0))
    walks[:, 0] = 0
    curves = spline.basis_between(0, 1)(np.linspace(start, 1, CELLS + 1)) @ walks.T
    maxima = np.sort(np.maximum.accumulate(curves, axis=0), axis=1)
    return maxima.reshape(CELLS + 1, GROUPS, -1).mean(axis=2).T


def row(stay: Stay, priors: Priors) -> Array:
    """The range of event times, the log probability of censoring, and each cell's log density."""
    first, last = max(stay.pf_times[0], 0.0), stay.pf_times[-1]
    start = (first - stay.pf_times[0]) / (last - stay.pf_times[0])
    maxima = _running_maxima(start, priors.of_pf()) / priors.curve_sd
    level = abs(spline.Spline(stay).level) / priors.curve_sd
    crossed_by = np.mean(ndtr(maxima - level) - ndtr(-maxima - level), axis=0)
    densities = np.diff(crossed_by) * CELLS / (last - first)
    log_densities = np.log(np.maximum(densities, np.finfo(float).tiny))
    return np.array([first, last, np.log1p(-crossed_by[-1]), *log_densities])


@njit
def log_density(unit: int, time: Array, event: Array, crossings: Array) -> float:
    """Linear between the middles of the cells. `crossings` has a `row` for each stay."""
    table = crossings[unit]
    if not event[unit]:
        return table[LOG_CENSORED]
    share = (time[unit] - table[FIRST]) / (table[LAST] - table[FIRST])
    if not 0 <= share <= 1:
        return -np.inf
    position = share * CELLS - 0.5
    cell = min(max(int(position), 0), CELLS - 2)
    left, right = table[LOG_DENSITIES + cell], table[LOG_DENSITIES + cell + 1]
    return left + (position - cell) * (right - left)

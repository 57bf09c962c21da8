"""The three owl submodels, and the integrated population model that joins them by hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit
from scipy import stats

import melding
from melding.toolkit import Array

from . import count_table, counts, recapture
from .data import OwlData
from .recapture import expit
from .variants import FIRST_YEAR_BOUND, Variant

PRIOR_SD, LIMIT, MOST_CHICKS = 2.0, 10.0, 10.0
ALPHA, RHO = melding.Real(lower=-LIMIT, upper=LIMIT), melding.Real(lower=0, upper=MOST_CHICKS)
ALPHA_PRIOR = stats.truncnorm(-LIMIT / PRIOR_SD, LIMIT / PRIOR_SD, scale=PRIOR_SD)
PATHS = 2000
_LOG_PEAK = float(ALPHA_PRIOR.logpdf(0))


@njit(cache=True)
def _log_prior(alpha: float) -> float:
    return _LOG_PEAK - (alpha / PRIOR_SD) ** 2 / 2


@njit
def survival_prior(alpha_0: float, alpha_2: float) -> float:
    return _log_prior(alpha_0) + _log_prior(alpha_2)


@njit
def fecundity_prior(rho: float) -> float:
    return -np.log(MOST_CHICKS)


@njit
def link_prior(alpha_0: float, alpha_2: float, rho: float) -> float:
    return survival_prior(alpha_0, alpha_2) + fecundity_prior(rho)


@njit
def recapture_density(
    alpha_0: float,
    alpha_1: float,
    alpha_2: float,
    alpha_4: float,
    alpha_5: Array,
    totals: Array,
    powers: Array,
) -> float:
    total = recapture.log_likelihood(alpha_0, alpha_1, alpha_2, alpha_4, alpha_5, totals, powers)
    total += _log_prior(alpha_0) + _log_prior(alpha_1) + _log_prior(alpha_2) + _log_prior(alpha_4)
    for alpha in alpha_5:
        total -= (alpha / PRIOR_SD) ** 2 / 2
    return total


@njit
def recapture_gradient(
    alpha_0: float,
    alpha_1: float,
    alpha_2: float,
    alpha_4: float,
    alpha_5: Array,
    totals: Array,
    powers: Array,
) -> Array:
    out = recapture.gradient(alpha_0, alpha_1, alpha_2, alpha_4, alpha_5, totals, powers)
    for i, alpha in enumerate((alpha_0, alpha_1, alpha_2, alpha_4)):
        out[i] -= alpha / PRIOR_SD**2
    for t in range(len(alpha_5)):
        out[4 + t] -= alpha_5[t] / PRIOR_SD**2
    return out


@njit
def vital_rates(alpha_0: float, alpha_2: float, rho: float, alpha_6: float) -> tuple[float, float]:
    """Adult female survival, and new females for each female: daughters and immigrants."""
    return expit(alpha_0 + alpha_2), rho / 2 * expit(alpha_0) + np.exp(alpha_6)


@njit
def _count_likelihood(
    survival: float,
    arrivals: float,
    start: Array,
    observed: Array,
    windows: Array,
    series: Array,
    trend: Array,
) -> float:
    value = count_table.look_up(survival, arrivals, series, trend)
    if np.isnan(value):
        return counts.log_likelihood(survival, arrivals, start, observed, windows)
    return value


@njit
def count_density(
    alpha_0: float,
    alpha_2: float,
    rho: float,
    alpha_6: float,
    start: Array,
    observed: Array,
    windows: Array,
    series: Array,
    trend: Array,
) -> float:
    survival, arrivals = vital_rates(alpha_0, alpha_2, rho, alpha_6)
    likelihood = _count_likelihood(survival, arrivals, start, observed, windows, series, trend)
    return survival_prior(alpha_0, alpha_2) + _log_prior(alpha_6) + likelihood


@njit
def _immigration(alpha_0: float, alpha_2: float, rho: float, excess: float, trend: Array) -> float:
    own_rates = expit(alpha_0 + alpha_2) + rho / 2 * expit(alpha_0)
    return np.log(count_table.rate_at(excess, own_rates, trend))


@njit
def _straightened_density(
    alpha_0: float,
    alpha_2: float,
    rho: float,
    excess: float,
    start: Array,
    observed: Array,
    windows: Array,
    series: Array,
    trend: Array,
) -> float:
    alpha_6 = _immigration(alpha_0, alpha_2, rho, excess, trend)
    if not abs(alpha_6) < LIMIT:
        return -np.inf
    scaled = np.exp(alpha_6) / trend[1]
    log_jacobian = np.log(-np.expm1(-scaled) / scaled)
    data = start, observed, windows, series, trend
    return count_density(alpha_0, alpha_2, rho, alpha_6, *data) + log_jacobian


@njit
def fecundity_density(rho: float, females: float, chicks: float) -> float:
    return chicks * np.log(rho) - females * rho


@njit
def integrated_density(
    alpha_0: float,
    alpha_1: float,
    alpha_2: float,
    alpha_4: float,
    alpha_5: Array,
    rho: float,
    alpha_6: float,
    totals: Array,
    powers: Array,
    start: Array,
    observed: Array,
    windows: Array,
    females: float,
    chicks: float,
) -> float:
    # The recursion itself, not its table, so that this model checks the table too.
    survival, arrivals = vital_rates(alpha_0, alpha_2, rho, alpha_6)
    return (
        recapture_density(alpha_0, alpha_1, alpha_2, alpha_4, alpha_5, totals, powers)
        + counts.log_likelihood(survival, arrivals, start, observed, windows)
        + fecundity_density(rho, females, chicks)
        + _log_prior(alpha_6)
    )


@njit
def integrated_gradient(
    alpha_0: float,
    alpha_1: float,
    alpha_2: float,
    alpha_4: float,
    alpha_5: Array,
    rho: float,
    alpha_6: float,
    totals: Array,
    powers: Array,
    start: Array,
    observed: Array,
    windows: Array,
    series: Array,
    trend: Array,
    females: float,
    chicks: float,
) -> Array:
    # The counts depend on two rates only, so differences are cheap. Their small error costs HMC
    # a little acceptance and no accuracy.
    survival, arrivals = vital_rates(alpha_0, alpha_2, rho, alpha_6)
    step, juvenile = 1e-4, expit(alpha_0)
    data = start, observed, windows, series, trend
    centre = _count_likelihood(survival, arrivals, *data)
    lower = _count_likelihood(survival * (1 - step), arrivals, *data)
    higher = _count_likelihood(survival, arrivals + step, *data)
    by_adult_logit, by_arrivals = (centre - lower) / step * (1 - survival), (higher - centre) / step
    out = np.empty(len(alpha_5) + 6)
    by_alphas = recapture_gradient(alpha_0, alpha_1, alpha_2, alpha_4, alpha_5, totals, powers)
    for i in range(len(by_alphas)):  # Assigning a slice would cost numba seconds to compile.
        out[i] = by_alphas[i]
    out[0] += by_adult_logit + by_arrivals * rho / 2 * juvenile * (1 - juvenile)
    out[2] += by_adult_logit
    out[-2] = by_arrivals * juvenile / 2 + chicks / rho - females
    out[-1] = by_arrivals * np.exp(alpha_6) - alpha_6 / PRIOR_SD**2
    return out


def submodels(
    data: OwlData, variant: Variant, first_year_bound: int = FIRST_YEAR_BOUND
) -> tuple[melding.Submodel, melding.Submodel, melding.Submodel]:
    """Capture-recapture, counts and fecundity, in the order of their chain."""
    powers = variant.survival_powers()
    prior = counts.first_year_prior(data.counts[0], variant.first_year, first_year_bound)
    space = counts.state_space(data.counts, prior)
    alphas: dict[str, Any] = dict.fromkeys(["alpha_0", "alpha_1", "alpha_2", "alpha_4"], ALPHA)
    return (
        melding.Submodel(
            "recapture",
            alphas | {"alpha_5": melding.Real(data.years - 1, lower=-LIMIT, upper=LIMIT)},
            recapture_density,
            gradient=recapture_gradient,
            data={"totals": recapture.totals(data.recaptures, powers), "powers": powers},
            prior_marginal=survival_prior,
        ),
        melding.Submodel(
            "counts",
            {"alpha_0": ALPHA, "alpha_2": ALPHA, "rho": RHO, "alpha_6": ALPHA},
            count_density,
            data=space | count_table.tabulate(data.counts, space),
            prior_marginal=[link_prior, survival_prior, fecundity_prior],
        ),
        melding.Submodel(
            "fecundity",
            {"rho": RHO},
            fecundity_density,
            data={"females": float(data.females.sum()), "chicks": float(data.chicks.sum())},
            prior_marginal=fecundity_prior,
        ),
    )


def straightened(count_model: melding.Submodel) -> melding.Submodel:
    """The count submodel for sampling alone, with growth as a parameter in place of alpha_6.

    The counts fix only the sum of the rates, which confines the original parameters to a thin
    curved sheet. This change of variables flattens it.
    """
    return melding.Submodel(
        "counts",
        {"alpha_0": ALPHA, "alpha_2": ALPHA, "rho": RHO, "excess": melding.Real()},
        _straightened_density,
        derived={"alpha_6": _immigration},
        data=count_model.data,
    )


def integrated(parts: Sequence[melding.Submodel]) -> melding.Submodel:
    """The joint model of the three submodels. It is sampled in one stage, with no pool."""
    return melding.Submodel(
        "ipm",
        {name: support for part in parts for name, support in part.parameters.items()},
        integrated_density,
        gradient=integrated_gradient,
        data={name: value for part in parts for name, value in part.data.items()},
    )


def population_paths(
    fit: melding.Fit,
    data: OwlData,
    variant: Variant,
    first_year_bound: int = FIRST_YEAR_BOUND,
    *,
    seed: int,
) -> tuple[Array, float]:
    """Draws of the number of females in each year, and a bound on the truncation error."""
    rng = np.random.default_rng(seed)
    rows = np.column_stack([fit.draws(name) for name in ("alpha_0", "alpha_2", "rho", "alpha_6")])
    rates = np.array([vital_rates(*row) for row in rows[:: max(1, len(rows) // PATHS)]])
    prior = counts.first_year_prior(data.counts[0], variant.first_year, first_year_bound)
    space = counts.state_space(data.counts, prior)
    paths = [counts.draw_path(s, a, **space, uniforms=rng.random(data.years)) for s, a in rates]
    return np.array(paths), counts.truncation_bound(rates[::20], data.counts, prior)

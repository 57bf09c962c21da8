"""The normal approximation says when it does not apply, and how uncertain it is."""

import warnings

import numpy as np
import pytest
from numba import njit
from scipy import stats
from small import POSITIVE, R, meld, near_half, rng, stored, warns

from melding import LogPool, Submodel

WIDE = Submodel("new", {"x": R}, lambda x: -((x - 3) ** 2) / 8)


@pytest.mark.parametrize(
    "draws",
    [
        rng().lognormal(size=16_000),
        rng().standard_t(2.5, 16_000),
        rng().choice([-2.0, 2.0], 16_000) + rng(1).normal(size=16_000) / 2,
    ],
)
def test_skewed_heavy_or_bimodal_draws(draws):
    with warns("not-normal", "'old'"):
        meld(stored(draws), WIDE, method="normal", draws=500)


def test_mild_skew_matters_only_when_the_meld_lies_far_out():
    old = stored(stats.zscore(rng().gamma(50, size=40_000)))
    assert abs(meld(old, near_half(), method="normal").draws("x").mean() - 0.25) < 0.05
    with warns("not-normal"):
        meld(old, Submodel("new", {"x": R}, lambda x: -((x - 9) ** 2) / 2), method="normal")


def test_a_prior_that_is_far_from_normal():
    old = stored(rng().normal(0.7, 0.3, 16_000), prior_marginal={"x": stats.laplace(0, 0.4)})
    with warns("not-normal", "prior of 'old'"):
        meld(old, WIDE, pool=LogPool(0, 1), method="normal", chains=1)


def test_the_ends_own_chains_are_checked():
    end = Submodel("old", {"x": R, "z": R}, lambda x, z: -x * x / 2 - 1e4 * (abs(z) - 1.5) ** 2)
    with warns("unconverged", "for z"):
        meld(end, near_half(), method="normal", chains=8, draws=500)
    with warns("few-effective"):
        meld(stored(rng().normal(size=60)), near_half(), method="normal")


@pytest.mark.parametrize("centre", [0.5, 6])
@pytest.mark.slow
def test_the_reported_error_counts_that_of_the_fitted_normal(centre):
    new, errors = (
        Submodel("new", {"x": R}, njit(lambda x, at: -((x - at) ** 2) / 2), data={"at": centre}),
        [],
    )
    for seed in range(40):
        with warnings.catch_warnings(action="ignore"):
            fit = meld(
                stored(rng(seed).normal(size=600)), new, method="normal", seed=seed, chains=2
            )
        summary = fit.summary()
        errors.append((summary["mean"]["x"] - centre / 2) / summary.mcse_mean["x"])
    score = np.sqrt(np.mean(np.square(errors)))
    # Far out, the stated error also allows for a tail that is not normal, as these draws' is.
    assert score < 1.3 and (score > 0.4 or centre == 6)


def test_an_ends_bounds_hold_and_a_meld_beyond_its_draws_is_named():
    end = Submodel("old", {"x": POSITIVE}, lambda x: -((x - 4.5) ** 2) / 2)
    with warns("not-normal", "beyond nearly every draw"):
        fit = meld(
            end, Submodel("new", {"x": R}, lambda x: -8 * (x + 1.5) ** 2), method="normal", chains=1
        )
    assert fit.draws("x").min() > 0
    with warns("not-normal", "beyond nearly every draw"):
        meld(
            stored(rng().standard_t(30, 4000)),
            Submodel("new", {"x": R}, lambda x: -((x - 12) ** 2) / 2),
            method="normal",
        )


def test_a_slight_skew_that_a_wider_meld_magnifies():
    old = stored(
        stats.skewnorm(1).rvs(16_000, random_state=rng()), prior_marginal={"x": stats.norm()}
    )
    new = Submodel("new", {"x": R}, lambda x: -(x**2) / 18, prior_marginal={"x": stats.norm(0, 3)})
    with warns("not-normal", "cannot be checked"):
        meld(old, new, pool=LogPool(0, 1), method="normal")

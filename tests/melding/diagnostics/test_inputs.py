"""Mistakes in what a user gave."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, special, stats
from small import POSITIVE, SHARE, R, has_mean, meld, near_half, rng, stored, warns

import melding
from melding import Chain, Integer, LinearPool, LogPool, MeldingError, Real, Submodel


def test_a_misspelt_datum_is_named():
    model = Submodel(
        "a", {"x": R}, lambda x, centre=0.0: -((x - centre) ** 2) / 2, data={"center": 5.0}
    )
    with warns("unused-data", "center"):
        meld(model, chains=1)


def test_one_dict_of_data_may_serve_several_submodels():
    data = {"y": np.zeros(1), "z": 0.5, "sd": 3.0}
    first = Submodel(
        "a",
        {"x": R},
        lambda x, y: -((x - y[0]) ** 2) / 2,
        data=data,
        prior_marginal={"x": lambda x, sd: -x * x / sd},
    )
    assert has_mean(
        meld(first, Submodel("b", {"x": R}, lambda x, z: -((x - z) ** 2) / 2, data=data)), 0.25
    )


def sampled(make, support=R, **parameters):
    def sampler(rng, draws, warmup):
        return {"x": make(rng.normal(size=draws))} | dict.fromkeys(
            parameters, np.full(draws, np.nan)
        )

    return Submodel("old", {"x": support} | parameters, sampler=sampler)


@pytest.mark.parametrize("support", [R, Integer()])
@pytest.mark.parametrize(
    "spoil", [lambda x: np.where(x > 0, np.nan, 0), lambda x: np.ma.masked_greater(x, 0).round()]
)
def test_a_samplers_link_must_be_finite(spoil, support):
    with pytest.raises(MeldingError, match="sampler of 'old' gave NaN or infinity"):
        meld(sampled(spoil, support), near_half())


def test_other_faults_in_a_samplers_draws():
    with warns("not-finite", "'other'"):
        assert has_mean(meld(sampled(lambda x: x, other=R), near_half()), 0.25)
    for support in (POSITIVE, Integer()):
        with warns("outside-support", "x="):
            meld(sampled(lambda x: x, support))
    with pytest.raises(MeldingError, match="must return a dict of draws; found ndarray"):
        meld(Submodel("a", {"x": R}, sampler=lambda rng, draws, warmup: np.zeros(draws)))


@pytest.mark.slow
def test_warnings_from_within_a_sampler_come_back_from_workers():
    def sampler(rng, draws, warmup):
        inner = replace(near_half(), data={"stray": 1})
        return {"x": meld(inner, seed=int(rng.integers(99)), chains=1, draws=draws).draws("x")}

    with warns("unused-data", "stray"):
        meld(Submodel("a", {"x": R}, sampler=sampler), workers=2, chains=2)


def meld_units(draws):
    units = draws.shape[1]
    new = Submodel("new", {"x": Real(units)}, lambda x: 0.0, unit_log_density=lambda x, unit: 0.0)
    return meld(stored(draws, units=units), new, chains=1, draws=500, warmup=0)


def test_units_must_look_independent():
    noise, common = rng().normal(size=(4000, 60)), rng(1).normal(size=(4000, 1))
    one_pair = np.column_stack([noise[:, :5], noise[:, 0] + noise[:, 5]])
    for draws in (
        noise[:, :5] + 3 * common,
        noise + 0.2 * common,
        noise[:, :5] * np.exp(common),
        one_pair,
        np.tile(common > 1.4, (1, 10)),
        np.eye(10)[rng().integers(10, size=4000)],
    ):
        with warns("dependent-units", "'old'"):
            meld_units(draws)
    slow = signal.lfilter([1], [1, -0.7], noise[:, :20], axis=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged")
        assert "dependent" not in meld_units(slow).attrs["warnings"]


def test_a_marginal_that_is_zero_at_its_own_submodels_draws():
    old = stored(rng().gamma(2, 1, 8000), prior_marginal={"x": stats.gamma(2, 1)})
    with warns("wrong-marginal", "'old'", "loc"):
        meld(old, near_half(), pool=LogPool(0.5, 1))


def kernel(x, a, b):
    return (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)


def betas(first, second):
    return (
        Submodel("a", {"x": SHARE}, lambda x: kernel(x, 5, 32), prior_marginal=first),
        Submodel("b", {"x": SHARE}, lambda x: kernel(x, 6, 24), prior_marginal=second),
    )


def test_a_linear_pool_needs_normalised_marginals():
    first, constant = {"x": stats.beta(2, 20)}, special.betaln(4, 16)
    for missing in (constant, 0.2):
        models = betas(first, lambda x, missing=missing: kernel(x, 4, 16) - constant + missing)
        with warns("unnormalised", "'b'"):
            meld(*models, pool=LinearPool(1, 1), chains=1)
    with warns("unnormalised"):
        melding.PooledPrior(Chain(*models), LinearPool(1, 1))
    grid = np.linspace(0, 1, 2001)[1:-1]
    weights = (stats.beta(2, 20).pdf(grid) + stats.beta(4, 16).pdf(grid)) * np.exp(
        kernel(grid, 6, 21)
    )
    fit = meld(*betas(first, lambda x: kernel(x, 4, 16) - constant), pool=LinearPool(1, 1))
    assert has_mean(fit, np.average(grid, weights=weights))


@pytest.mark.parametrize(
    ("support", "prior"),
    [
        (Integer(lower=0), stats.poisson(300)),
        (R, stats.cauchy(50, 0.01)),
        (Real(3, lower=0), stats.gamma(0.5)),
    ],
)
@pytest.mark.slow
def test_normalised_marginals_of_every_kind_pass(support, prior):
    method = getattr(prior, "logpdf", None) or prior.logpmf

    def chain(constant):
        ours = Submodel("b", {"x": support}, prior_marginal=lambda x: np.sum(method(x)) + constant)
        return Chain(Submodel("a", {"x": support}, prior_marginal={"x": prior}), ours)

    melding.PooledPrior(chain(0), LinearPool(1, 1))
    with warns("unnormalised"):
        melding.PooledPrior(chain(0.5), LinearPool(1, 1))


def test_a_scipy_marginal_that_reaches_past_its_bounds_is_not_normalised():
    def part(name, prior):
        return Submodel(
            name, {"x": Real(lower=0)}, lambda x: prior.logpdf(x), prior_marginal={"x": prior}
        )

    with warns("unnormalised", "'a' integrates to 0.", "truncate"):
        meld(
            part("a", stats.norm(0, 3)),
            part("b", stats.gamma(2)),
            pool=LinearPool(1, 1),
            chains=1,
            draws=200,
            warmup=100,
        )


def test_whole_numbers_from_a_table_reach_a_marginal_as_integers():
    table, counts = stats.poisson(4).logpmf(np.arange(99)), rng().poisson(4, 16_000).astype(float)
    old = stored(counts, prior_marginal=lambda x: table[x])

    def new(constant):
        def prior(x):
            return x * np.log(5) - math.lgamma(x + 1) - constant

        return Submodel("new", {"x": Integer(lower=0)}, prior, prior_marginal=prior)

    assert has_mean(meld(old, new(5), pool=LinearPool(1, 1)), 4.5)
    old = stored(counts, prior_marginal=lambda x: x * np.log(4) - math.lgamma(x + 1) - 4)
    with warns("unnormalised"):
        meld(old, new(0), pool=LinearPool(1, 1), chains=1)


@pytest.mark.parametrize("digits", [0, 1])
def test_draws_that_were_rounded_more_coarsely_than_the_meld_are_warned_of(digits):
    step = 10.0**-digits
    draws = stored(rng().normal(0, 10 * step, 8000).round(digits))

    def new(sd):
        return Submodel("new", {"x": R}, lambda x: -(((x / step - 5.3) / sd) ** 2) / 2)

    with warns("precision", f"steps of {step:g}"):
        meld(draws, new(0.3))
    assert has_mean(meld(draws, new(1)), 5.3 * step * 100 / 101)

from dataclasses import replace

import exact
import numpy as np
import pytest
from exact import POOLS, A, B, agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from melding import Chain, LinearPool, LogPool, MeldingError, PooledPrior, Real, Submodel

CHAIN = Chain(*exact.submodels())
weights = st.floats(0.05, 3)


@pytest.mark.parametrize("name", POOLS)
def test_density_and_draws_match_the_formula(name):
    pool, density = POOLS[name]
    prior = PooledPrior(CHAIN, pool)
    assert np.ptp(prior.log_density(a=A, b=B) - np.log(density)) < 1e-9
    draws = {k: v.reshape(20, -1) for k, v in prior.sample(20_000, seed=1).items()}
    found = exact.moments(draws["a"], draws["b"])
    assert agrees(found, exact.expectations(density, exact.moments(A, B)))
    assert not agrees(found, exact.expectations(density**1.3, exact.moments(A, B)))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(weights, st.one_of(st.just(0.0), weights), weights)
def test_gaussian_closed_form_is_the_log_pool(first, second, third):
    prior = PooledPrior(CHAIN, LogPool(first, second, third))
    normal = prior.as_normal()
    a, b = A[::40, ::40], B[::40, ::40]
    closed = stats.multivariate_normal([normal.mean["a"], normal.mean["b"]], normal.covariance)
    assert np.ptp(prior.log_density(a=a, b=b) - closed.logpdf(np.dstack([a, b]))) < 1e-8


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(weights, min_size=4, max_size=4), weights)
def test_linear_pool_is_normalised_and_ignores_the_scale_of_a_pair(four, scale):
    a, b = np.meshgrid(*[np.linspace(-10, 10, 81)] * 2)
    density = PooledPrior(CHAIN, LinearPool(*four)).log_density(a=a, b=b)
    scaled = LinearPool(scale * four[0], scale * four[1], *four[2:])
    assert np.exp(density).sum() / 16 == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(PooledPrior(CHAIN, scaled).log_density(a=a, b=b), density)


def test_draws_from_marginals_that_are_only_functions():
    left, middle, right = exact.submodels()
    left = replace(left, prior_marginal=lambda phi: -(((phi + 0.8) / 1.3) ** 2) / 2)
    pool, density = POOLS["log"]
    draws = PooledPrior(Chain(left, middle, right), pool).sample(6000, seed=1)
    found = exact.moments(*(draws[name].reshape(20, -1) for name in "ab"))
    assert agrees(found, exact.expectations(density, exact.moments(A, B)))


@pytest.mark.parametrize("pool", [LogPool(0.5, 0.5), LogPool(1, 0), LogPool(0, 1)])
@pytest.mark.slow
def test_a_distribution_is_cut_off_at_its_submodels_bounds(pool):
    halves = (
        Submodel(f"sd {sd}", {"x": Real(lower=0)}, prior_marginal={"x": stats.norm(0, sd)})
        for sd in (1, 2)
    )
    prior = PooledPrior(Chain(*halves), pool)
    sd = (pool.weights[0] + pool.weights[1] / 4) ** -0.5
    found = {"x": prior.sample(4000, seed=1)["x"].reshape(20, -1)}
    assert agrees(found, {"x": stats.halfnorm(0, sd).mean()}) and not agrees(found, {"x": 0})
    assert prior.log_density(x=-1.0) == -np.inf
    with pytest.raises(MeldingError, match="no normal closed form"):
        prior.as_normal()

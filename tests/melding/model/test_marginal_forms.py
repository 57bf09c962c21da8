"""Scipy's multivariate distributions as prior marginals."""

import numpy as np
import pytest
from scipy import stats
from small import has_mean, meld, near_half, rng, stored

import melding
from melding import Chain, LogPool, MeldingError, Real, Submodel


@pytest.mark.parametrize("decimals", [15, 4])
def test_dirichlet(decimals):
    prior = {"x": stats.dirichlet([2, 1, 1])}
    old = stored(rng().dirichlet([3, 4, 5], 4000).round(decimals), prior_marginal=prior)
    new = Submodel("new", {"x": Real(3, lower=0, upper=1)}, lambda x: np.log(x) @ [4, 1, 2])
    assert has_mean(meld(old, new, pool=LogPool(0, 1)), np.array([6, 5, 7]) / 18)


@pytest.mark.parametrize(
    "prior",
    [
        stats.wishart(5, np.eye(2)),
        stats.multivariate_normal([0, 1]),
        stats.multivariate_t([0, 1], df=4),
        stats.multinomial(5, [0.2, 0.3, 0.5]),
        stats.dirichlet([2, 3, 4]),
    ],
)
@pytest.mark.parametrize("count", [1, 2, 3])  # As many draws as elements would hide a wrong axis.
def test_each_draw_gets_its_own_density(prior, count):
    draws = prior.rvs(size=3, random_state=1)[:count]
    models = (
        Submodel(name, {"x": Real(draws.shape[1:])}, prior_marginal={"x": prior}) for name in "ab"
    )
    found = melding.PooledPrior(Chain(*models), LogPool(1, 0)).log_density(x=draws)
    np.testing.assert_allclose(
        found, [(getattr(prior, "logpdf", None) or prior.logpmf)(x) for x in draws]
    )


def test_a_distribution_with_more_elements_than_its_link():
    old = stored(rng().normal(size=4000), prior_marginal={"x": stats.norm([0, 1])})
    with pytest.raises(MeldingError, match=r"marginal of 'old' .*as many elements as the link"):
        meld(old, near_half(), pool=LogPool(0, 1))

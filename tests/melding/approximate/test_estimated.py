"""Prior marginals estimated from draws."""

import numpy as np
import pytest
from exact import sample
from scipy import integrate, special, stats
from small import POSITIVE, SHARE, R, meld, rng, stored, warns

import melding
from melding import Chain, EstimatedMarginal, LogPool, Real, Submodel
from melding.approximate.estimated import SmoothEstimate


@pytest.mark.parametrize(
    ("source", "support"),
    [
        (stats.gamma(2), Real(lower=0)),
        (stats.beta(0.7, 2, loc=1, scale=2), Real(lower=1, upper=3)),
        (stats.norm(), Real()),
    ],
)
def test_estimated_marginal_keeps_its_mass_inside_the_support(source, support):
    draws = source.rvs(20_000, random_state=1)
    (density,) = SmoothEstimate({"a": draws}, {"a": Real()}).within({"a": support}).over(["a"])
    mass = integrate.quad(lambda a: np.exp(density({"a": a})), *source.support(), limit=200)[0]
    assert mass == pytest.approx(1, abs=1e-4)
    inner = source.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    np.testing.assert_allclose([density({"a": a}) for a in inner], source.logpdf(inner), atol=0.12)
    assert support.lower == -np.inf or density({"a": support.lower - 0.1}) == -np.inf


def estimated_chain(count):
    prior = EstimatedMarginal({"a": stats.gamma(3).rvs(3000, random_state=2)}, {"a": Real(lower=0)})
    positive = {"a": Real(lower=0)}
    return Chain(
        Submodel("rate", positive, lambda a: (2 + count) * np.log(a) - 2 * a, prior_marginal=prior),
        Submodel("other", positive, lambda a: count * np.log(a) - a / 2),
    )


def test_meld_with_an_estimated_marginal_is_close_to_the_exact_one():
    fit = sample(estimated_chain(2), LogPool(0.2, 1), chains=4)
    truth = stats.gamma(1 + 0.4 + 4, scale=1 / 1.7)
    assert abs(fit.draws("a").mean() - truth.mean()) < 0.1 * truth.std()
    assert abs(stats.gamma(7, scale=1 / 2.5).mean() - truth.mean()) > 0.2 * truth.std()


def test_meld_beyond_the_prior_draws_warns():
    with pytest.warns(melding.MeldingWarning) as caught:
        sample(estimated_chain(25), LogPool(0.9, 1), chains=2, draws=500)
    assert any("beyond nearly every draw" in str(warning.message) for warning in caught)


def replaced_prior(prior_draws, prior, likelihood, support=R):
    """A submodel's prior is divided out by its estimate, and N(0, 5^2) is put in its place."""
    estimate = EstimatedMarginal({"x": prior_draws})
    old = Submodel(
        "old", {"x": support}, lambda x: prior(x) + likelihood(x), prior_marginal=estimate
    )
    return meld(
        old, Submodel("new", {"x": support}, lambda x: -np.sum(x**2) / 50), pool=LogPool(0, 1)
    )


@pytest.mark.parametrize(
    ("source", "prior", "support", "likelihood"),
    [
        (stats.cauchy(), lambda x: -np.log1p(x**2), R, lambda x: -((x - 2) ** 2) / 2),
        (
            stats.lognorm(1.5),
            lambda x: -np.log(x) - np.log(x) ** 2 / 4.5,
            POSITIVE,
            lambda x: 2 * np.log(x) - 2 * x,
        ),
        (
            stats.beta(0.5, 0.5),
            lambda x: -np.log(x * (1 - x)) / 2,
            SHARE,
            lambda x: 9 * np.log1p(-x),
        ),
    ],
)
@pytest.mark.slow
def test_heavy_tails_and_bounds_that_only_the_chain_declares(source, prior, support, likelihood):
    fit = replaced_prior(source.rvs(4000, random_state=1), prior, likelihood, support)
    grid = np.linspace(max(support.lower, -9), min(support.upper, 15), 9001)[1:-1]
    weights = special.softmax(likelihood(grid) - grid**2 / 50)
    undivided = special.softmax(likelihood(grid) - grid**2 / 50 + prior(grid)) @ grid
    limit = 0.1 * fit.draws("x").std()
    assert abs(fit.draws("x").mean() - weights @ grid) < limit < abs(undivided - weights @ grid) / 2


@pytest.mark.parametrize(
    ("prior_draws", "words"),
    [
        (rng().normal(size=(2000, 15)), "15 elements"),
        (np.maximum(rng().normal(size=2000), 0), "held-out"),
    ],
)
def test_what_an_estimate_cannot_do(prior_draws, words):
    old = stored(prior_draws, prior_marginal=EstimatedMarginal({"x": prior_draws}))
    new = Submodel("new", {"x": Real(prior_draws.shape[1:])}, lambda x: 0.0)
    with warns("estimated-marginal", words):
        meld(old, new, pool=LogPool(0.99, 1), chains=1, draws=1000)


def test_an_estimate_too_noisy_for_the_meld():
    prior = EstimatedMarginal({"x": rng().normal(size=(100, 2)) + rng(1).choice([-2, 2], (100, 2))})
    old = stored(rng(2).normal(1.5, 0.7, (4000, 2)), prior_marginal=prior)
    with warns("estimated-marginal"):
        meld(old, Submodel("new", {"x": Real(2)}, lambda x: 0.0), pool=LogPool(0, 1), chains=1)


def test_a_funnel_whose_estimate_is_divided_out():
    funnel = rng().normal(size=(2000, 5)) * np.exp(1.5 * rng(1).normal(size=(2000, 1)))
    old = stored(rng(2).normal(0, 0.5, (4000, 5)), prior_marginal=EstimatedMarginal({"x": funnel}))
    with warns("estimated-marginal"):
        meld(old, Submodel("new", {"x": Real(5)}, lambda x: -x @ x), pool=LogPool(0, 1), chains=1)

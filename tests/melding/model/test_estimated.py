"""Prior marginals estimated from draws."""

import numpy as np
import pytest
from exact import sample
from scipy import integrate, stats

import melding
from melding import Chain, EstimatedMarginal, LogPool, Real, Submodel
from melding.model.estimated import KernelEstimate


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
    (density,) = KernelEstimate.of(EstimatedMarginal({"a": draws}), {"a": support}).over(["a"])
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
    assert any("beyond the prior draws" in str(warning.message) for warning in caught)

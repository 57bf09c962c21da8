"""Long chains, conflict and calibration."""

import warnings

import numpy as np
import pytest
from exact import agrees, sample
from numba import njit
from scipy import stats

import melding
from melding import Chain, Draws, LogPool, MeldingWarning, Real, Submodel
from melding.approximate.sides import Junction
from melding.core.plan import plan
from melding.model.chain import BoundChain
from melding_paper.studies.long_chain import gaussian


def statistics_and_answers(problem, fit):
    """Means, variances, and the correlation of each link with the next, in standard units."""
    mean, covariance = problem.exact()
    sd = np.sqrt(np.diag(covariance))
    z = (problem.elements(fit) - mean) / sd
    correlation = covariance / np.outer(sd, sd)
    found = {"mean": z, "variance": z**2, "correlation": z[..., :-2] * z[..., 2:]}
    answers = {"mean": 0 * sd, "variance": 1 + 0 * sd, "correlation": np.diag(correlation, 2)}
    return found, answers


@pytest.mark.parametrize(
    ("length", "method"),
    [(4, "parallel"), (5, "sequential")]
    + [pytest.param(n, "parallel", marks=pytest.mark.slow) for n in (2, 3, 5, 11, 51)]
    + [pytest.param(5, "tempered", marks=pytest.mark.slow)],
)
def test_gaussian_chains_match_their_exact_moments(length, method):
    problem = gaussian.simulate(length)
    with warnings.catch_warnings(action="ignore", category=MeldingWarning):
        size = {"draws": 500 if method == "tempered" else 3000, "chains": 16 if length > 11 else 32}
        fit = sample(problem.chain(), problem.pool(), method=method, **size)
    assert agrees(*statistics_and_answers(problem, fit))
    wrong = gaussian.GaussianChain(problem.parts, np.ones(length))
    assert not agrees(*statistics_and_answers(wrong, fit))


def test_odd_submodels_go_first_and_the_tree_is_balanced():
    problem = gaussian.simulate(51)
    root = plan(BoundChain(problem.chain()), problem.pool(), "parallel", "subposterior", Junction)
    assert {node.position for node in root.walk() if not node.sides} == set(range(0, 51, 2))
    assert root.height == 5


@pytest.mark.slow
def test_under_conflict_the_plain_merge_warns_and_the_tempered_one_is_right():
    problem = gaussian.conflicting(8)
    with pytest.warns(MeldingWarning) as caught:
        plain = sample(problem.chain(), problem.pool(), chains=4, draws=4000, rescue=False)
    assert any("depleted" in str(w.message) and "joint" in str(w.message) for w in caught)
    assert plain.merge_summary().pareto_k.min() > 0.7
    assert np.abs(problem.errors(plain)).max() > 1

    with warnings.catch_warnings(action="error"):
        fit = sample(problem.chain(), problem.pool(), method="tempered", chains=4, draws=4000)
    assert np.abs(problem.errors(fit)).max() < 0.1
    spread = problem.elements(fit).std(axis=(0, 1)) / np.sqrt(np.diag(problem.exact()[1]))
    assert np.abs(spread - 1).max() < 0.1


@pytest.mark.slow
def test_tempering_warns_where_only_draws_exist():
    problem = gaussian.conflicting(8)
    left, middle, right = problem.chain().submodels
    stored = Draws("1", sample(left, chains=4), prior_marginal=melding.Normal({"phi_1": [0.0]}, 16))
    with pytest.warns(MeldingWarning) as caught:
        sample(Chain(stored, middle, right), problem.pool(), method="tempered", chains=4)
    assert any("Only draws of '1' exist" in str(warning.message) for warning in caught)


@njit
def rate_density(a, count):
    return (2 + count) * np.log(a) - 2 * a


@njit
def chance_density(b, successes):
    return (1 + successes) * np.log(b) + (1 + 4 - successes) * np.log1p(-b)


@njit
def product_density(a, b, c, count, power):
    priors = 2 * np.log(a) - a + np.log(b) + np.log1p(-b) + 3 * np.log(c) - c
    return priors + power * (count * np.log(a * b * c) - a * b * c)


def calibration_p_value(pool, power, repeats=300):
    """Ranks of the simulated truth, and of its likelihood, among thinned posterior draws."""
    rng = np.random.default_rng(5)
    positive, share = Real(lower=0), Real(lower=0, upper=1)
    priors = {"a": stats.gamma(3), "b": stats.beta(2, 2)}

    ranks = []
    for seed in range(repeats):
        a, b, c = rng.gamma(3), rng.beta(2, 2), rng.gamma(4)
        count = rng.poisson(a * b * c)
        chain = Chain(
            Submodel(
                "rate",
                {"a": positive},
                rate_density,
                data={"count": rng.poisson(a)},
                prior_marginal=priors,
            ),
            Submodel(
                "product",
                {"a": positive, "b": share, "c": positive},
                product_density,
                data={"count": count, "power": power},
                prior_marginal=product_marginal,
            ),
            Submodel(
                "chance",
                {"b": share},
                chance_density,
                data={"successes": rng.binomial(4, b)},
                prior_marginal=priors,
            ),
        )
        with warnings.catch_warnings(action="ignore"):
            fit = sample(chain, pool, seed=seed, chains=1, draws=950, thin=1, warmup=200)
        draws = [fit.draws(name)[::50] for name in "abc"]
        truths = [a, b, c, stats.poisson.logpmf(count, a * b * c)]
        draws.append(stats.poisson.logpmf(count, np.prod(draws, axis=0)))
        ranks.append([np.sum(d < truth) for d, truth in zip(draws, truths, strict=True)])
    bins = [np.bincount(column // 4, minlength=5) for column in np.array(ranks).T]
    return min(stats.chisquare(counts).pvalue for counts in bins) * len(bins)


@njit
def product_marginal(a, b):
    return 2 * np.log(a) - a + np.log(b) + np.log1p(-b)


@pytest.mark.slow
def test_simulation_based_calibration():
    # Neighbours share their priors, so these weights give back the simulating model.
    pool = LogPool(0.3, 0.7, 0.3)
    assert calibration_p_value(pool, power=1.0) > 0.001
    # Squaring the likelihood ratio in the merge's acceptance must be caught.
    assert calibration_p_value(pool, power=2.0) < 0.001

"""The owl likelihoods against the equations written out, and the study against the paper."""

from dataclasses import replace

import numpy as np
import pytest
from exact import agrees, sample
from scipy import optimize, stats
from scipy.special import expit

import melding
from melding_paper.common import published
from melding_paper.common.settings import Settings
from melding_paper.studies import owls
from melding_paper.studies.owls import count_table, counts, models, recapture
from melding_paper.studies.owls.simulate import TRUTH, simulate

DATA = simulate()
SURVIVAL_OVER = {
    "published": lambda k, j, a: (j if k == 1 else j * a, a),
    "text": lambda k, j, a: (j**k, a**k),
    "corrected": lambda k, j, a: (j * a ** (k - 1), a**k),
}


def multinomial_log_likelihood(variant, x):
    total, occasions = 0.0, DATA.years - 1
    for sex, age, t in np.ndindex(2, 2, occasions):
        rates, seen = expit(x[0] + sex * x[1] + np.array([0, x[2]])), expit(x[4:] + sex * x[3])
        cells = [
            SURVIVAL_OVER[variant](u - t + 1, *rates)[age] * seen[u] * np.prod(1 - seen[t:u])
            for u in range(t, occasions)
        ]
        total += DATA.recaptures[sex, age, t, t:] @ np.log([*cells, 1 - sum(cells)])
    return total


@pytest.mark.parametrize("variant", owls.VARIANTS)
def test_recapture_likelihood_and_gradient(variant):
    x = np.random.default_rng(1).normal(size=DATA.years + 3)
    powers = owls.VARIANTS[variant].survival_powers()
    data = recapture.totals(DATA.recaptures, powers), powers

    def ours(x):
        return recapture.log_likelihood(*x[:4], x[4:], *data)

    assert ours(x) == pytest.approx(multinomial_log_likelihood(variant, x), abs=1e-8)
    found = recapture.gradient(*x[:4], x[4:], *data)
    np.testing.assert_allclose(found, optimize.approx_fprime(x, ours, 1e-7), atol=1e-4)


def untruncated(survival, arrivals, observed, prior, size):
    """The log likelihood and each year's smoothed mean, with full matrices from scipy."""
    n = np.arange(size)
    pieces = stats.binom.pmf(n, n[:, None], survival), stats.poisson.pmf(n, n[:, None] * arrivals)
    step = np.array([np.convolve(a, b)[:size] for a, b in zip(*pieces, strict=True)])
    seen = stats.poisson.pmf(observed[:, None], n)
    forward, backward = [np.pad(prior, (0, size))[:size] * seen[0]], [np.ones(size)]
    for t in range(1, len(observed)):
        forward.append(forward[-1] @ step * seen[t])
        backward.insert(0, step @ (seen[-t] * backward[0]))
    return np.log(forward[-1].sum()), (np.array(forward) * backward) @ n / forward[-1].sum()


@pytest.mark.parametrize(
    ("observed", "bound", "size"),
    [
        (DATA.counts, 50, 200),
        (np.array([2, 0, 0, 1]), 50, 60),
        (np.array([310, 340, 295, 360]), 300, 800),
    ],
)
def test_forward_recursion_truncation_bound_and_backward_sampling(observed, bound, size):
    prior = counts.first_year_prior(observed[0], (2, 0), bound)
    space, rng = counts.state_space(observed, prior), np.random.default_rng(1)
    exact, means = untruncated(0.6, 0.42, observed, prior, size)
    error = abs(counts.log_likelihood(0.6, 0.42, **space) - exact)
    assert error - 1e-11 <= counts.truncation_bound(np.array([[0.6, 0.42]]), observed, prior) < 1e-6
    paths = [
        counts.draw_path(0.6, 0.42, **space, uniforms=rng.random(len(observed)))
        for _ in range(1000)
    ]
    assert agrees({"path": np.reshape(paths, (20, 50, -1))}, {"path": means})


def test_first_year_priors():
    three, two = (
        counts.first_year_prior(5, owls.VARIANTS[v].first_year, 50) for v in ("published", "text")
    )
    assert three[:4] == pytest.approx([0, 0, 0, 50.0**-3]) and len(three) == 151
    assert two[:2] == pytest.approx([51.0**-2, 2 * 51.0**-2]) and len(two) == 101
    with pytest.raises(melding.MeldingError, match=r"first count is 300.*--first-year-bound"):
        counts.first_year_prior(300, (2, 0), 50)


def test_the_table_matches_the_recursion_wherever_it_answers():
    space = counts.state_space(DATA.counts, counts.first_year_prior(14, (2, 0), 50))
    table = count_table.tabulate(DATA.counts, space)
    rates = np.random.default_rng(1).uniform(0.001, [1, 1.5], (3000, 2))
    errors = np.array(
        [count_table.look_up(*r, **table) - counts.log_likelihood(*r, **space) for r in rates]
    )
    assert np.isfinite(errors).mean() > 0.2
    assert np.nanmax(np.abs(errors)) < 2 * count_table.ACCURACY


@pytest.mark.slow
def test_counts_alone_match_importance_sampling_from_the_prior():
    data = replace(DATA, counts=DATA.counts[:8])
    prior = counts.first_year_prior(data.counts[0], (2, 0), 50)
    space, rng = counts.state_space(data.counts, prior), np.random.default_rng(1)
    a0, a2, a6 = stats.truncnorm(-5, 5, scale=2).rvs((3, 200_000), random_state=rng)
    rho = rng.uniform(0, 10, len(a0))
    rates = np.column_stack([expit(a0 + a2), rho / 2 * expit(a0) + np.exp(a6)])
    logs = np.array(
        [counts.log_likelihood(*r, **space) if r.sum() < 2.5 else -np.inf for r in rates]
    )
    weights = np.exp(logs - logs.max())
    model = models.straightened(owls.submodels(data, owls.VARIANTS["corrected"])[1])
    summary = sample(model, chains=4, draws=10_000, warmup=1000).summary()
    for name, values in {"alpha_0": a0, "alpha_2": a2, "alpha_6": a6, "rho": rho}.items():
        error = np.hypot(
            summary.mcse_mean[name], summary.sd[name] * np.linalg.norm(weights) / weights.sum()
        )
        assert abs(summary["mean"][name] - np.average(values, weights=weights)) < 4 * error


def differences(first, second):
    """Chain by chain, the gaps between two fits' means and variances."""
    found = {}
    for name in first["posterior"].data_vars:
        a, b = (fit["posterior"][name].values for fit in (first, second))
        for power in (1, 2):
            moments = [((draws - b.mean()) ** power).mean(1, keepdims=True) for draws in (a, b)]
            found[name, power] = moments[0] - moments[1]
    return found, dict.fromkeys(found, 0.0)


@pytest.mark.parametrize("variant", ["published", "text", "corrected"])
@pytest.mark.slow
def test_the_log_pool_is_the_joint_model(variant):
    # Where the real data are named, use them. Otherwise these are simulated.
    parts = owls.submodels(owls.load(Settings()), owls.VARIANTS[variant])
    keep = ["alpha_0", "alpha_2", "rho", "alpha_6", "alpha_1"]
    joint = sample(owls.integrated(parts), draws=3000, keep=keep)
    chain = melding.Chain(parts[0], replace(parts[1], thin=3), parts[2])
    # The sequential sampler meets the fecundity data last, and so wastes most of its draws.
    for method, draws in (("parallel", 3000), ("sequential", 30_000)):
        meld = sample(chain, melding.LogPool(0.5, 0.5, 0.5), method=method, draws=draws, keep=keep)
        assert agrees(*differences(meld, joint))
    wrong = sample(chain, melding.ProductOfExperts(), draws=3000, keep=keep)
    assert not agrees(*differences(wrong, joint))


@pytest.mark.slow
def test_a_large_short_population_recovers_its_simulated_rates():
    data = simulate(years=8, size=200)
    parts = owls.submodels(data, owls.VARIANTS["corrected"], first_year_bound=200)
    fit = sample(melding.Chain(*parts), melding.LogPool(0.5, 0.5, 0.5), chains=4, thin=2)
    summary = fit.summary(list(TRUTH))
    assert np.all(np.abs(summary["mean"] - list(TRUTH.values())) < 3.5 * summary.sd)
    assert summary.sd["alpha_2"] < 0.3


@pytest.mark.slow
def test_all_168_published_values_are_reproduced(real_owls):
    run = owls.run(Settings(seed=7), "published")
    compared = published.compare(published.table("owls"), run.summary())
    assert len(compared) == 168 and compared.within.all()
    assert run.summary().r_hat.max() < 1.01
    other = owls.run(Settings(quick=True), "corrected", only=["ipm"])
    assert not published.compare(published.table("owls"), other.summary()).within.all()

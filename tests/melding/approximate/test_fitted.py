"""A fitted density, between two sets of draws and in place of draws that ran out."""

import exact
import numpy as np
import pytest
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from numba import njit
from scipy import stats
from small import R, has_mean, meld, rng, stored, warns

import melding
from melding import Chain, Draws, Real, Submodel
from melding_paper.studies.long_chain import gaussian


@pytest.fixture(scope="module")
def only_draws():
    models = exact.submodels()
    fits = [sample(model, draws=2000, thin=4) for model in models]
    priors = [{"a": exact.LEFT_PRIOR}, models[1].prior_marginal, {"b": exact.RIGHT_PRIOR}]
    return Chain(
        *(Draws(m.name, f, prior_marginal=p) for m, f, p in zip(models, fits, priors, strict=True))
    )


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("pool", ["log", "poe", "linear", "complete"])
@pytest.mark.slow
def test_three_sets_of_draws_match_quadrature_and_a_wrong_pool_does_not(only_draws, pool):
    fit = sample(only_draws, POOLS[pool][0])
    assert len(fit.attrs["approximate"].splitlines()) == 2
    assert agrees(melded_statistics(fit), melded_answers(POOLS[pool][1]))
    assert not agrees(
        melded_statistics(fit), melded_answers(POOLS["log" if pool == "poe" else "poe"][1])
    )


def mixed(count, seed):
    return (
        rng(seed).choice([0.0, 4.0], count, p=[0.7, 0.3]) + rng(seed + 9).normal(0, 1.5, count) / 2
    )


@pytest.mark.parametrize(
    ("draws", "density", "other"),
    [
        (stats.gamma(2).rvs(8000, random_state=1), stats.gamma(2).pdf, stats.gamma(3, scale=0.4)),
        (stats.t(3).rvs(8000, random_state=1), stats.t(3).pdf, stats.norm(2, 1)),
        (rng().uniform(-3, 3, 8000), stats.uniform(-3, 6).pdf, stats.norm(2.7, 0.5)),
        (
            mixed(8000, 1),
            lambda x: 0.7 * stats.norm(0, 0.75).pdf(x) + 0.3 * stats.norm(4, 0.75).pdf(x),
            stats.norm(2.5, 1.2),
        ),
    ],
)
@pytest.mark.slow
def test_skew_heavy_tails_edges_and_modes(draws, density, other):
    grid = np.linspace(-12, 20, 6401)
    weights = density(grid) * other.pdf(grid)
    fit = meld(stored(draws), Draws("other", {"x": other.rvs(8000, random_state=2)}))
    assert has_mean(fit, np.average(grid, weights=weights)) and not has_mean(fit, other.mean())
    assert "draws of x from 'old'" in fit.attrs["approximate"]


@pytest.mark.slow
def test_discrete_and_mixed_links():
    def draws(chance, seed):
        k = (rng(seed).random(8000) < chance).astype(float)
        return {"k": k, "x": rng(seed + 5).normal(k * seed, 1)}

    fit = meld(Draws("a", {"k": draws(0.3, 1)["k"]}), Draws("b", {"k": draws(0.8, 2)["k"]}))
    assert has_mean(fit, 0.24 / 0.38, "k")
    fit = meld(Draws("a", draws(0.3, 1)), Draws("b", draws(0.8, 3)))
    share = 0.24 / np.e / (0.24 / np.e + 0.14)  # Given k = 1, the two normals are 2 sds apart.
    assert has_mean(fit, share, "k") and has_mean(fit, 2 * share)


def test_draws_that_no_smooth_density_fits():
    atom = np.maximum(rng().normal(size=8000), 0)
    with warns("poor-fit", "held-out", "'old'"):
        meld(stored(atom), Draws("other", {"x": rng(1).normal(0.1, 0.3, 8000)}))


@njit
def narrow(x, centre, sd):
    return -np.sum(((x - centre) / sd) ** 2) / 2


def test_draws_that_run_out_are_rescued_and_the_rest_is_carried():
    x = rng().gamma(3, size=(8000, 2))
    old = Draws(
        "old", {"x": x, "u": rng(1).normal(x[:, 0] - x[:, 1]), "v": rng(2).gamma(9, x[:, 0] / 9)}
    )
    new = Submodel("new", {"x": Real(2)}, narrow, data={"centre": np.array([4.0, 2]), "sd": 0.01})
    fit = meld(old, new)
    assert list(fit.merge_summary().move) == ["fitted"] and "ran out" in fit.attrs["approximate"]
    assert has_mean(fit, [4, 2]) and np.allclose(fit.draws("x").std(axis=0), 0.01, rtol=0.05)
    assert abs(fit.draws("u").mean() - 2) < 0.15 and abs(fit.draws("v").mean() - 4) < 0.2
    assert fit.draws("v").min() > 0 and abs(fit.draws("u").std() - 1) < 0.1
    with warns("depleted"):
        assert not meld(old, new, rescue=False).attrs["approximate"]


@pytest.mark.slow
def test_what_cannot_be_carried_is_named():
    x = rng().normal(size=(8000, 12))
    old = Draws("old", {"x": x, "total": x.sum(axis=1), "squares": np.square(x).sum(axis=1)})
    new = Submodel("new", {"x": Real(12)}, narrow, data={"centre": np.zeros(12), "sd": 0.2})
    with warns("carried", "squares from 'old'"):
        fit = meld(old, new)
    np.testing.assert_allclose(fit.draws("total"), fit.draws("x").sum(axis=1), atol=1e-9)


def test_a_rescue_beyond_every_draw_is_used_but_not_trusted():
    with warns("depleted", "beyond nearly every draw", "Only draws of 'old'"):
        fit = meld(
            stored(rng().normal(size=16_000)),
            Submodel("new", {"x": R}, lambda x: -((x - 10) ** 2) / 2),
        )
    assert has_mean(fit, 5) and "unseen-tail" not in fit.attrs["warnings"]


def test_a_fit_that_fails_its_check_does_not_replace_the_draws():
    new = Submodel("new", {"x": R}, lambda x: -((x - 1) ** 2) * 2e5)
    with warns("depleted", "it used"):
        fit = meld(stored(np.maximum(rng().normal(size=8000), 0)), new)
    assert not fit.attrs["approximate"]


def test_a_rescue_inside_a_long_chain():
    def end(name, link):
        return Draws(name, {link: rng(len(link)).normal(size=16_000)})

    pair = rng(7).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 16_000)
    fit = meld(
        end("first", "a"),
        Submodel("second", {"a": R, "b": R}, lambda a, b: -((b - 1) ** 2) * 5e5 - (a - b) ** 2 / 2),
        Draws("third", {"b": pair[:, 0], "c": pair[:, 1]}),
        Submodel("fourth", {"c": R, "dd": R}, lambda c, dd: -((c - dd) ** 2) / 2),
        end("fifth", "dd"),
    )
    c = 0.6 / 0.64 / (1 / 0.64 + 1 / 2)
    assert "b from 'third'" in fit.attrs["approximate"]
    assert has_mean(fit, 0.5, "a") and abs(fit.draws("c").mean() - c) < 0.08
    assert abs(fit.draws("dd").mean() - c / 2) < 0.08


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.slow
def test_the_normal_approximation_at_any_length():
    problem = gaussian.simulate(7)
    fit = sample(problem.chain(), problem.pool(), method="normal", chains=4)
    assert set(fit.merge_summary().move) == {"normal"} and np.abs(problem.errors(fit)).max() < 0.12
    wrong = gaussian.GaussianChain(problem.parts, np.ones(7))
    assert np.abs(wrong.errors(fit)).max() > 0.12


@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
@pytest.mark.parametrize("sd", [0.5, 0.1])
def test_a_carried_indicator_and_kink_follow_a_narrow_meld(sd):
    x = rng().normal(0, 2, 16_000)
    old = Draws("old", {"x": x, "over": 1 * (x > 3), "excess": np.maximum(x - 3, 0)})
    fit = meld(old, Draws("other", {"x": rng(1).normal(3 + sd, sd, 16_000)}))
    melded = fit.draws("x")
    assert abs(fit.draws("over").mean() - np.mean(melded > 3)) < 0.05
    assert abs(fit.draws("excess").mean() - np.maximum(melded - 3, 0).mean()) < 0.1 * sd


@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_the_reported_error_of_a_carried_variable_counts_its_few_donors():
    errors = []
    for seed in range(12):
        old = Draws(
            "old", {"x": rng(seed).normal(size=2000), "noise": rng(seed + 50).normal(size=2000)}
        )
        other = Draws("other", {"x": rng(seed + 99).normal(1, 0.05, 2000)})
        row = meld(old, other, draws=500, warmup=50, chains=2).summary("noise").iloc[0]
        errors.append(row["mean"] / row.mcse_mean)
    assert np.sqrt(np.mean(np.square(errors))) < 1.6


@pytest.mark.slow
def test_a_constraint_that_the_fit_blurs_is_noticed():
    ordered = np.sort(rng().normal(0, 2, (16_000, 2)))
    with warns("poor-fit"):
        meld(stored(ordered), Draws("other", {"x": rng(1).normal([0.2, 0], 0.3, (16_000, 2))}))


def test_large_counts_and_rounded_draws_are_smoothed_without_alarm():
    k = np.arange(400)
    fit = meld(stored(rng().poisson(150, 8000)), Draws("other", {"x": rng(1).poisson(160, 8000)}))
    assert has_mean(
        fit, np.average(k, weights=stats.poisson(150).pmf(k) * stats.poisson(160).pmf(k))
    )
    first, second = (rng(seed).normal(seed, 1, 8000).round(1) for seed in (0, 1))
    assert has_mean(meld(stored(first), Draws("other", {"x": second})), 0.5)


@pytest.mark.slow
def test_shares_as_a_link_between_two_sets_of_draws():
    first, second = rng(1).dirichlet([3, 4, 5], 8000), rng(2).dirichlet([9, 2, 3], 8000)
    for decimals in (16, 3):  # As a file may round them.
        fit = meld(stored(first.round(decimals)), Draws("b", {"x": second.round(decimals)}))
        assert has_mean(fit, np.array([11, 5, 7]) / 23) and not has_mean(fit, second.mean(axis=0))
    with pytest.raises(melding.MeldingError, match="do not obey that constraint"):
        meld(stored(first), Draws("b", {"x": 2 * second}))


def test_shares_that_run_out_stay_shares():
    counts = np.array([30_000.0, 40_000, 20_000, 10_000])
    poll = Submodel("new", {"x": Real(4, lower=0, upper=1)}, lambda x: np.log(x) @ counts)
    fit = meld(stored(rng().dirichlet([6, 8, 4, 2], 4000)), poll)
    assert fit.attrs["approximate"] and np.allclose(fit.draws("x").sum(axis=1), 1)
    assert has_mean(fit, (counts + np.array([6, 8, 4, 2])) / 100_020)


@pytest.mark.slow
def test_a_covariance_matrix_as_a_link_between_two_sets_of_draws():
    scales = np.array([[20.0, 6], [6, 30]]), np.array([[35.0, 5], [5, 40]])
    first, second = (
        Draws(name, {"x": stats.invwishart(freedom, scale).rvs(8000, random_state=freedom)})
        for name, freedom, scale in zip("ab", (22, 33), scales, strict=True)
    )
    fit = meld(first, second)  # A product of inverse Wisharts has 22 + 33 + 3 degrees of freedom.
    assert has_mean(fit, sum(scales).ravel() / 55) and not has_mean(fit, scales[1].ravel() / 30)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, rng: rng.poisson(50 * np.exp(0.3 * x[:, 1])),
        lambda x, rng: rng.normal(0, np.exp(1.2 * x[:, 1])),
    ],
)
@pytest.mark.slow
def test_a_carried_variable_whose_spread_is_wrong(make):
    x = rng().standard_normal((8000, 6))
    new = Submodel("new", {"x": Real(6)}, narrow, data={"centre": np.zeros(6), "sd": 0.2})
    with warns("carried", "y from 'old'"):
        meld(Draws("old", {"x": x, "y": make(x, rng(1))}), new)


def test_a_fitted_density_is_announced_once_and_shown_with_the_fit(capsys):
    fit = meld(stored(rng().normal(size=4000)), Draws("b", {"x": rng(1).normal(size=4000) / 2}))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Approximate: A fitted density will") and "make it exact" in line
    kept = fit.attrs["approximate"]
    assert kept.startswith("A fitted density stands in for the draws of x from 'old'")
    assert kept in repr(fit) and kept in str(fit) and "Approximate: A fitted" in fit._repr_html_()

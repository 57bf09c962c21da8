"""Conflict and sensitivity, against closed forms. All data are made up."""

import warnings

import numpy as np
import pandas as pd
import pytest
from engines import need
from numba import njit
from scipy import stats

import melding
from melding import Chain, Draws, LogPool, MeldingError, Real, Submodel, Tree, plots
from melding.diagnostics.conflict import holm, shift_p, split_p
from melding.engines import PyMC

OPTIONS = {"seed": 1, "workers": 1, "progress": False}
POE = melding.ProductOfExperts()


@njit(cache=True)
def measurement(x, y, sd):
    return -np.sum(((np.asarray(y) - x) / sd) ** 2) / 2


def measured(name, y, sd=1.0, link="x"):
    data = {"y": np.array(y, float) if np.ndim(y) else float(y), "sd": sd}
    return Submodel(name, {"x": Real(np.shape(y))}, measurement, data=data, rename={"x": link})


def z_of(p):
    return stats.norm.isf(np.asarray(p, float) / 2)


def test_two_skewed_rates():
    """The ratio of two Gamma variables has an F distribution. A normal would give 0.11."""
    rng = np.random.default_rng(0)
    sides = Draws("a", {"x": rng.gamma(2, 1, 16000)}), Draws("b", {"x": rng.gamma(3, 8, 16000)})
    (row,) = melding.conflict(Chain(*sides), **OPTIONS).itertuples()
    assert abs(row.p - 2 * stats.f.sf(8 * 3 / 2, 4, 6)) < 0.003
    assert (row.first, row.second, row.test) == ("a", "b", "node split")
    assert abs(row.difference + 22) < 0.5 and abs(row.difference_sd - 194**0.5) < 0.5


def test_a_row_for_the_link_and_then_one_for_each_element():
    y = np.array([3.0, 0.0, -1.5])
    table = melding.conflict(Chain(measured("a", y), measured("b", 0 * y)), POE, **OPTIONS)
    assert table.element.tolist() == ["all", "x[0]", "x[1]", "x[2]"]
    exact = [stats.chi2.sf(y @ y / 2, 3), *2 * stats.norm.sf(abs(y) / 2**0.5)]
    np.testing.assert_allclose(z_of(table.p), z_of(exact), atol=0.12)
    np.testing.assert_allclose(table.p_adjusted, [table.p[0], *holm(table.p[1:].to_numpy())])


def test_holms_method():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.9])), [0.09, 0.04, 0.09, 0.9])


def test_units_get_a_row_each():
    x = np.random.default_rng(0).standard_normal((8000, 3, 2))
    far = np.array([[0, 0], [3, 3], [0, 0]])
    table = melding.conflict(Chain(Draws("a", {"x": x}, units=3), measured("b", far)), **OPTIONS)
    assert table.element.tolist() == ["all", "unit 0", "unit 1", "unit 2"]
    assert abs(z_of(table.p[2]) - z_of(stats.chi2.sf(9, 2))) < 0.15 and table.p[1] > 0.9


def test_each_side_is_all_that_lies_that_way():
    middle = Submodel(
        "b", dict.fromkeys("xy", Real()), lambda x, y: -((x - y) ** 2) / 2 - x * x / 2
    )
    chain = Chain(measured("a", 3), middle, measured("c", 1, link="y"))
    table = melding.conflict(chain, POE, **OPTIONS)
    exact = [(3 - 1 / 3) / (1 + 2 / 3) ** 0.5, (3 / 2 - 1) / (3 / 2 + 1) ** 0.5]
    np.testing.assert_allclose(z_of(table.p), exact, atol=0.12)


def test_of_several_that_share_a_link_each_meets_the_rest():
    tree = Tree(*map(measured, "abcd", [0, 0.5, -0.5, 3]))
    table = melding.conflict(tree, POE, **OPTIONS)
    assert table["first"].tolist() == [*"abcd"] and set(table["second"]) == {"the rest"}
    exact = abs(np.array([0, 0.5, -0.5, 3]) - 0.75) * (4 / 3) ** 0.5
    np.testing.assert_allclose(z_of(table.p), exact, atol=0.12)


def test_a_side_with_no_posterior_is_replaced_by_the_meld():
    """It measures only the sum of the two elements."""
    total = Submodel("b", {"x": Real(2)}, lambda x: -((4 - x.sum()) ** 2) / 2)
    table = melding.conflict(Chain(measured("a", [0, 0]), total), POE, **OPTIONS)
    assert set(table["second"]) == {"the meld"} and "'b' alone" in table.test[0]
    np.testing.assert_allclose(z_of(table.p), 4 / 3**0.5, atol=0.15)


def test_both_tests_are_calibrated_for_counts_and_have_power():
    rng, found = np.random.default_rng(0), {"split": [], "shift": []}
    for ratio in [1] * 200 + [3] * 50:
        rate = rng.uniform(10, 40)
        a, b = rng.poisson([rate, ratio * rate]) + 0.5
        first, second, both = (
            rng.gamma(k, s, (2000, 1)) for k, s in [(a, 1), (b, 1), (a + b, 0.5)]
        )
        found["split"].append(split_p(first, second) < 0.05)
        found["shift"].append(shift_p(first, both) < 0.05)
    for alarms in found.values():
        assert stats.binomtest(sum(alarms[:200]), 200, 0.05).pvalue > 0.001
        assert np.mean(alarms[200:]) > 0.9


def test_a_rare_value_of_a_discrete_link_is_no_more_surprising_than_it_is_rare():
    side = (np.arange(4000) < 200)[:, None].astype(float)
    assert 0.03 < shift_p(side, np.ones((4000, 1))) < 0.12
    assert split_p(side, np.ones((4000, 1))) == pytest.approx(0.1)


def test_strong_conflict_is_noted_unasked_and_kept(tmp_path):
    def meld(gap):
        return melding.sample(Chain(measured("a", [0, gap]), measured("b", [0, 0])), POE, **OPTIONS)

    assert meld(2.5).attrs["conflict"] == ""
    meld(10).save(tmp_path / "fit.nc")
    fit = melding.Fit.open(tmp_path / "fit.nc")
    assert "Conflict: 'a' and 'b' disagree about x[1]." in repr(fit)
    assert "x[1]" in fit._repr_html_() and fit.attrs["warnings"] == ""


@pytest.mark.parametrize(("estimate", "is_noted"), [(1.2, False), (-4.0, True)])
def test_a_prior_that_the_pool_replaces_is_no_conflict(estimate, is_noted):
    def study(name, y, sd):
        def density(x):
            return -((x / sd) ** 2) / 2 - ((y - x) / 0.5) ** 2 / 2

        return Submodel(name, {"x": Real()}, density, prior_marginal={"x": stats.norm(0, sd)})

    chain = Chain(study("a", 1.0, 0.5), study("b", estimate, 3))
    for seed in (1, 2, 3):
        with warnings.catch_warnings(action="ignore"):  # Its weights have a heavy tail.
            pool = melding.CompleteDictatorialPool("b")
            fit = melding.sample(chain, pool, seed=seed, workers=1, thin=1)
        assert bool(fit.attrs["conflict"]) == is_noted


def test_the_odd_one_of_several_is_named():
    fit = melding.sample(Tree(*map(measured, "abcde", [0, 0, 7, 0, 0])), POE, **OPTIONS)
    assert [line[:3] for line in fit.attrs["conflict"].splitlines()] == ["'c'"]


@pytest.mark.slow
@pytest.mark.xdist_group("pymc")
def test_a_link_that_is_an_input():
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", 0.0) + pm.Normal("bias"), 1, observed=4.0)
    chain = Chain(measured("a", 0), PyMC("b", model, links={"x": "x"}))
    pool = melding.CompleteDictatorialPool("a")
    (row,) = melding.conflict(chain, pool, **OPTIONS).itertuples()
    assert abs(z_of(row.p) - 4 / 3**0.5) < 0.15 and "an input to 'b'" in row.test
    figure = plots.links(chain, melding.sample(chain, pool, **OPTIONS), **OPTIONS)
    assert figure.get_suptitle() == "No posterior alone: b"
    with pytest.raises(MeldingError, match="give the pool"):
        melding.conflict(chain, **OPTIONS)


def test_sensitivity_is_right_for_any_parameter_and_runs_stage_one_once(capsys):
    def draw(rng, draws, warmup):
        x = rng.normal(1, 0.5**0.5, draws)  # A standard normal prior, and one measurement of 2.
        print("drew", draws)
        return {"x": x, "twice": 2 * x}

    prior = {"x": stats.norm()}
    first = Submodel("a", dict.fromkeys(["x", "twice"], Real()), sampler=draw, prior_marginal=prior)
    second = Submodel("b", {"x": Real()}, lambda x: -x * x / 2, prior_marginal=prior)
    chain, pools = Chain(first, second), {"log": LogPool(), "product": POE}
    table = melding.sensitivity(chain, pools, keep=["twice"], **OPTIONS)
    assert table.index.tolist() == [("log", "twice"), ("product", "twice")]
    assert np.all(abs(table["mean"] - [2, 4 / 3]) < 4 * table.mcse_mean)
    assert capsys.readouterr().out.count("drew 4000") == 4
    (axes,) = plots.pool_sensitivity(table).axes
    assert axes.get_xlabel() == "twice" and axes.lines[2].get_xdata() == table["q0.5"].iloc[0]
    listed = melding.sensitivity(chain, list(pools.values()), keep=["twice"], **OPTIONS)
    pd.testing.assert_frame_equal(listed.droplevel(0), table.droplevel(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda chain: melding.conflict(chain.submodels[0], seed=1), "needs a Chain or a Tree"),
        (lambda chain: melding.conflict(chain, seed=1, cut=["a"]), "no use for `cut`"),
        (lambda chain: melding.conflict(chain, "log", seed=1), "needs a pool"),
        (lambda chain: melding.sensitivity(chain, POE, seed=1), "must be a list of pools"),
        (lambda chain: melding.sensitivity(chain, [], seed=1), "must be a list of pools"),
        (lambda chain: melding.sensitivity(chain, [POE], seed=1, keep=["z"]), "keep names z"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(MeldingError, match=message):
        call(Chain(measured("a", 0), measured("b", 0)))

"""The cut, against conditional distributions in closed form. All data are made up."""

import math

import numpy as np
import pytest
from engines import need
from exact import agrees
from numba import njit
from scipy import stats
from small import warns

import melding
from melding import Chain, Draws, Integer, MeldingError, Real, Submodel, Tree
from melding.engines import Jags, Nimble, NumPyro, PyMC, Stan
from melding.mcmc import cut as cutting

OPTIONS = {"seed": 1, "chains": 8, "draws": 500, "warmup": 300, "workers": 1}


def source(distribution, name="x", count=4000, seed=0):
    return Draws(f"of_{name}", {name: distribution.rvs(count, random_state=seed)})


def is_uniform(scores, link):
    """Given its link each draw has the right distribution, if its probability transform is flat."""
    ranks = stats.rankdata(link).reshape(link.shape) / link.size - 0.5
    found = {"u": scores, "uu": scores**2, "with_link": (scores - 0.5) * ranks}
    return agrees(found, {"u": 1 / 2, "uu": 1 / 3, "with_link": 0})


@njit(cache=True)
def counted(x, y):
    """A Gamma(2, 1) prior for y, and 400 events at the rate 100 x y."""
    return 401 * np.log(y) - y * (1 + 100 * x) + 400 * np.log(x)


def rates():
    outcome = Submodel("outcome", dict.fromkeys("xy", Real(lower=0)), counted)
    return Chain(source(stats.gamma(5, scale=0.5)), outcome)


def has_right_rates(fit):
    x, y = fit.chains("x"), fit.chains("y")
    return is_uniform(stats.gamma.cdf(y * (1 + 100 * x), 402), x)


def test_the_links_are_left_as_they_were_and_the_rest_follow_them():
    chain = rates()
    fit = melding.sample(chain, cut=["outcome"], **OPTIONS)
    np.testing.assert_array_equal(
        fit.draws("x"), stats.gamma(5, scale=0.5).rvs(4000, random_state=0)
    )
    assert has_right_rates(fit) and fit.attrs["cut"] == "outcome" and "Cut" in repr(fit)
    assert fit.merge_summary().move.tolist() == ["cut"]


def test_an_inner_chain_that_is_too_short_is_wrong_and_is_warned_of(monkeypatch):
    monkeypatch.setattr(cutting, "SHORTEST", 2)
    monkeypatch.setattr(cutting, "LONGEST", 2)
    with warns("short-cut"):
        assert not has_right_funnel()


@njit(cache=True)
def funnel(x, y):
    return -np.sum((y / x) ** 2) / 2 - len(y) * np.log(x)


@njit(cache=True)
def follower(x, y):
    return -2 * np.log1p((y - x) ** 2 / 3)


def thinned(x, y):
    return (
        math.log(math.comb(x, y)) + y * math.log(0.9) + (x - y) * math.log(0.1)
        if y <= x
        else -np.inf
    )


def has_right_funnel():
    outcome = Submodel("outcome", {"x": Real(lower=0), "y": Real(3)}, funnel)
    fit = melding.sample(Chain(source(stats.lognorm(0.8)), outcome), cut="outcome", **OPTIONS)
    x, y = fit.chains("x"), fit.chains("y")
    return is_uniform(stats.chi2.cdf((y**2).sum(axis=2) / x**2, 3), x)


def test_a_funnel():
    assert has_right_funnel()


def test_heavy_tails_on_both_sides():
    outcome = Submodel("outcome", dict.fromkeys("xy", Real()), follower)
    fit = melding.sample(Chain(source(stats.cauchy()), outcome), cut=[outcome], **OPTIONS)
    assert is_uniform(stats.t.cdf(fit.chains("y") - fit.chains("x"), 3), fit.chains("x"))


def test_a_count_that_its_link_bounds():
    outcome = Submodel("outcome", dict.fromkeys("xy", Integer(lower=0)), thinned)
    chain = Chain(source(stats.poisson(12)), outcome)
    fit = melding.sample(chain, cut=[outcome], **OPTIONS | {"draws": 250})
    x, y = fit.chains("x"), fit.chains("y")
    lost = x - y
    assert agrees({"lost": lost - 0.1 * x, "none": (lost == 0) - 0.9**x}, {"lost": 0, "none": 0})


def test_modes_that_an_inner_chain_cannot_cross_are_warned_of(monkeypatch):
    monkeypatch.setattr(cutting, "LONGEST", 16)
    outcome = Submodel("outcome", dict.fromkeys("xy", Real()), lambda x, y: -50 * (y * y - x) ** 2)
    with pytest.warns(melding.MeldingWarning, match="unconverged|short-cut"):
        melding.sample(Chain(source(stats.uniform(4, 2)), outcome), cut=[outcome], **OPTIONS)


def around(name, own, *links, sd=0.1):
    """Its own parameter is normal about the sum of its links, and it has data on each of them."""

    def density(**v):
        total = sum(v[link] for link in links)
        return -(((v[own] - total) / sd) ** 2) / 2 - sum((v[link] - 3) ** 2 for link in links)

    return Submodel(name, dict.fromkeys([own, *links], Real()), density)


def test_its_data_would_move_the_link_in_a_meld_and_do_not_in_a_cut():
    chain = Chain(source(stats.norm(2.5, 0.5)), around("b", "y", "x", sd=1))
    for cut, mean in ((["b"], 2.5), ([], (4 * 2.5 + 2 * 3) / 6)):
        fit = melding.sample(chain, melding.ProductOfExperts(), cut=cut, **OPTIONS)
        assert agrees({"x": fit.chains("x")}, {"x": mean})
        assert agrees({"x": fit.chains("x")}, {"x": 2.5}) == bool(cut)


def test_two_sources_stay_independent_though_their_draws_are_sorted():
    sorted_draws = np.sort(np.random.default_rng(0).standard_normal((8, 500))).ravel()
    left, right = Draws("left", {"a": sorted_draws}), Draws("right", {"b": sorted_draws})
    with pytest.warns(melding.MeldingWarning, match="few-effective|unconverged"):
        fit = melding.sample(Chain(left, around("sum", "y", "a", "b"), right), cut="sum", **OPTIONS)
    assert agrees({"yy": fit.chains("y") ** 2}, {"yy": 2 * sorted_draws.var() + 0.01})


def test_one_cut_may_follow_another_and_two_may_share_a_source():
    first, second, third = around("b", "y", "x"), around("c", "z", "y"), around("d", "w", "x")
    fit = melding.sample(Tree(second, first, source(stats.norm()), third), cut=[*"bcd"], **OPTIONS)
    x, y, z, w = map(fit.chains, "xyzw")
    found = {"x": x, "y": (y - x) ** 2, "z": (z - y) ** 2, "w": (w - x) ** 2}
    assert agrees(found, {"x": 0, "y": 0.01, "z": 0.01, "w": 0.01})


def test_the_others_are_melded_as_if_it_were_absent():
    def hospital(name, shape, events):
        def density(x):
            return (shape - 1 + events) * np.log(x) - 5 * x

        prior = {"x": stats.gamma(shape)}
        return Submodel(name, {"x": Real(lower=0)}, density, prior_marginal=prior)

    tree = Tree(hospital("north", 2, 12), rates().submodels[1], hospital("south", 6, 15))
    fit = melding.sample(tree, melding.LogPool(), cut=["outcome"], **OPTIONS | {"draws": 1000})
    assert agrees({"x": fit.chains("x")}, {"x": (4 + 27) / 9}) and has_right_rates(fit)


def test_units_are_taken_whole():
    x = np.random.default_rng(0).normal([0, 1, 2], 1, (4000, 3))
    mean = Submodel("mean", {"x": Real(3), "y": Real()}, lambda x, y: -np.sum((x - y) ** 2) / 2)
    fit = melding.sample(Chain(Draws("each", {"x": x}, units=3), mean), cut=["mean"], **OPTIONS)
    centre = fit.chains("x").mean(axis=2)
    assert is_uniform(stats.norm.cdf(fit.chains("y"), centre, 3**-0.5), centre)
    np.testing.assert_array_equal(fit.draws("x"), x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": ["outcom"]}, "no submodel 'outcom'"),
        ({"cut": 3}, "no submodel 3"),
        ({"cut": ["of_x", "outcome"]}, "every submodel is cut"),
        ({"cut": ["of_x"]}, "'of_x' is cut, so it must be sampled at each draw"),
        ({"cut": ["outcome"], "method": "joint"}, "a cut needs stages"),
        (
            {"cut": ["outcome"], "pool": melding.CompleteDictatorialPool("outcome")},
            "cannot dictate",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(MeldingError, match=message):
        melding.sample(rates(), **OPTIONS | options)


def test_a_draw_that_it_cannot_take_is_refused_and_not_dropped():
    outcome = rates().submodels[1]
    with pytest.raises(MeldingError, match="lie outside its bounds"):
        melding.sample(Chain(source(stats.norm(2, 1)), outcome), cut=[outcome], **OPTIONS)
    picky = Submodel(
        "picky", dict.fromkeys("xy", Real()), lambda x, y: -y * y if x < 1 else -np.inf
    )
    with pytest.raises(MeldingError, match="must take every draw of its links"):
        melding.sample(Chain(source(stats.norm()), picky), cut=[picky], **OPTIONS)


def test_two_cuts_that_face_each_other_are_refused():
    ends = source(stats.norm()), source(stats.norm(), "w")
    chain = Chain(ends[0], around("b", "y", "x"), around("c", "z", "y", "w"), ends[1])
    with pytest.raises(MeldingError, match="not clear which takes y"):
        melding.sample(chain, cut=["b", "c"], **OPTIONS)


BUGS = "model { x ~ dgamma(1, 1)\n y ~ dgamma(2, 1)\n n ~ dpois(100 * x * y) }"
STAN = """data { int n; } parameters { real<lower=0> x; real<lower=0> y; }
model { x ~ gamma(1, 1); y ~ gamma(2, 1); n ~ poisson(100 * x * y); }"""


def in_engine(engine, folder):
    options = {"links": {"x": "x", "y": "y"}}
    if engine == "pymc":
        import pymc as pm

        with pm.Model() as model:  # Its link is computed, so its prior must be pruned.
            x = pm.Deterministic("x", pm.math.exp(pm.Normal("log_x")))
            pm.Poisson("n", 100 * x * pm.Gamma("y", 2, 1), observed=400)
        return PyMC("outcome", model, **options)
    if engine == "numpyro":
        import numpyro
        from numpyro.distributions import Gamma, Poisson

        def model(x):
            numpyro.sample("n", Poisson(100 * x * numpyro.sample("y", Gamma(2, 1))), obs=400)

        return NumPyro("outcome", model, {"x": 1.0}, **options)
    kind = {"cmdstan": Stan, "nimble": Nimble, "jags": Jags}[engine]
    path = folder / ("outcome.stan" if kind is Stan else "outcome.bug")
    path.write_text(STAN if kind is Stan else BUGS)
    return kind("outcome", path, {"n": 400}, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine",
    [
        pytest.param(name, marks=pytest.mark.xdist_group(name))
        for name in ("pymc", "numpyro", "cmdstan", "nimble")
    ],
)
def test_in_every_engine_that_can_merge(engine, tmp_path):
    need(engine)
    chain = Chain(source(stats.gamma(20, scale=0.1)), in_engine(engine, tmp_path))
    assert has_right_rates(melding.sample(chain, cut=["outcome"], **OPTIONS | {"draws": 150}))


@pytest.mark.slow
@pytest.mark.xdist_group("jags")
def test_jags_is_refused_with_a_way_out(tmp_path):
    need("jags")
    with pytest.raises(MeldingError, match="Nimble would"):
        chain = Chain(source(stats.gamma(20, scale=0.1)), in_engine("jags", tmp_path))
        melding.sample(chain, cut=["outcome"], **OPTIONS)

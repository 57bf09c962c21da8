"""Trees, against closed forms and quadrature. All data are made up."""

import itertools

import numpy as np
import pytest
from exact import agrees, expectations
from numba import njit
from scipy import special, stats
from small import warns

import melding
from melding import Chain, Draws, Integer, MeldingError, Real, Submodel, Tree
from melding.model.chain import BoundChain
from melding.model.weights import dictator_of_each_link, equal_weights

OPTIONS = {"seed": 1, "chains": 8, "draws": 1500, "warmup": 400, "workers": 1}
HOSPITALS = {"north": (2, 12, 4), "south": (6, 30, 9), "east": (1, 9, 4), "west": (4, 7, 2)}
RATE = np.linspace(0.01, 10, 2000)
PRIORS = np.array([stats.gamma(shape).pdf(RATE) for shape, _, _ in HOSPITALS.values()])
LIKELIHOOD = RATE**58 * np.exp(-19 * RATE)
POOLS = {
    "equal": (melding.LogPool(), np.prod(PRIORS**0.25, axis=0)),
    "weighted": (melding.LogPool(0, 2, 0, 1), PRIORS[1] ** 2 * PRIORS[3]),
    "poe": (melding.ProductOfExperts(), np.prod(PRIORS, axis=0)),
    "linear": (melding.LinearPool(1, 5, 0, 2), PRIORS[0] + 5 * PRIORS[1] + 2 * PRIORS[3]),
    "dictator": (melding.CompleteDictatorialPool("east"), PRIORS[2]),
}


@njit(cache=True)
def infections(rate, shape, events, years):
    return (shape - 1 + events) * np.log(rate) - (1 + years) * rate


def hospital(name, as_draws=False):
    shape, events, years = HOSPITALS[name]
    prior = {"rate": stats.gamma(shape)}
    if as_draws:
        draws = stats.gamma(shape + events, scale=1 / (1 + years)).rvs(16000, random_state=events)
        return Draws(name, {"rate": draws}, prior_marginal=prior)
    data = {"shape": shape, "events": events, "years": years}
    return Submodel(name, {"rate": Real(lower=0)}, infections, data=data, prior_marginal=prior)


def has_pooled_prior(fit, prior):
    exact = expectations(prior * LIKELIHOOD, {"mean": RATE, "square": RATE**2})
    return agrees({"mean": fit.chains("rate"), "square": fit.chains("rate") ** 2}, exact)


@pytest.mark.parametrize("method", ["parallel", "sequential"])
@pytest.mark.parametrize("pool", POOLS)
def test_four_share_a_link_under_every_pool(pool, method):
    tree = Tree(*map(hospital, HOSPITALS))
    fit = melding.sample(tree, POOLS[pool][0], method=method, **OPTIONS)
    assert has_pooled_prior(fit, POOLS[pool][1]) and not fit.attrs["approximate"]
    assert not has_pooled_prior(fit, POOLS["weighted" if pool != "weighted" else "equal"][1])
    assert set(fit.merge_summary().move) == {"joint" if method == "parallel" else "plain"}


@pytest.mark.parametrize(
    "options", [{"method": "joint"}, {"method": "tempered"}, {"split": "flat"}]
)
def test_and_by_the_other_samplers(options):
    fit = melding.sample(Tree(*map(hospital, HOSPITALS)), melding.LogPool(), **OPTIONS | options)
    assert has_pooled_prior(fit, POOLS["equal"][1])


@pytest.mark.parametrize("count", [1, 2, 4])
def test_one_set_of_draws_is_exact_and_more_are_fitted(count):
    tree = Tree(*(hospital(name, i < count) for i, name in enumerate(HOSPITALS)))
    fit = melding.sample(tree, melding.LogPool(), **OPTIONS)
    assert len(fit.attrs["approximate"].splitlines()) == count - 1
    found = fit.summary().loc["rate"]
    exact = expectations(POOLS["equal"][1] * LIKELIHOOD, {"mean": RATE})["mean"]
    assert abs(found["mean"] - exact) < 4 * found.mcse_mean and found.mcse_mean < found.sd / 10


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_one_of_them_may_have_no_posterior_alone(workers):
    tilt = Submodel("tilt", {"rate": Real(lower=0)}, lambda rate: 2 * np.log(rate))
    tree = Tree(hospital("north"), tilt, hospital("south"))
    fit = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS | {"workers": workers})
    assert agrees({"rate": fit.chains("rate")}, {"rate": (14 + 36 - 1 + 2) / 15})
    assert fit.attrs["conflict"] == ""


def test_draws_that_the_others_leave_behind_are_rescued():
    def pull(name):
        return Submodel(name, {"x": Real()}, lambda x: -((x - 7) ** 2) / 2)

    far = Draws("far", {"x": np.random.default_rng(0).standard_normal(16000)})
    flat = Submodel("flat", {"x": Real()}, lambda x: 0.0 * x)
    with warns("poor-fit", "cannot be checked"):
        tree = Tree(far, pull("a"), pull("b"), flat)
        fit = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS | {"chains": 2})
    assert abs(fit.draws("x").mean() - 14 / 3) < 0.3 and "'far'" in fit.attrs["conflict"]


def test_the_pooled_prior_of_a_shared_link():
    pool, density = POOLS["linear"]
    prior = melding.PooledPrior(Tree(*map(hospital, HOSPITALS)), pool)
    assert np.ptp(prior.log_density(rate=RATE) - np.log(density)) < 1e-9
    draws = prior.sample(8000, seed=1)["rate"].reshape(8, -1)
    assert agrees({"mean": draws}, {"mean": (2 + 5 * 6 + 2 * 4) / 8})


def test_a_shared_count_with_two_modes():
    sizes = np.arange(12)
    logs = [-(((sizes - 5.5) ** 2 - 9) ** 2) / 60, sizes * 0.1, stats.poisson(5).logpmf(sizes)]

    def survey(name, table):
        return Submodel(name, {"n": Integer(lower=0, upper=11)}, lambda n: table[n])

    tree = Tree(*map(survey, "abc", logs))
    fit = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS)
    assert agrees(
        {"n": fit.chains("n")[..., None] == sizes[2:10]}, {"n": special.softmax(sum(logs))[2:10]}
    )


def normal(name, rows, values):
    """Each row of `rows` is measured with sd 1."""

    def density(**v):
        return (
            -sum((sum(v[k] for k in row) - y) ** 2 for row, y in zip(rows, values, strict=True)) / 2
        )

    return Submodel(name, dict.fromkeys("".join(rows), Real()), density)


BRANCHES = {
    "hub": (["abc", "a", "b", "c"], [2, 0, 0, 0]),
    "first": (["a"], [1]),
    "second": (["a", "au"], [0.5, 2]),
    "third": (["b"], [-1]),
    "arm": (["cd", "c"], [1, 0]),
    "hand": (["d"], [0.3]),
}


@pytest.mark.parametrize(("seed", "method"), [(0, "parallel"), (1, "parallel"), (2, "sequential")])
def test_a_tree_in_any_order(seed, method):
    names = np.random.default_rng(seed).permutation(list(BRANCHES)).tolist()
    tree = Tree(*(normal(name, *BRANCHES[name]) for name in names))
    fit = melding.sample(tree, melding.ProductOfExperts(), method=method, **OPTIONS)
    design = np.array(
        [[k in row for k in "abcdu"] for r, _ in BRANCHES.values() for row in r], float
    )
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ np.concatenate([y for _, y in BRANCHES.values()])
    draws = np.stack([fit.chains(k) for k in "abcdu"], axis=-1) - mean
    found = {"mean": draws, "covariance": draws[..., None] * draws[..., None, :]}
    assert agrees(found, {"mean": np.zeros(5), "covariance": covariance})


@njit(cache=True)
def hierarchy(mu, tau, a, b, c, d, e, f):
    spread = np.sum((np.array([a, b, c, d, e, f]) - mu) ** 2)
    return -spread / tau**2 / 2 - 6 * np.log(tau) - mu**2 / 8 - tau**2 / 2


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_a_hierarchy_is_right_or_warned_of_even_with_tau_near_zero(spread, recwarn):
    y, rng = spread * np.linspace(-1, 1, 6), np.random.default_rng(0)
    flat = [
        Draws(f"of_{k}", {k: rng.normal(m, 0.3, 16000)}) for k, m in zip("abcdef", y, strict=True)
    ]
    unknowns = {"mu": Real(), "tau": Real(lower=0)} | dict.fromkeys("abcdef", Real())
    tree = Tree(Submodel("hub", unknowns, hierarchy), *flat)
    fit = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS)
    assert set(fit.merge_summary().submodel) == {"hub"}
    tau = np.linspace(0.0005, 3, 3000)
    covariances = 4 + (tau**2 + 0.09)[:, None, None] * np.eye(6)
    mass = np.exp(-(tau**2) / 2) * [stats.multivariate_normal.pdf(y, cov=c) for c in covariances]
    exact = expectations(mass, {"tau": tau, "small": tau < 0.05})
    found = {"tau": fit.chains("tau"), "small": fit.chains("tau") < 0.05}
    warned = any(w.category is melding.MeldingWarning for w in recwarn)
    assert agrees(found, exact if not spread else {"tau": exact["tau"]}) or (warned and not spread)


def test_shared_labels_are_matched_on_every_side():
    import xarray as xr

    def arms(name, labels):
        means = np.array([{"drug": 1.0, "placebo": -1.0}[label] for label in labels])
        draws = np.random.default_rng(len(name)).normal(means, 1, (8000, 2))
        return Draws(name, {"x": xr.DataArray(draws, coords={"arm": labels}, dims=["draw", "arm"])})

    ends = arms("a", ["drug", "placebo"]), arms("bb", ["placebo", "drug"])
    tree = Tree(*ends, arms("ccc", ["placebo", "drug"]))
    posterior = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS)["posterior"]
    assert abs(posterior["x"].sel(arm="drug").mean() - 1) < 0.05


def having(*variables):
    return [Submodel(f"m{i}", dict.fromkeys(v, Real())) for i, v in enumerate(variables)]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (["ab", "bc", "ca", "ad", "d"], "'m0', 'm1', 'm2' form a loop"),
        (["xy", "xy", "x"], "'m0', 'm1' form a loop, through y, x"),
        (["a", "a", "b", "b"], "no shared name joins 'm2', 'm3' to 'm0', 'm1'"),
    ],
)
def test_what_is_not_a_tree_is_refused(variables, message):
    with pytest.raises(MeldingError, match=message):
        Tree(*having(*variables))


def test_a_chain_is_a_tree_and_points_to_one():
    assert Chain(*having("a", "ab", "b")).links == Tree(*having("a", "ab", "b")).links
    with pytest.raises(MeldingError, match="use a Tree"):
        Chain(*having("a", "a", "a"))


def test_equal_weights_sum_to_one_on_every_link_or_are_refused():
    assert equal_weights(BoundChain(Tree(*having("a", "ab", "b")))) == [0.5] * 3
    weights = equal_weights(BoundChain(Tree(*having("a", "a", "ab", "b"))))
    np.testing.assert_allclose(weights, [1 / 3, 1 / 3, 1 / 3, 2 / 3])
    with pytest.raises(MeldingError, match="no equal weights that sum to one on b"):
        equal_weights(BoundChain(Tree(*having("a", "a", "ab", "bc", "c"))))


def test_dictators_may_come_in_any_order():
    chain = BoundChain(Tree(*having("a", "ab", "bc", "c")))
    for names in itertools.permutations(["m1", "m2", "m2"]):
        assert dictator_of_each_link(chain, names) == [1, 2, 2]
    with pytest.raises(MeldingError, match="'m0' has no prior for b"):
        dictator_of_each_link(chain, ["m0", "m0", "m3"])

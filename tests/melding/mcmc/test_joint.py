"""The joint sampler, and depleted merges that are redone exactly."""

import warnings

import numpy as np
import pytest
from exact import agrees, sample
from numba import njit
from scipy import special, stats
from small import POSITIVE, R, has_mean, meld, near_half, rng, stored, warns

import melding
from melding import Chain, Draws, Integer, MeldingError, Real, Submodel
from melding.mcmc import joint
from melding.mcmc.assisted import AssistedMerge

POE = melding.ProductOfExperts()


@njit
def normal(x, at, sd):
    return -np.sum((x - at) ** 2) / (2 * sd * sd)


def study(name, at, sd, size=6):
    return Submodel(name, {"x": Real(size)}, normal, data={"at": at, "sd": sd})


@njit
def scaled(x, z):
    """A funnel: z ~ N(0, x^2), with one observation of each z."""
    return -len(z) * np.log(x) - z @ z / (2 * x * x) - np.sum((z - 2) ** 2) / 2


@njit
def scaled_gradient(x, z):
    return np.append(z @ z / x**3 - len(z) / x, 2 - z - z / x**2)


@njit
def gamma(x):
    return 5 * np.log(x) - 3 * x


@pytest.mark.parametrize("gradient", [None, scaled_gradient])
def test_a_funnel_matches_quadrature_and_without_a_submodel_it_does_not(gradient, monkeypatch):
    chain = Chain(
        Submodel("prior", {"x": POSITIVE}, gamma),
        Submodel("groups", {"x": POSITIVE, "z": Real(4)}, scaled, gradient=gradient),
    )
    x = np.linspace(0.001, 20, 20_000)
    weights = special.softmax(gamma(x) + 4 * stats.norm.logpdf(2, 0, np.hypot(x, 1)))
    answers = {"x": weights @ x, "z": np.full(4, weights @ (2 * x**2 / (1 + x**2)))}

    def found():
        fit = sample(chain, POE, method="joint")
        assert fit.merge_summary().empty
        return {name: fit.chains(name) for name in answers}

    assert agrees(found(), answers)
    monkeypatch.setattr(joint.Joined, "submodels", lambda *arguments: [])
    with warnings.catch_warnings(action="ignore"):
        assert not agrees(found(), answers)


def test_a_link_that_is_derived_from_a_derived_link():
    first = Submodel("first", {"z": R}, lambda z: -z * z / 2, derived={"a": lambda z: 2 * z})
    second = Submodel("second", {"a": R}, lambda a: a / 4, derived={"x": lambda a: a + 1})
    last = Submodel("last", {"x": POSITIVE}, lambda x: 0.0)
    for models in ((first, second, last), (last, second, first)):
        assert has_mean(meld(*models, method="joint"), stats.truncnorm(-1, 99, 2, 2).mean())


def test_a_submodel_without_a_density_is_named():
    with pytest.raises(MeldingError, match="'old' has no density for x"):
        meld(stored(rng().normal(size=100)), near_half(), method="joint")


def test_a_sampler_that_keeps_to_a_simplex_is_refused_and_a_faithful_one_is_not():
    shares, shape = {"x": Real(3, lower=0, upper=1)}, np.array([3.0, 4, 5])

    def end(sampler):
        return Submodel("a", shares, lambda x: (shape - 1) @ np.log(x), sampler=sampler)

    poll = Submodel("b", shares, lambda x: np.log(x) @ [4, 1, 2])
    with pytest.raises(MeldingError, match="would sample 'a' by its density"):
        meld(
            end(lambda rng, draws, warmup: {"x": rng.dirichlet(shape, draws)}), poll, method="joint"
        )
    free = end(lambda rng, draws, warmup: {"x": rng.beta(shape, 1, (draws, 3))})
    assert has_mean(meld(free, poll, method="joint"), np.array([7 / 8, 5 / 6, 7 / 8]))


def test_a_small_study_and_then_a_large_one_need_no_approximation():
    models = study("small", 0.0, 1.0), study("large", 0.5, 0.2)
    fit = meld(*models)
    assert has_mean(fit, 0.5 * 25 / 26) and not has_mean(fit, 0.5)
    assert list(fit.merge_summary().move) == ["joint"] and not fit.attrs["approximate"]
    with warns("depleted", "Use method='joint'"):
        meld(*models, rescue=False)
    assert has_mean(meld(*models, method="joint"), 0.5 * 25 / 26)


@pytest.mark.parametrize("can_be_rescued", [True, False])
def test_a_merge_that_warm_up_shows_to_be_depleted_stops_early(can_be_rescued, monkeypatch):
    counts, real = [], AssistedMerge.run
    monkeypatch.setattr(AssistedMerge, "run", lambda *a: counts.append(a[1]) or real(*a))
    if can_be_rescued:
        fit = meld(stored(rng().standard_normal((8000, 6))), study("new", 0.5, 0.05), thin=1)
        assert has_mean(fit, 0.5 / 1.0025) and counts.count(4000) == 4
    else:  # No density is fitted to a discrete link.
        old = stored(rng().poisson(30, (8000, 6)))
        new = Submodel("new", {"x": Integer(6, lower=0)}, lambda x: -np.sum((x - 40) ** 2))
        with warns("depleted"):
            fit = meld(old, new, thin=1)
    assert fit.chains("x").shape == (4, 4000, 6)


def test_a_rescue_keeps_a_sides_own_parameters_and_the_other_sides_stored_draws():
    left = Submodel("left", {"a": R, "u": R}, lambda a, u: -(a * a + (u - a) ** 2) / 2)
    middle = Submodel("middle", {"a": R, "x": R}, lambda a, x: -((a - 12) ** 2 + (x - 1) ** 2) / 2)
    fit = meld(left, middle, stored(rng().normal(size=16_000)))
    assert list(fit.merge_summary().set_index("neighbour").move[["left", "old"]]) == [
        "joint",
        "plain",
    ]
    assert has_mean(fit, 6, "u") and has_mean(fit, 0.5) and not fit.attrs["approximate"]


def test_a_discrete_link_in_conflict_is_rescued():
    count, k = {"x": Integer(lower=0)}, np.arange(200)
    first, second = (stats.poisson(mean).logpmf(k) for mean in (10, 70))
    fit = meld(
        Submodel("a", count, lambda x: first[min(x, 199)]),
        Submodel("b", count, lambda x: second[min(x, 199)]),
    )
    assert has_mean(fit, special.softmax(first + second) @ k) and not fit.attrs["approximate"]


@njit
def squared(x):
    return -np.sum((x * x - 4) ** 2) / (2 * 0.02**2)


@pytest.mark.filterwarnings("ignore:.*unmoved")  # Its particles rightly stay in their modes.
@pytest.mark.slow
def test_tempering_takes_over_where_joint_chains_stick_in_modes():
    fit = meld(study("old", 0.3, 1.0, 1), Submodel("new", {"x": Real(1)}, squared))
    assert list(fit.merge_summary().move) == ["tempered"]
    assert has_mean(fit, 2 * np.tanh(0.6)) and not has_mean(fit, 0)


@pytest.mark.parametrize("limit", [10, 9.5])
def test_a_fitted_density_never_replaces_draws_that_have_an_atom(limit):
    times = np.minimum(rng(1).normal(6, 2, 4000), limit)
    new = Submodel("new", {"x": R}, lambda x: -((x - limit + 0.1) ** 2) / (2 * 0.02**2))
    with warns("depleted"):
        assert not meld(stored(times), new).attrs["approximate"]


def test_a_slow_stage_is_thinned_unless_the_user_chose():
    @njit
    def ridge(x, z):
        return -x * x / 2 - 200 * (z - x * x) ** 2

    model = Submodel("bent", {"x": R, "z": R}, ridge)
    with warns("unconverged", "Use thin="):
        short = meld(model, thin=1)
    fit = meld(model)
    assert (
        has_mean(fit, 1, "z") and fit.summary().ess_bulk.min() > 3 * short.summary().ess_bulk.min()
    )


def test_a_slash_in_a_name(tmp_path):
    draws = {"mu": rng().standard_normal(4000), "s": rng(2).random(4000)}
    meld(Draws("2019/20", draws, links={"mu": "x"}), near_half()).save(tmp_path / "fit.nc")
    assert has_mean(melding.Fit.open(tmp_path / "fit.nc"), 0.5, "2019/20.s")

"""Bad input gets an error that names the cause."""

from dataclasses import replace

import exact
import numpy as np
import pytest
from exact import sample
from numba import njit
from scipy import stats

import melding
from melding import Chain, Draws, LogPool, MeldingError, Real, Submodel

POE = melding.ProductOfExperts()


def flat_model(name, **shapes):
    return Submodel(name, {key: Real(shape) for key, shape in shapes.items()}, lambda: 0.0)


def nan_beyond_one(a):
    return np.nan if a > 1 else -a * a / 2


@pytest.mark.parametrize("density", [nan_beyond_one, njit(nan_beyond_one)])
def test_nan_density_names_the_submodel_and_the_point(density):
    with pytest.raises(MeldingError, match=r"log density of 'odd' is NaN at a=\d"):
        sample(Submodel("odd", {"a": Real()}, density))


def test_nan_prior_marginal():
    left, middle, right = exact.submodels()
    left = replace(left, prior_marginal=lambda phi: nan_beyond_one(phi))
    with pytest.raises(MeldingError, match="prior marginal of 'left' is NaN at a="):
        sample(Chain(left, middle, right), LogPool(0.5, 1, 1))


def test_normal_approximation_that_is_not_positive_definite():
    _, middle, right = exact.submodels()
    draws = {"a": np.random.default_rng(0).normal(0, 2, 4000)}
    wide = Draws("wide", draws, prior_marginal={"a": stats.norm(0, 1)})
    with pytest.raises(MeldingError, match="of 'wide' is not positive definite"):
        sample(Chain(wide, middle, right), LogPool(0, 1, 0), method="normal")


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (np.arange(30) / 7, np.arange(30) / 7, "takes at least 50; found 30"),
        ([0.5], [0.7], "both fix a"),
    ],
)
def test_two_sets_of_draws_to_which_nothing_can_be_fitted(first, second, words):
    with pytest.raises(MeldingError, match=words):
        sample(Chain(Draws("p", {"a": first}), Draws("q", {"a": second})), POE)


def test_a_derived_link_of_the_wrong_shape():
    source = Submodel("p", {"z": Real()}, lambda z: -z * z, derived={"a": lambda z: [z, z]})
    with pytest.raises(MeldingError, match=r"shape \(2,\) in 'p' but \(\) in 'q'"):
        sample(Chain(source, flat_model("q", a=())), POE, draws=50)


def test_an_improper_stage_is_reported():
    with pytest.raises(MeldingError, match="improper"):
        sample(flat_model("p", a=()), warmup=2000)


def test_misspelt_argument():
    with pytest.raises(MeldingError, match="argument 'alpah'"):
        Submodel("p", {"alpha": Real()}, lambda alpah: 0.0)


@pytest.mark.parametrize(
    "setting", [{"method": "fast"}, {"draws": 0}, {"seed": -1}, {"workers": 0}, {"chains": 1.5}]
)
def test_bad_settings(setting):
    with pytest.raises(MeldingError, match=f"{next(iter(setting))} must be"):
        sample(Chain(*exact.submodels()), POE, **setting)


def test_chains_stuck_in_different_modes_warn():
    model = Submodel("modes", {"a": Real()}, lambda a: -200 * (abs(a) - 1.5) ** 2 * 50)
    with pytest.warns(melding.MeldingWarning, match="not converged for a .* several modes"):
        sample(model, draws=200)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Submodel("p", {"a": Real(), "b": Real()}, rename={"a": "b"}), "one name"),
        (lambda: Submodel("p", ["a"]), "`parameters` of 'p' must be a dict"),
        (lambda: Submodel("p", {"a": Real()}, data=None), "`data` of 'p' must be a dict"),
        (lambda: Submodel("p", {"a": Real(2)}, initial={"a": [1, 2, 3]}), "must have the shape"),
        (lambda: Draws({"a": [1, 2]}, "p"), "name comes first"),
        (lambda: Draws("p", np.zeros(9)), "must be named"),
        (lambda: Draws("p", [0.1, 0.2]), "must be named"),
        (lambda: Draws.point("p", 1.0), "must be a dict"),
        (lambda: melding.Normal(0, 1), "must be a dict"),
        (lambda: melding.EstimatedMarginal(np.zeros(200)), "must be a dict"),
        (lambda: sample(flat_model("p", draw=())), "cannot hold a variable called draw"),
        (lambda: sample(flat_model("p", a=()), cache=True), "path of a folder"),
        (lambda: sample(Submodel("p", {"a": Real()}, lambda a: a * np.ones(3))), "one number"),
    ],
)
def test_slips_of_form(slip, message):
    with pytest.raises(MeldingError, match=message):
        slip()


def test_a_unit_density_that_returns_every_units_term_is_named():
    draws = melding.Draws("old", {"x": np.random.default_rng(0).normal(size=(400, 3))}, units=3)
    new = melding.Submodel(
        "new", {"x": melding.Real(3)}, lambda x: -x @ x, unit_log_density=lambda x: -(x**2)
    )
    with pytest.raises(melding.MeldingError, match="unit log density of 'new' must return one"):
        melding.sample(melding.Chain(draws, new), melding.ProductOfExperts(), seed=1, workers=1)

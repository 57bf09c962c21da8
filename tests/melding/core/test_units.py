"""Individual-at-a-time updates, against a Gaussian model whose posterior is known."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from exact import agrees, sample
from numba import njit

from melding import Chain, Draws, LogPool, MeldingError, ProductOfExperts, Real, Submodel
from melding.mcmc.assisted import AssistedMerge

UNITS = 25
CENTRES = np.linspace(-1, 2, UNITS)


def draw_left(rng, draws, warmup, unit):
    a = rng.normal(CENTRES[unit], 1, draws)
    return {"a": a, "echo": 2 * a}


def draw_right(rng, draws, warmup):
    return {"b": rng.normal(-CENTRES / 2, 0.8, (draws, UNITS))}


@njit
def left_prior(unit, a):
    return -((a[unit] - 2) ** 2) / 8


@njit
def one_unit(unit, a, b, mu):
    return -((a[unit] - mu - b[unit]) ** 2) / 2


@njit
def all_units(a, b, mu):
    return -mu * mu / 2 - np.sum((a - mu - b) ** 2) / 2


def models():
    vector = Real(UNITS)
    left = Submodel(
        "left",
        {"a": vector, "echo": vector},
        sampler=draw_left,
        units=UNITS,
        prior_marginal=left_prior,
    )
    middle = Submodel(
        "middle", {"a": vector, "b": vector, "mu": Real()}, all_units, unit_log_density=one_unit
    )
    return left, middle, Submodel("right", {"b": vector}, sampler=draw_right, units=UNITS)


def answers(weight):
    eye = np.eye(UNITS)
    residuals = np.hstack([eye, -eye, -np.ones((UNITS, 1))])
    own = np.r_[np.full(UNITS, 1 + (weight - 1) / 4), np.full(UNITS, 1 / 0.64), 1]
    shift = np.r_[CENTRES + (weight - 1) / 2, -CENTRES / 2 / 0.64, 0]
    covariance = np.linalg.inv(residuals.T @ residuals + np.diag(own))
    mean = covariance @ shift
    squared = mean[-1] ** 2 + covariance[-1, -1]
    return {"a": mean[:UNITS], "b": mean[UNITS:-1], "mu": mean[-1], "squared": squared}


@pytest.mark.parametrize("with_unit_density", [True, False])
def test_unit_wise_merge_is_exact_and_keeps_draws_whole(with_unit_density):
    left, middle, right = models()
    middle = middle if with_unit_density else replace(middle, unit_log_density=None)
    fit = sample(Chain(left, middle, right), LogPool(0.4, 1, 1))
    found = {name: values.values for name, values in fit["posterior"].items()}
    found["squared"] = found["mu"] ** 2
    assert agrees(found, answers(0.4))
    assert not agrees(found, answers(1.0))
    np.testing.assert_array_equal(found["echo"], 2 * found["a"])
    assert fit.merge_summary().acceptance.min() > 0.5


def meld_a_rare_state():
    """One stored draw in 200 is a one, and the middle makes that 200 times as likely."""
    stored = np.tile(np.arange(24_000)[:, None] % 200 == 0, (1, 3))
    middle = Submodel(
        "middle",
        {"a": Real(3)},
        lambda a: np.log(200) * a.sum(),
        unit_log_density=lambda unit, a: np.log(200) * a[unit],
    )
    with warnings.catch_warnings(action="ignore"):
        fit = sample(Chain(Draws("left", {"a": stored}, units=3), middle), ProductOfExperts())
    return fit.chains("a")


def test_favoured_draws_mix_quickly_and_stay_exact(monkeypatch):
    answer, favour = {"a": np.full(3, 200 / 399)}, AssistedMerge.favour_likely_draws
    found = meld_a_rare_state()
    assert agrees({"a": found}, answer)
    assert np.mean(np.diff(found, axis=1) != 0) > 0.2  # Even proposals would switch once in 200.

    def uncorrected(merge, key):
        before = merge.sides[key].log_weights.copy()
        favour(merge, key)
        merge.sides[key].log_weights[:] = before

    monkeypatch.setattr(AssistedMerge, "favour_likely_draws", uncorrected)
    assert not agrees({"a": meld_a_rare_state()}, answer)


def test_one_side_by_unit_and_the_other_fixed():
    left, middle, _ = models()
    fit = sample(
        Chain(left, middle, Draws.point("right", {"b": np.zeros(UNITS)})), ProductOfExperts()
    )
    mean = CENTRES.sum() / 2 / (1 + UNITS / 2)
    assert agrees({"mu": fit["posterior"]["mu"].values}, {"mu": mean})


def test_units_are_refused_after_a_merge():
    left, _, _ = models()
    coupled = Submodel("coupled", dict.fromkeys("ab", Real(UNITS)), lambda a, b: 0.0, units=UNITS)
    last = Submodel("last", {"b": Real(UNITS)}, lambda b: 0.0)
    with pytest.raises(MeldingError, match="a merge may couple them"):
        sample(Chain(left, coupled, last), ProductOfExperts(), method="sequential")

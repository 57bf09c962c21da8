"""The tempered merge on what is not Gaussian: it is right, or it says that it may not be."""

import numpy as np
import pytest
from exact import sample
from numba import njit
from scipy import special, stats
from small import POSITIVE, R, has_mean, meld, rng, warns

import melding
from melding import Chain, Integer, Real, Submodel


def temper(*submodels, **options):
    return meld(*submodels, **{"method": "tempered", "draws": 1000, "warmup": 300} | options)


def by_quadrature(log_density, low, high):
    grid = np.linspace(low, high, 20_001)
    return special.softmax(log_density(grid)) @ grid


def test_a_discrete_link_reaches_a_value_that_no_stored_draw_holds():
    k = {"x": Integer(lower=0, upper=3)}
    fit = temper(
        Submodel("a", k, lambda x: -12.0 * (x - 1) ** 2),
        Submodel("b", k, lambda x: -13.0 * (x - 2) ** 2),
    )
    assert has_mean(fit, 1 + special.expit(1)) and not has_mean(fit, 1.5)


def test_heavy_tails_in_conflict_give_two_modes_their_shares():
    def first(x):
        return -3 * np.log1p(x**2 / 5)

    def second(x):
        return -3 * np.log1p((x - 12) ** 2 / 4)

    fit = temper(Submodel("a", {"x": R}, first), Submodel("b", {"x": R}, second))
    assert has_mean(fit, by_quadrature(lambda x: first(x) + second(x), -40, 50))
    assert not has_mean(fit, 6)


def test_an_own_parameter_whose_range_depends_on_the_link():
    def nested(x, z):
        return -np.log(x) - 2 * (z - 6) ** 2 if z < x else -np.inf

    fit = temper(
        Submodel("a", {"x": POSITIVE}, lambda x: np.log(x) - 3 * x),
        Submodel("b", {"x": POSITIVE, "z": POSITIVE}, nested),
    )
    assert has_mean(fit, by_quadrature(lambda x: stats.norm.logcdf(x, 6, 0.5) - 3 * x, 0.01, 15))


def test_an_ends_own_sampler_keeps_to_its_simplex():
    p, shape = {"x": Real(3, lower=0, upper=1)}, np.array([3.0, 4, 5])
    end = Submodel(
        "a",
        p,
        lambda x: (shape - 1) @ np.log(x),
        sampler=lambda rng, draws, warmup: {"x": rng.dirichlet(shape, draws)},
    )
    fit = temper(end, Submodel("b", p, lambda x: np.log(x) @ [4, 1, 2]))
    assert has_mean(fit, np.array([7, 5, 7]) / 19) and not fit.merge_summary().moved[0]


def test_an_end_whose_sampler_agrees_with_its_density_is_moved():
    end = Submodel(
        "a",
        {"x": R},
        lambda x: -x * x / 2,
        sampler=lambda rng, draws, warmup: {"x": rng.normal(size=draws)},
    )
    fit = temper(end, Submodel("b", {"x": R}, lambda x: -((x - 12) ** 2) / 2))
    assert has_mean(fit, 6) and fit.merge_summary().moved[0]


Y = rng().normal(4, 2**0.5, 100)


@njit
def layered(x, theta, y):
    return -np.sum((theta - x) ** 2 + (y - theta) ** 2) / 2


@njit
def layered_gradient(x, theta, y):
    return x + y - 2 * theta


@pytest.mark.slow
def test_a_hundred_parameters_with_a_gradient():
    options = {"gradient": layered_gradient, "gradient_of": ["theta"], "data": {"y": Y}}
    middle = Submodel("new", {"x": R, "theta": Real(100)}, layered, **options)
    fit = temper(Submodel("old", {"x": R}, njit(lambda x: -x * x / 0.18)), middle)
    mean = Y.sum() / 2 / (1 / 0.09 + 50)
    assert has_mean(fit, mean) and not has_mean(fit, mean + 0.03)
    assert abs(fit.draws("theta").std(axis=0).mean() / np.sqrt(0.5 + 1 / 4 / 61.1) - 1) < 0.01


@njit
def schools(x, tau, theta, y, s):
    spread = np.sum((theta - x) ** 2) / tau**2 + np.sum(((y - theta) / s) ** 2)
    return -(x**2) / 50 - np.log1p((tau / 5) ** 2) - len(y) * np.log(tau) - spread / 2


@pytest.mark.slow
def test_a_funnel_is_near_its_answer_and_says_that_it_did_not_mix():
    # Rubin's eight schools.
    data = {
        "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        "s": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    }
    funnel = Submodel("schools", {"x": R, "tau": POSITIVE, "theta": Real(8)}, schools, data=data)
    with warns("unmoved", "'schools'"):
        fit = meld(
            Submodel("other", {"x": R}, njit(lambda x: -((x - 20) ** 2) / 8)),
            funnel,
            method="tempered",
        )
    x, tau = np.meshgrid(np.linspace(0, 30, 200), np.arange(0.025, 100, 0.05))
    variances = tau[..., None] ** 2 + data["s"] ** 2
    logs = -(x**2) / 50 - np.log1p(tau**2 / 25) - (x - 20) ** 2 / 8
    logs -= (np.log(variances) + (data["y"] - x[..., None]) ** 2 / variances).sum(axis=-1) / 2
    assert (
        abs(fit.draws("tau").mean() - np.sum(special.softmax(logs) * tau))
        < 0.1 * fit.draws("tau").std()
    )


@pytest.mark.slow
def test_the_reported_error_covers_the_spread_between_runs():
    ends = (
        Submodel(name, {"x": R}, njit(lambda x, at: -((x - at) ** 4)), data={"at": at})
        for name, at in (("a", 0.0), ("b", 4.0))
    )
    chain = Chain(*ends)
    summaries = [
        sample(
            chain, melding.ProductOfExperts(), method="tempered", chains=2, draws=400, seed=seed
        ).summary()
        for seed in range(25)
    ]
    errors = [(s["mean"]["x"] - 2) / s.mcse_mean["x"] for s in summaries]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.3

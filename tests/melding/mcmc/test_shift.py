"""Proposals that take the own parameters along: exact on any route, and chosen when they help."""

import math

import exact
import numpy as np
import pytest
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from numba import njit
from routes import force
from scipy import special, stats
from small import R, has_mean, meld, near_half, rng, stored

from melding import Chain, Integer, Real, Submodel
from melding.mcmc import shift
from melding.mcmc.kernels import update_own
from melding.model.supports import constrain
from melding.vectors import call

UNCONVERGED = pytest.mark.filterwarnings("ignore:The chains have not converged")


ROUTES = [(1, True, "shift"), (4, False, "drag"), (3, True, "shift and drag")]


@pytest.mark.parametrize(("steps", "shifted", "name"), ROUTES)
def test_each_route_matches_quadrature_and_a_wrong_pool_does_not(steps, shifted, name, monkeypatch):
    force(monkeypatch, steps, shifted)
    fit = sample(Chain(*exact.submodels()), POOLS["log"][0])
    assert set(fit.merge_summary().move) == {name}
    assert agrees(melded_statistics(fit), melded_answers(POOLS["log"][1]))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))


@njit
def rates(x, u):
    """u ~ Gamma(4, rate x + 1), and a Poisson count of 3 for each u."""
    return np.sum(4 * np.log(x + 1) + 6 * np.log(u) - (x + 2) * u)


@njit
def rates_gradient(x, u):
    return 6 / u - (x + 2)


def rates_case(whole, density=rates, **options):
    """A skewed link, discrete or not, above a bounded latent."""
    grid, source = (
        (np.arange(60), stats.poisson(2)) if whole else (np.arange(1, 6000) / 100, stats.gamma(2))
    )
    prior = source.pmf(grid) if whole else source.pdf(grid)
    answers = exact.expectations(
        prior * (grid + 1) ** 4 / (grid + 2) ** 7, {"x": grid, "u": 7 / (grid + 2)}
    )
    supports = {"x": (Integer if whole else Real)(3, lower=0), "u": Real(3, lower=0)}
    chain = Chain(
        stored(source.rvs((48_000, 3), random_state=1)),
        Submodel("new", supports, density, **options),
    )
    return chain, answers


def found_in(fit):
    return {name: fit.chains(name) for name in "xu"}


@UNCONVERGED
@pytest.mark.parametrize(("steps", "shifted", "name"), ROUTES)
@pytest.mark.parametrize(
    ("whole", "gradient"), [(False, None), (True, None), (False, rates_gradient)]
)
def test_bounds_skew_and_discrete_links(steps, shifted, name, whole, gradient, monkeypatch):
    force(monkeypatch, steps, shifted)
    chain, answers = rates_case(whole, gradient=gradient, gradient_of=["u"])
    assert agrees(found_in(sample(chain, POOLS["poe"][0])), answers)


@UNCONVERGED
def test_a_shift_without_its_jacobian_fails(plain_loops, monkeypatch):
    def without_jacobian(z, bounds, x):
        return min(0.0, 1e300 + constrain(z, bounds, x))

    force(monkeypatch, 1, True)
    monkeypatch.setattr(shift, "constrain", without_jacobian)
    chain, answers = rates_case(False, rates.py_func)
    assert not agrees(found_in(sample(chain, POOLS["poe"][0], draws=600, warmup=100)), answers)


@UNCONVERGED
def test_a_drag_whose_steps_go_uncounted_fails(plain_loops, monkeypatch):
    def then_jump(target, gradient, update, x, now, state, row):
        """The links move a little further, which the ratio never sees."""
        x[3:] *= 1.2
        return update_own(target, gradient, update, x, call(target, x, -1), state, row)

    force(monkeypatch, 3, False)
    monkeypatch.setattr(shift, "update_own", then_jump)
    chain, answers = rates_case(False, rates.py_func)
    assert not agrees(found_in(sample(chain, POOLS["poe"][0], draws=300, warmup=100)), answers)


@njit
def normal_states(x, u):
    return -np.sum((u - x) ** 2) / 2 - np.sum(u**2) / 18


@njit
def heavy_states(x, u):
    return -2 * np.sum(np.log1p((u - x) ** 2)) - np.sum((u - 1) ** 2) / 18


@njit
def counts(x, u):
    total = 0.0
    for i in range(len(x)):
        total += u[i] * (2 + x[i] / 3) - np.exp(2 + x[i] / 3) - math.lgamma(u[i] + 1) + u[i] / 20
    return total


@njit
def funnels(x, u):
    return -np.sum(u**2 * np.exp(-x)) / 2 - np.sum(x) / 2 - np.sum(u**2) / 18


@pytest.mark.parametrize(
    ("density", "own", "grid", "move"),
    [
        (normal_states, Real(30), np.linspace(-15, 15, 301), "shift"),
        (heavy_states, Real(30), np.linspace(-15, 15, 301), "shift"),
        (counts, Integer(30, lower=0), np.arange(90), "shift"),
        pytest.param(funnels, Real(30), np.linspace(-15, 15, 1501), "drag", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_many_links_beside_latent_states(density, own, grid, move):
    links = np.linspace(-6, 6, 121)
    logs = [[density(np.array([x]), np.array([u])) - x * x / 2 for u in grid] for x in links]
    weights = special.softmax(logs)
    old = stored(rng().standard_normal((16_000, own.size)))
    fit = meld(old, Submodel("new", {"x": Real(own.size), "u": own}, density))
    assert move in fit.merge_summary().move[0] and not fit.attrs["approximate"]
    assert has_mean(fit, weights.sum(axis=1) @ links) and has_mean(
        fit, weights.sum(axis=0) @ grid, "u"
    )
    assert not has_mean(fit, weights.sum(axis=1) @ links + 0.2)


def test_a_shift_carries_the_chain_between_stored_modes():
    draws = rng(1).choice([0.0, 12.0], 16_000, p=[0.8, 0.2]) + rng(2).normal(0, 0.5, 16_000)
    fit = meld(stored(draws), Submodel("new", {"x": R, "z": R}, lambda x, z: -2 * (z - x) ** 2))
    assert has_mean(fit, 2.4) and has_mean(fit, 2.4, "z")


def test_a_ridge_is_shifted_along_though_offers_are_accepted_little_more_often():
    """The middle pulls x from 0 to 1.2, so that many offers fail on any route."""
    ridge = Submodel(
        "new", {"x": R, "z": R}, lambda x, z: -((z - x) ** 2) / 3 - 0.75 * (x - 2) ** 2
    )
    fit = meld(stored(rng().normal(size=16_000)), ridge)
    assert list(fit.merge_summary().move) == ["shift"]
    assert has_mean(fit, 1.2) and has_mean(fit, 1.2, "z")


def test_an_easy_merge_stays_plain():
    loose = Submodel("new", {"x": R, "z": R}, lambda x, z: -((z - x) ** 2) / 8)
    for middle in (loose, near_half()):
        fit = meld(stored(rng().normal(size=8000)), middle, chains=2, draws=2000)
        assert list(fit.merge_summary().move) == ["plain"]


@njit
def tight(x, z):
    return -50 * np.sum((z - x) ** 2)


@pytest.mark.parametrize(
    ("support", "source"),
    [(Real(20, lower=0), stats.gamma(2)), (Integer(20, lower=0, upper=1), stats.bernoulli(0.4))],
)
@pytest.mark.slow
def test_states_that_follow_a_bounded_link_on_its_own_scale(support, source):
    old = stored(source.rvs((8000, 20), random_state=1))
    fit = meld(old, Submodel("new", {"x": support, "z": Real(20)}, tight), draws=2000)
    assert list(fit.merge_summary().move) == ["shift"] and has_mean(fit, source.mean(), "z")

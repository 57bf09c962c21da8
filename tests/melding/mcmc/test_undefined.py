"""Overflow far from the posterior is a rejection. Within it, it is an error with the point."""

import math

import numpy as np
import pytest
from numba import njit
from scipy import special
from small import R, has_mean, meld, rng, stored

from melding import MeldingError, Real, Submodel

Y, AGE = np.array([0, 1, 1, 0, 1.0]), np.array([30, 55, 60, 45, 40.0])


def logistic(x):
    p = 1 / (1 + np.exp(-x * AGE))
    return np.sum(Y * np.log(p) + (1 - Y) * np.log(1 - p)) - x**2 / 2


def steep(x):
    return 3000 * x - math.exp(1000 * x)


def undeclared_scale(x):
    return -9 * np.log(x) - 5 / x**2


def divides(x):
    return -x * x / 2 + 0 / max(0.0, 6 - abs(x))


@pytest.mark.parametrize(
    ("density", "ends"),
    [
        (logistic, (-0.2, 0.2)),
        (steep, (-0.01, 0.005)),
        (undeclared_scale, (0.05, 60)),
        (njit(divides), (-5, 5)),
    ],
)
def test_textbook_densities_that_fail_far_out(density, ends):
    grid = np.linspace(*ends, 4001)
    weights = special.softmax([density(x) for x in grid])
    assert has_mean(meld(Submodel("a", {"x": R}, density)), weights @ grid)


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (lambda x: -x + 0 * np.log(x), r"is NaN at x=-"),
        (lambda x: -x * x / 2 + 0 * math.sqrt(2 - x), r"raises ValueError .* at x=2"),
        (lambda x: np.inf if x > 2 else -x * x / 2, r"is \+inf at x=2"),
        (lambda x: float(np.ones(2) @ np.ones(3)), "raises ValueError"),
        (lambda x: None, "must return one number"),
        (njit(lambda x: np.array([x, x])), "numba cannot compile the log density of 'a'"),
    ],
)
def test_a_failure_where_the_posterior_lives(density, words):
    with pytest.raises(MeldingError, match=words):
        meld(Submodel("a", {"x": R}, density), chains=1)


@pytest.mark.parametrize(
    ("support", "log_density", "within", "beyond"),
    [
        (Real(lower=0), lambda x: -np.log(x) - np.log(x) ** 2 / 50, np.exp(7.5), np.exp(25)),
        (Real(lower=0), lambda x: -np.log(x) - np.log(x) ** 2 / 8, np.exp(4.8), np.exp(10)),
        (Real(upper=0), lambda x: -np.log(-x) - np.log(-x) ** 2 / 18, np.exp(6), np.exp(15)),
        (R, lambda x: -1.5 * np.log1p(x * x / 2), 16, 1000),
    ],
)
def test_a_long_tail_is_judged_by_its_mass(support, log_density, within, beyond):
    """From 0.4% to 7% of the mass lies past `within`, and about a millionth past `beyond`."""

    def cut_at(edge):
        return Submodel("a", {"x": support}, lambda x: np.nan if abs(x) > edge else log_density(x))

    with pytest.raises(MeldingError, match="is NaN at x="):
        meld(cut_at(within))
    assert np.abs(meld(cut_at(beyond), thin=4).draws("x")).max() > within


def test_stored_draws_are_judged_alike():
    def rooted(x, shift):
        return 20 * np.log(x + shift) - 10 * (x + shift) if shift else np.sqrt(x)

    old = stored(rng().normal(size=16_000))
    grid = np.linspace(-1.99, 5, 2000)
    weights = special.softmax(rooted(grid, 2) - grid**2 / 2)
    assert has_mean(meld(old, Submodel("new", {"x": R}, rooted, data={"shift": 2})), weights @ grid)
    with pytest.raises(MeldingError, match="of 'new' is NaN at x=-"):
        meld(old, Submodel("new", {"x": R}, rooted, data={"shift": 0}))

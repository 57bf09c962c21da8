"""A submodel's functions are compared with one another."""

from dataclasses import replace

import numpy as np
import pytest
from numba import njit
from small import R, has_mean, meld, rng, stored, warns

from melding import MeldingError, Real, Submodel

NOISE = rng()


def five(**options):
    """Alone its means are 0.75, and beside N(0, 1) they are 0.5."""
    return Submodel("new", {"x": Real(5)}, lambda x: -np.sum(x**2 + (x - 1.5) ** 2) / 2, **options)


def test_a_short_gradient_is_refused():
    with pytest.raises(MeldingError, match=r"gradient of 'new' .* at least 5; found 3"):
        meld(five(gradient=lambda x: (1.5 - 2 * x)[:3]))


@pytest.mark.parametrize(
    "gradient",
    [lambda x: 2 * x - 1.5, lambda x: (1.5 - 2 * x)[::-1], lambda x: -x, lambda x: x * np.nan],
)
def test_a_wrong_gradient_is_the_first_warning(gradient):
    with warns("gradient", "disagrees", "'x'"):
        fit = meld(five(gradient=gradient), chains=1, draws=100, warmup=100)
    first, *effects = fit.attrs["warnings"].splitlines()
    assert first.endswith("[gradient]") and all("the warning 'gradient'" in w for w in effects)


def test_a_gradient_that_fails_in_part_of_the_posterior():
    with warns("gradient", "fails at"):
        meld(five(gradient=lambda x: 1.5 - 2 * x + 0 * np.sqrt(1.8 - x[0])), chains=2, draws=500)


def test_a_right_gradient_need_not_know_of_the_pool():
    end = Submodel("old", {"x": Real(5)}, lambda x: -x @ x / 2, gradient=lambda x: -x)
    assert has_mean(meld(end, five(gradient=lambda x: 1.5 - 2 * x), method="normal"), 0.5)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_unit_density_must_hold_every_term(compiled):
    old, wrap = stored(rng().normal(size=(8000, 5)), units=5), njit if compiled else lambda f: f
    model = replace(five(), log_density=wrap(five().log_density))
    with warns("unit-density", "of 'new'"):
        meld(
            old,
            replace(model, unit_log_density=wrap(lambda x, unit: -((x[unit] - 1.5) ** 2) / 2)),
            chains=1,
            draws=300,
        )
    right = wrap(lambda x, unit: 7 - (x[unit] ** 2 + (x[unit] - 1.5) ** 2) / 2)
    assert has_mean(meld(old, replace(model, unit_log_density=right), chains=1), 0.5)


def test_an_index_past_the_end_in_compiled_code():
    @njit
    def density(x, y):
        return -((x - y[2]) ** 2) / 2 if abs(y[2]) < 9 else -x * x / 2

    with warns("out-of-bounds", "index 2"):
        meld(Submodel("a", {"x": R}, density, data={"y": np.zeros(2)}), chains=1)


def changes_its_argument(x):
    x -= 1
    return -x @ x / 2


@pytest.mark.parametrize("density", [changes_its_argument, lambda x: NOISE.normal() - x @ x])
def test_a_density_that_is_not_a_function_of_its_arguments(density):
    with warns("unrepeatable", "'a'"):
        meld(Submodel("a", {"x": Real(2)}, density), chains=1, draws=100)


@njit
def funnel(x, z):
    return -x * x / 4.5 - len(z) * x - z @ z * np.exp(-2 * x) / 2


@njit
def funnel_gradient(x, z):
    return np.append(-x / 2.25 - len(z) + z @ z * np.exp(-2 * x), -z * np.exp(-2 * x))


def test_divergent_moves_in_a_funnel():
    with warns("divergent", "'a'"):
        meld(Submodel("a", {"x": R, "z": Real(3)}, funnel, gradient=funnel_gradient), thin=1)


@pytest.mark.parametrize(
    ("support", "density", "words"),
    [
        (Real(lower=0, upper=1), lambda x: 9 * np.log(x) - 0.999 * np.log1p(-x), "so near a bound"),
        (Real(lower=0), lambda x: -0.999 * np.log(x) - x, "so near a bound"),
        (Real(lower=-1e20, upper=1e20), lambda x: -(x**2) / 2, "so large"),
        (Real(lower=-1e15), lambda x: -(x**2) / 2, "so large"),
    ],
)
def test_rounding_at_a_bound(support, density, words):
    with warns("precision", words):
        meld(Submodel("a", {"x": support}, density), chains=1, draws=1000)

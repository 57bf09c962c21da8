import numpy as np
import pytest
from exact import agrees, sample
from numba.extending import is_jitted
from scipy import stats

import melding
from melding.core.target import Stored, form_target
from melding.engines.stated import FlatPrior
from melding.model import families
from melding.model.density import Term
from melding.model.marginals import as_marginal
from melding.model.part import part_of

SHAPES = {"truncnorm": (-1, 2), "truncexpon": (3,), "beta": (0.6, 2.5), "lognorm": (0.7,)}


@pytest.mark.parametrize("name", families.FAMILIES)
def test_each_family_has_scipys_values_inside_outside_and_on_its_bounds(name):
    family = getattr(stats, name)
    for shapes in (SHAPES.get(name, (2.5,) * family.numargs), (1, 4)[: family.numargs]):
        frozen = family(*shapes, 0.5, scale=2)
        arguments = families.arguments_for(frozen)
        bounds = [bound for bound in frozen.support() if np.isfinite(bound)]
        for x in [*np.linspace(-9, 30, 40), *bounds, 3]:
            np.testing.assert_allclose(families.log_density(x, **arguments), frozen.logpdf(x))


def test_parameters_go_along_the_last_axis():
    frozen, x = stats.gamma(a=[1, 2, 3], scale=2), np.arange(1.0, 7).reshape(2, 3)
    arguments = families.arguments_for(frozen)
    np.testing.assert_allclose(families.log_density(x, **arguments), frozen.logpdf(x).sum())
    with pytest.raises(ValueError, match="different shapes"):
        families.log_density(x.T.copy(), **arguments)


@pytest.mark.parametrize(
    "frozen", [stats.skewnorm(2), stats.norm(0, -1), stats.norm(np.zeros((2, 1))), stats.poisson(2)]
)
def test_anything_else_is_left_to_scipy(frozen):
    assert families.arguments_for(frozen) is None


COVARIANCE = np.array([[2.0, -0.9], [-0.9, 1.0]])


@pytest.mark.parametrize(
    ("frozen", "shape"),
    [
        (stats.multivariate_normal([1, -2], COVARIANCE), 2),
        (stats.multivariate_normal([1, -2], COVARIANCE), (3, 2)),
        (stats.multivariate_normal([1, -2], stats.Covariance.from_precision(COVARIANCE)), 2),
        (stats.multivariate_normal(1, 4), ()),
        (stats.multivariate_normal(1, 4), 3),
    ],
)
def test_a_multivariate_normal_is_compiled_with_scipys_values(frozen, shape):
    (density,) = as_marginal({"x": frozen}, "m", ["x"], {}).over(["x"])
    x = np.random.default_rng(0).normal(size=shape)[()]
    assert is_jitted(density.function)
    np.testing.assert_allclose(density({"x": x}), np.sum(frozen.logpdf(x)))


def test_a_singular_normal_is_left_to_scipy():
    frozen = stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True)
    assert families.multivariate_arguments_for(frozen) is None


@pytest.mark.parametrize("given", [lambda x: -2, {"x": lambda x: -2.0}, {"x": FlatPrior()}])
def test_a_flat_marginal_is_compiled_and_keeps_its_level(given):
    (density,) = as_marginal(given, "m", ["x"], {}).over(["x"])
    level = 0 if isinstance(given, dict) and isinstance(given["x"], FlatPrior) else -2
    assert is_jitted(density.function) and density({"x": np.ones(3)}) == level


def test_a_marginal_that_is_flat_only_in_part_is_left_alone():
    (density,) = as_marginal(lambda x: 0 if x > 0 else -np.inf, "m", ["x"], {}).over(["x"])
    assert [density({"x": 1.0}), density({"x": -1.0})] == [0, -np.inf]


def hub(shape):
    return melding.Submodel("hub", {"x": melding.Real(shape)}, lambda x: -np.sum(x**2) / 2)


@pytest.mark.parametrize(
    ("frozen", "shape", "is_weight"),
    [
        (stats.skewnorm([1, 2, 3]), 3, True),
        (stats.multivariate_normal([0, 0]), (3, 2), True),
        (stats.multivariate_normal(np.zeros(3), np.eye(3) + 1), 3, False),  # It ties the units.
    ],
)
def test_a_marginal_with_a_term_for_each_unit_stays_out_of_the_loop(frozen, shape, is_weight):
    (density,) = as_marginal({"x": frozen}, "m", ["x"], {}).over(["x"])
    draws = {"x": np.ones((5, *np.atleast_1d(shape)))}
    model = part_of(hub(shape)).conditional(draws, None, 0)
    target = form_target(model, [Term(-1, density)], [Stored("m", draws, 3)])
    assert (len(target.weights["m"]), len(target.unit_terms)) == ((1, 1) if is_weight else (0, 2))


def test_each_unit_has_its_own_prior_divided_out():
    """Each study's posterior is N(1, 0.6^2), under a Gumbel prior of its own."""
    prior, x = stats.gumbel_l([0.5, 1.5, 3.0], 2), np.linspace(-6, 6, 4001)[:, None]
    draws = np.random.default_rng(0).normal(1, 0.6, (40_000, 3))
    studies = melding.Draws("studies", {"x": draws}, units=3, prior_marginal={"x": prior})
    fit = sample(melding.Chain(studies, hub(3)), melding.CompleteDictatorialPool("hub"))

    def means(divided):
        weights = stats.norm(1, 0.6).pdf(x) * stats.norm.pdf(x) / divided
        return {"x": np.sum(x * weights, axis=0) / weights.sum(axis=0)}

    assert agrees({"x": fit.chains("x")}, means(prior.pdf(x)))
    assert not agrees({"x": fit.chains("x")}, means(prior.pdf(x)[:, ::-1]))

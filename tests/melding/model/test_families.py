import numpy as np
import pytest
from numba.extending import is_jitted
from scipy import stats

from melding.engines.stated import FlatPrior
from melding.model import families
from melding.model.marginals import as_marginal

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


@pytest.mark.parametrize("given", [lambda x: -2, {"x": lambda x: -2.0}, {"x": FlatPrior()}])
def test_a_flat_marginal_is_compiled_and_keeps_its_level(given):
    (density,) = as_marginal(given, "m", ["x"], {}).over(["x"])
    level = 0 if isinstance(given, dict) and isinstance(given["x"], FlatPrior) else -2
    assert is_jitted(density.function) and density({"x": np.ones(3)}) == level


def test_a_marginal_that_is_flat_only_in_part_is_left_alone():
    (density,) = as_marginal(lambda x: 0 if x > 0 else -np.inf, "m", ["x"], {}).over(["x"])
    assert [density({"x": 1.0}), density({"x": -1.0})] == [0, -np.inf]

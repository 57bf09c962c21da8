import numpy as np
import pytest
from scipy import stats

from melding.model import families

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

"""The moves of a submodel's own parameters."""

import numpy as np
import pytest
from exact import agrees, sample
from numba import njit
from scipy import special

from melding import Real, Submodel


@njit
def bounded_density(positive, share, negative):
    return (
        np.sum(2 * np.log(positive) - positive)
        + np.log(share - 1)
        + 3 * np.log(3 - share)
        + 4 * np.log(-negative)
        + 2 * negative
    )


@njit
def bounded_gradient(positive, share, negative):
    rest = np.array([1 / (share - 1) - 3 / (3 - share), 4 / negative + 2])
    return np.concatenate((2 / positive - 1, rest))


@pytest.mark.parametrize("gradient", [None, bounded_gradient])
def test_kernels_respect_every_kind_of_bound(gradient):
    supports = {
        "positive": Real(2, lower=0),
        "share": Real(lower=1, upper=3),
        "negative": Real(upper=0),
    }
    fit = sample(Submodel("bounded", supports, bounded_density, gradient=gradient))
    found = {name: values.values for name, values in fit["posterior"].items()}
    found["log"] = np.log(found["positive"])
    answers = {"positive": [3, 3], "share": 5 / 3, "negative": -2.5, "log": special.digamma(3)}
    assert agrees(found, answers)
    assert not agrees(found, {"positive": [2, 2]})  # What a missing Jacobian would give.
    assert fit.summary().ess_bulk.min() > (0.5 if gradient else 0.15) * fit.draws("share").size


def test_warm_up_finds_scales_that_differ_by_many_orders():
    model = Submodel(
        "scales",
        {"tight": Real(), "wide": Real()},
        lambda tight, wide: -(((tight - 1000) / 0.001) ** 2) / 2 - (wide / 1e4) ** 2 / 2,
    )
    fit = sample(model, warmup=1000, draws=500)
    tight, wide = (fit["posterior"][name].values for name in ("tight", "wide"))
    found = {"tight": ((tight - 1000) / 0.001) ** 2, "wide": (wide / 1e4) ** 2}
    assert agrees(found, {"tight": 1, "wide": 1})

"""A pool that does not fit its chain is refused."""

from dataclasses import replace

import exact
import numpy as np
import pytest
from exact import sample

import melding
from melding import Chain, LinearPool, LogPool, MeldingError


@pytest.mark.parametrize(
    ("make_pool", "message"),
    [
        (lambda: LogPool(0.5, -0.5, 0.5), "not negative"),
        (lambda: LinearPool(1, np.nan, 1, 1), "finite"),
        (lambda: LogPool(0.5, 0.5), "each of the 3 submodels; found 2"),
        (lambda: LinearPool(1, 1, 1), "each submodel of each of the 2 links, or 4 in all"),
        (lambda: LogPool(1, 0, 0), "leaves the prior of b flat"),
        (lambda: LinearPool((0, 0), (1, 1)), "leaves the prior of a flat"),
        (lambda: melding.PartialDictatorialPool("left", LogPool(1, 0, 0)), "b flat"),
        (lambda: melding.CompleteDictatorialPool("right", "right"), "'right' has no prior for a"),
        (lambda: melding.PartialDictatorialPool("nobody"), "no submodel 'nobody'"),
        (lambda: None, "needs a pool"),
    ],
)
def test_bad_pools(make_pool, message):
    with pytest.raises(MeldingError, match=message):
        sample(Chain(*exact.submodels()), make_pool())


def test_a_prior_marginal_is_asked_for_only_where_it_does_not_cancel():
    left, middle, right = exact.submodels()
    chain = Chain(left, replace(middle, prior_marginal=None), right)
    assert "v" in sample(chain, LogPool(0.5, 1, 0.5))["posterior"]
    with pytest.raises(MeldingError, match="prior marginal of 'middle' over a, b"):
        sample(chain, LogPool(1, 0.5, 1))

"""An error names its cause where that is the data, or the sign of the density."""

import warnings

import numpy as np
import pytest
from numba import njit
from scipy import stats
from small import POSITIVE, SHARE, R, has_mean, meld, rng, stored, warns

from melding import Integer, MeldingError, Submodel

X, GAPPED = np.arange(4.0), np.array([1, 2, np.nan, 4])
Y = rng().normal(1, 2, 30)
FIRST = Submodel("first", {"x": R}, lambda x: -x * x / 2)


def line(x, t, y):
    return -np.sum((y - x * t) ** 2) / 2


def product(x, t, y):
    return x * np.dot(t, y) - x * x


def looped(x, t, y):
    return -sum((y[i] - x * t[i]) ** 2 for i in range(len(y)))


def skipping(x, t, y):
    return -np.nansum((y - x * t) ** 2) / 2


@pytest.mark.parametrize("before", [[], [FIRST]], ids=["first stage", "merge"])
@pytest.mark.parametrize("density", [line, njit(line), product, njit(product), looped])
@pytest.mark.parametrize(
    ("data", "words"),
    [({"t": X, "y": GAPPED}, "NaN, first at y[2]"), ({"t": X[:3], "y": X}, "'t' has 3, 'y' has 4")],
)
def test_faulty_data_are_named(before, density, data, words):
    with pytest.raises(MeldingError) as caught:
        meld(*before, Submodel("a", {"x": R}, density, data=data))
    message = str(caught.value)
    assert words in message and "Declare" not in message and "\n" not in message


@pytest.mark.parametrize("density", [skipping, njit(skipping)])
def test_a_density_may_skip_gaps(density):
    fit = meld(Submodel("a", {"x": R}, density, data={"t": X, "y": GAPPED}))
    assert has_mean(fit, 14 / 10)


def test_gaps_that_it_skips_get_no_blame_for_missing_bounds():
    def rooted(x, t, y):
        return skipping(x, t, y) + 0 * np.sqrt(x - 1.4)

    with pytest.raises(MeldingError, match="Declare the parameter's bounds"):
        meld(Submodel("a", {"x": R}, rooted, data={"t": X, "y": GAPPED}))


def normal_loss(x, s):
    return -stats.norm.logpdf(Y, x, s).sum() - stats.halfnorm.logpdf(s, 0, 5)


def squares(x):
    return np.sum((Y - x) ** 2) / 2


@pytest.mark.parametrize(
    ("before", "parameters", "loss"),
    [
        ([], {"x": R}, squares),
        ([], {"x": Integer()}, squares),
        ([], {"x": R, "s": POSITIVE}, normal_loss),
        ([], {"x": POSITIVE}, lambda x: 3 * x - 9 * np.log(x)),
        ([], {"x": SHARE}, lambda x: -7 * np.log(x) - 3 * np.log1p(-x)),
        ([], {"x": R}, lambda x: -np.log(np.exp(-x * x / 2))),
        ([FIRST], {"x": R, "s": POSITIVE}, normal_loss),
        ([FIRST], {"x": R}, squares),
    ],
)
def test_a_negated_density_is_refused_for_its_sign(before, parameters, loss):
    with pytest.raises(MeldingError, match=r"'a' .* Check the sign"):
        meld(*before, Submodel("a", parameters, loss))


def test_beside_draws_alone_it_may_be_their_fit_that_fails_so_that_is_a_warning():
    with warns("depleted", "Check the sign"):
        meld(stored(rng().normal(size=16_000)), Submodel("a", {"x": R}, squares))


@pytest.mark.parametrize("scale", [1e-200, 1e-15, 1e15])
def test_a_sound_density_may_peak_far_along_a_bounded_scale(scale):
    gamma = Submodel("a", {"x": POSITIVE}, lambda x: 9 * np.log(x) - x / scale)
    with warnings.catch_warnings(action="ignore"):  # Its variance may underflow.
        assert np.median(meld(gamma).draws("x")) / scale == pytest.approx(9.67, rel=0.03)

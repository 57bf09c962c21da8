"""Compilation changes the speed, and nothing else."""

import numpy as np
import pytest
from exact import POOLS, sample, submodels
from numba import njit
from small import R, has_mean, meld

from melding import Chain, Real, Submodel
from melding.runtime import compiler

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
Y = np.arange(22.0).reshape(2, 11)


@njit
def of_some(x, y, used):
    return -np.sum((y.ravel()[used.ravel()] - x) ** 2) / 2


@njit
def of_a_tuple(x, y):
    return -((y[0] - x) ** 2) / 2


@pytest.mark.parametrize("used", [Y % 3 == 0, np.asfortranarray(Y > 18)])
def test_boolean_data_keep_the_loop_compiled(used, caplog):
    fit = meld(Submodel("m", {"x": R}, of_some, data={"y": Y, "used": used}))
    assert has_mean(fit, Y[used].mean()) and not caplog.text


def test_a_compiled_density_that_runs_slowly_is_logged_once_with_the_reason(caplog):
    assert has_mean(meld(Submodel("m", {"x": R}, of_a_tuple, data={"y": (1.0, 2.0)})), 1)
    (record,) = caplog.records
    assert "'y'" in record.message and "not a number or a plain array" in record.message


def curved():
    return Submodel(
        "m",
        {"x": Real(3, lower=0)},
        lambda x: np.sum(np.log(x) - x),
        gradient=lambda x: 1 / x - 1,
        derived={"total": lambda x: x.sum()},
    )


@pytest.mark.parametrize("models", [submodels(compiled=False), [curved()]])
def test_plain_densities_give_the_very_same_draws_in_a_compiled_loop(models, monkeypatch):
    def draws(compiled):
        monkeypatch.setattr(compiler, "_is_worth_compiling", lambda *_: compiled)
        return sample(Chain(*models), POOLS["log"][0], chains=2, draws=500)["posterior"]

    assert draws(True).equals(draws(False))


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_exception_passes_out_through_the_compiled_loop(error, monkeypatch):
    monkeypatch.setattr(compiler, "_is_worth_compiling", lambda *_: True)
    calls = []

    def density(x):
        calls.append(x)
        if len(calls) == 500:
            raise error
        return -x * x

    with pytest.raises(error):
        meld(Submodel("m", {"x": R}, density))
    assert len(calls) == 500

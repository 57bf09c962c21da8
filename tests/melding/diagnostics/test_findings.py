"""A check only looks. A cause is told before its effects, and its advice mends the fit."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numba import njit
from scipy import signal
from small import POSITIVE, R, has_mean, meld, near_half, rng, stored, warns

from melding import Draws, Integer, Real, Submodel
from melding.diagnostics import checks
from melding.mcmc.treatments import Proposed


def said_of(*submodels, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = meld(*submodels, **options)
    assert [str(warning.message) for warning in caught] == fit.attrs["warnings"].splitlines()
    return fit.attrs["warnings"].splitlines()


def advised(warning):
    option, value = re.search(r"Use (thin|draws)=(\d+)\.", warning).groups()
    return {option: int(value)}


def test_checks_that_fail_change_no_draw_and_are_reported_as_not_checked(monkeypatch, capsys):
    def check_anything(*arguments):
        raise RuntimeError("broken")

    models = (
        stored(rng().normal(size=4000)),
        Submodel("new", {"x": R, "z": R}, lambda x, z: -((z - x) ** 2)),
    )
    sound = meld(*models)
    monkeypatch.setattr(checks, "OF_ONE_MERGE", (check_anything,))
    monkeypatch.setitem(checks.OF_A_SIDE, Proposed, [check_anything])
    for name in ("check_convergence", "check_stan"):
        monkeypatch.setattr(checks, name, check_anything)
    fit = meld(*models)
    assert fit["posterior"].equals(sound["posterior"]) and not sound.attrs["not_checked"]
    assert fit.attrs["not_checked"] == "anything, as that check raised RuntimeError: broken"
    assert "Not checked: anything" in repr(fit) and "Not checked" in capsys.readouterr().err


def test_a_density_that_fails_only_where_a_check_looks():
    table = np.log([0.2, 0.5, 0.3])
    fit = meld(
        stored(rng().integers(3, size=16_000)),
        Submodel("new", {"x": Integer(lower=0)}, lambda x: table[x]),
    )
    assert has_mean(fit, 1.1) and "IndexError" in fit.attrs["not_checked"]


@njit
def bent(x, z):
    return -x * x / 2 - 200 * (z - x * x) ** 2


@njit
def tie(a, b):
    return -((a - b) ** 2) / 2


def links(count):
    """Submodels that pass x along a random walk, and say nothing about it."""
    names = ["x", *(f"v{i}" for i in range(count))]
    return [
        Submodel(f"m{i}", {"a": R, "b": R}, tie, rename={"a": names[i], "b": names[i + 1]})
        for i in range(count)
    ]


@pytest.mark.slow
def test_a_slow_first_stage_gets_the_first_warning_and_its_advice_mends_all():
    models = Submodel("bent", {"x": R, "z": R}, bent), *links(3)
    options = {"method": "sequential", "draws": 2000, "thin": 1}
    warning, effect = said_of(*models, **options)
    assert warning.startswith("At 'm0', the 8000 draws of x from 'bent'")
    assert re.match(r"The chains have not converged for [xz] of 'bent'", effect)
    assert has_mean(meld(*models, **options | advised(warning)), 0)


def test_too_few_draws_are_mended_by_the_number_advised():
    models = Submodel("old", {"x": R}, lambda x: -x * x / 2), near_half()
    warning, effect = said_of(*models, draws=20)
    assert warning.endswith("[few-effective]") and "the warning 'few-effective'" in effect
    assert has_mean(meld(*models, **advised(warning)), 0.25)


def test_sticky_stored_draws_get_the_first_warning_and_a_longer_run_mends_it():
    def old(count):
        return stored(signal.lfilter([0.14], [1, -0.99], rng().normal(size=count + 500))[500:])

    warning, _ = said_of(old(4000), *links(3), method="sequential")
    assert "Run the sampler that made 'old' for longer" in warning
    assert has_mean(meld(old(200_000), *links(3), method="sequential"), 0)


def test_depleted_units_are_named():
    centres = np.where(np.isin(np.arange(12), [3, 7]), 9.0, 0.0)
    new = Submodel("new", {"x": Real(12)}, lambda x: -np.sum((x - centres) ** 2) / 2)
    warning, _ = said_of(stored(rng().normal(size=(4000, 12)), units=12), new, draws=500)
    assert "depleted in units 3, 7 " in warning


def test_separate_causes_are_all_told_with_a_slip_first():
    far = Submodel(
        "new", {"x": R, "y": POSITIVE}, lambda x, y: -2 * (x - 9) ** 2, data={"stray": 1}
    )
    few = Draws("few", {"y": rng().gamma(2, size=60)})
    said = said_of(stored(rng().normal(size=4000)), far, few, rescue=False)
    assert [w.rpartition(" ")[2] for w in said] == [
        "[unused-data]",
        "[few-effective]",
        "[depleted]",
        "[unconverged]",
    ]


def test_an_unseen_value_is_reached_by_the_method_advised():
    k = {"x": Integer(lower=0, upper=3)}
    models = (
        Submodel("a", k, lambda x: -12.0 * (x - 1) ** 2),
        Submodel("b", k, lambda x: -13.0 * (x - 2) ** 2),
    )
    with warns("unseen-value", "method='joint'"):
        meld(*models)
    assert has_mean(meld(*models, method="joint"), 1 + 1 / (1 + np.exp(-1)))


def saved(x, **statistics):
    axes = ("chain", "draw")
    groups = {
        "posterior": xr.Dataset({"x": (axes, x[0]), "tau": (axes, x[1])}),
        "sample_stats": xr.Dataset({name: (axes, flags) for name, flags in statistics.items()}),
    }
    return Draws("old", xr.DataTree.from_dict(groups), links={"x": "x"})


@pytest.mark.parametrize("apart", [0, 1])
@pytest.mark.parametrize(
    ("flag", "kind"),
    [("diverging", "stan-divergent"), ("maxdepth_reached", "stan-depth")],
)
def test_one_bad_iteration_does_not_hide_chains_that_disagree(flag, kind, apart):
    x = rng().standard_normal((2, 4, 1000))
    x[apart, 3] += 5
    wide = Submodel("new", {"x": R}, lambda x: -x * x / 200)
    said = said_of(saved(x, **{flag: np.arange(4000).reshape(4, 1000) == 0}), wide)
    assert said[0].endswith(f"[{kind}]") and said[-1].endswith("[unconverged]")
    assert re.search(rf"{['x', 'old.tau'][apart]} of 'old'.*R-hat 1\.[45]", said[-1])


def test_a_first_stage_that_is_a_little_short_does_not_hide_a_later_one_that_is_stuck():
    x = signal.lfilter([0.5], [1, -0.87], rng().standard_normal((2, 4, 1000)))
    modes = Submodel("new", {"x": R, "z": R}, lambda z: -200 * (abs(z) - 2) ** 2)
    (warning,) = said_of(saved(x), modes, chains=4, seed=1)
    assert "x of 'old'" in warning and "z of 'new'" in warning


@pytest.mark.parametrize("header", ["log_p__,log_q__", "lp_approx__,lp__"])
def test_stans_approximations_are_known_by_their_columns(header, tmp_path):
    table = pd.DataFrame(rng().normal(size=(4000, 3)), columns=[*header.split(","), "x"])
    table.to_csv(tmp_path / "draws.csv", index=False)
    for source in (table, tmp_path / "draws.csv"):
        (warning,) = said_of(Draws("old", source, links={"x": "x"}), near_half())
        assert warning.endswith("[approximate-draws]")

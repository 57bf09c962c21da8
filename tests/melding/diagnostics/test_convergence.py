"""Whether chains agree, and Stan's own diagnostics where they come with stored draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal
from small import R, meld, near_half, rng, stored, warns

from melding import Draws, Fit, Submodel
from melding.diagnostics import convergence
from melding.diagnostics.effective import mixing


def test_keep_does_not_narrow_the_check():
    def density(x, z):
        return (
            np.logaddexp(np.log(9) - 5 * (z - 3) ** 2, -5 * (z + 3) ** 2) - (x - 0.05 * z) ** 2 / 2
        )

    with warns("unconverged", "for z"):
        fit = meld(
            stored(rng().normal(size=16_000)),
            Submodel("new", {"x": R, "z": R}, density),
            keep=["x"],
            chains=8,
            draws=500,
            thin=1,
        )
    assert "[unconverged]" in fit.attrs["warnings"]


@pytest.mark.parametrize("slow", ["x", "y"])
def test_the_advice_names_the_neighbour_whose_draws_disagree(slow):
    draws = {name: rng(k).normal(size=16_000) for k, name in enumerate("xy")}
    draws[slow][:4000] += 0.6
    left, right = (Draws(f"of {name}", {name: values}) for name, values in draws.items())
    middle = Submodel("new", {"x": R, "y": R}, lambda x, y: -(x**2 + y**2) / 50)
    with warns("few-effective", f"Run the sampler that made 'of {slow}'"):
        meld(left, middle, right)


def chains_of(draws):
    return Draws("old", {"x": np.concatenate(draws)})


@pytest.mark.parametrize("change", [lambda x: x + 0.45, lambda x: 1.8 * x])
def test_one_chain_with_another_centre_or_spread(change):
    draws = rng().normal(size=(4, 4000))
    with warns("unconverged"):
        meld(chains_of([change(draws[0]), *draws[1:]]))


def test_chance_alone_does_not_fail_r_hat():
    """Among 200 sound elements with an ESS near 1,200, some always have an R-hat above 1.01."""
    noise = rng().normal(size=(4, 1500, 200))
    draws = signal.lfilter([1], [1, -0.54], noise, axis=1)[:, 500:]
    assert meld(chains_of(draws)).summary().r_hat.max() > 1.01


def stan_frame(**columns):
    quiet = {"divergent__": 0, "treedepth__": 3, "energy__": rng(1).normal(size=4000)}
    return pd.DataFrame({"x": rng().normal(size=4000)} | quiet | columns)


def as_csv(frame, folder):
    frame.assign(lp__=0).to_csv(folder / "draws.csv", index=False)
    return folder / "draws.csv"


def as_arviz(frame, folder):
    names = {"divergent__": "diverging", "treedepth__": "tree_depth", "energy__": "energy"}
    groups = {"posterior": frame[["x"]], "sample_stats": frame[list(names)].rename(columns=names)}
    return xr.DataTree.from_dict(
        {
            name: xr.Dataset(
                {k: (("chain", "draw"), v.to_numpy().reshape(4, -1)) for k, v in table.items()}
            )
            for name, table in groups.items()
        }
    )


@pytest.mark.parametrize("keep_as", [lambda frame, folder: frame, as_csv, as_arviz])
def test_stans_diagnostics_in_stored_draws(keep_as, tmp_path):
    def meld_with(**columns):
        return meld(Draws("old", keep_as(stan_frame(**columns), tmp_path)), near_half(), draws=1000)

    assert list(meld_with()["posterior"].data_vars) == ["x"]
    with warns("stan-depth", "4000 of the 4000"):
        meld_with(treedepth__=10)
    with warns("stan-energy", "E-BFMI"):
        meld_with(energy__=rng(2).normal(size=4000).cumsum())
    with warns("stan-divergent", "of 'old'", "adapt_delta"):
        fit = meld_with(divergent__=(stan_frame().x > 2).astype(int))
    fit.save(tmp_path / "fit.nc")
    opened = Fit.open(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened["sample_stats"]["diverging"], fit.chains("x") > 2)


@pytest.mark.parametrize("shape", [(4, 1000), (3, 501), (1, 200), (4, 5), (2, 3)])
@pytest.mark.parametrize("form", [np.positive, np.round, np.sign, lambda x: x**9])
def test_mixing_equals_arviz(shape, form):
    draws = form(signal.lfilter([1], [1, -0.8], rng().normal(size=shape)))
    draws[0] *= 3
    with np.errstate(all="ignore"):
        theirs = array_stats.ess(draws), array_stats.rhat(draws) if shape[0] > 1 else np.nan
    np.testing.assert_allclose(mixing(draws), theirs, rtol=1e-9)


def test_a_fault_far_back_in_a_long_chain_is_blamed_there_and_examined_twice(monkeypatch):
    examined, describe = [], convergence._unconverged

    def noted(run, stage, poor):
        examined.append(stage.model.name)
        return describe(run, stage, poor)

    def step(k):
        names = {"x": f"x{k}", "y": f"x{k + 1}"}
        return Submodel(f"m{k}", {"x": R, "y": R}, lambda x, y: -(x**2) / 50 - y**2, rename=names)

    monkeypatch.setattr(convergence, "_unconverged", noted)
    apart = np.repeat([0.0, 1, 2, 3], 4000) + rng().normal(size=16_000)
    first = Draws("old", {"x0": rng(1).normal(size=16_000), "apart": apart})
    with warns("unconverged", "for apart of 'old'"):
        meld(first, *map(step, range(4)), method="sequential")
    assert examined == ["old", "m3"]

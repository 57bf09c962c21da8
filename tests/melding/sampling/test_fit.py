import exact
import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from exact import POOLS, sample

from melding import Chain, Fit, MeldingError


@pytest.fixture(scope="module")
def fit():
    return sample(Chain(*exact.submodels()), POOLS["log"][0], chains=4, draws=4000)


def test_a_fit_is_a_datatree_that_arviz_reads(fit):
    assert isinstance(fit, xr.DataTree)
    summary = fit.summary()
    assert list(summary.index) == ["a", "u_left", "b", "v", "u_right"]
    draws = fit["posterior"]["v"].values
    assert summary.ess_bulk["v"] == pytest.approx(array_stats.ess(draws))
    assert summary["q0.1"]["v"] == np.quantile(draws, 0.1)


def test_merge_summary_counts_the_distinct_draws(fit):
    merges = fit.merge_summary().set_index("neighbour")
    assert merges.stored["left"] == 16_000
    # Stage one repeats a draw when it rejects, so indices outnumber values.
    assert len(np.unique(fit.draws("a"))) <= merges.distinct["left"] < 16_000
    moves = np.mean(np.diff(fit["posterior"]["a"].values) != 0)
    assert merges.acceptance["left"] == pytest.approx(moves, abs=0.01)


def test_reported_error_covers_the_spread_between_independent_runs():
    fit = sample(Chain(*exact.submodels()), POOLS["log"][0], chains=60, draws=1500)
    actual = fit["posterior"]["a"].values.mean(axis=1).std(ddof=1) / np.sqrt(60)
    assert 0.75 < fit.summary("a").mcse_mean["a"] / actual < 2


def test_netcdf_round_trip(fit, tmp_path):
    fit.save(tmp_path / "a fit.nc")
    opened = Fit.open(tmp_path / "a fit.nc")
    assert opened.summary().equals(fit.summary())
    assert opened.merge_summary().equals(fit.merge_summary())


def test_a_truncated_file_is_named(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(MeldingError, match=r"fit\.nc: expected a whole netCDF file"):
        Fit.open(path)

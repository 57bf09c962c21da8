"""A fit in ArviZ, PyMC, NumPyro and coda. All data are made up."""

import subprocess
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from engines import need
from scipy import stats

import melding
from melding import Chain, Draws, MeldingError, MeldingWarning, Real, Submodel
from melding.engines import NumPyro, PyMC, Stan
from melding.sampling.fit import build_fit

OPTIONS = {"seed": 1, "workers": 1, "draws": 1000}
Y = np.array([0.3, -0.5, 1.2, 0.8, 0.1, 0.5])
RELEASED = sorted((Path(__file__).parents[2] / "released").glob("*/**/*.nc"))


def meld(new):
    """x ~ N(0, 0.5) from before, a ~ N(0, 10), and each of Y ~ N(a + x, 1)."""
    old = Draws("old", {"level": np.random.default_rng(0).normal(0, 0.5, 8000)})
    return melding.sample(Chain(old, new), melding.CompleteDictatorialPool("old"), **OPTIONS)


def check_predictions(predicted):
    """Had `a` been drawn from its prior, the sd would be 10."""
    assert abs(predicted.mean() - Y.mean()) < 0.06 and abs(predicted.std() - (7 / 6) ** 0.5) < 0.03


def check_loo(data):
    import arviz

    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / 5, (6 / 5) ** 0.5).sum()
    assert abs(arviz.loo(data).elpd_loo - exact) < 0.15


@pytest.mark.slow
@pytest.mark.xdist_group("pymc")
@pytest.mark.parametrize("is_input", [False, True])
def test_pymc_predicts_and_arviz_summarises_and_plots(is_input):
    need("pymc")
    import arviz
    import pymc as pm

    def written(x):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("a", 0, 10) + x(), 1, observed=Y)
        return model

    model = written(lambda: pm.Data("x", 5.0) if is_input else pm.Normal("x", 0, 3))
    fit = meld(PyMC("new", model, links={"x": "level"}))
    assert arviz.summary(fit.to_arviz(), round_to=9)["mean"]["level"] == pytest.approx(
        fit.draws("level").mean()
    )
    assert arviz.plot_trace(fit.to_arviz()).shape == (2, 2)
    with pytest.warns(MeldingWarning, match="such as pm.Flat") if is_input else nullcontext():
        data = fit.to_arviz("new")
    model = written(lambda: pm.Flat("x")) if is_input else model
    assert set(data.posterior) == {"a", "x"}
    predicted = pm.sample_posterior_predictive(data, model, random_seed=1, progressbar=False)
    check_predictions(predicted.posterior_predictive.y.values)
    check_loo(pm.compute_log_likelihood(data, model=model, progressbar=False))


@pytest.mark.slow
@pytest.mark.xdist_group("pymc")
def test_a_variable_that_pymc_would_draw_from_its_prior_is_warned_of():
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("x", 0, 3), 1, observed=Y)
    fit = meld(PyMC("new", model, links={"x": "level"}, monitor=[]))
    with pytest.warns(MeldingWarning, match="lacks a of 'new'"):
        fit.to_arviz("new")


@pytest.mark.slow
@pytest.mark.xdist_group("numpyro")
def test_numpyro_predicts():
    need("numpyro")
    need("pymc")  # Which brings ArviZ.
    import jax
    import numpyro
    from numpyro.distributions import Normal

    def model(y=None):
        mean = numpyro.sample("a", Normal(0, 10)) + numpyro.sample("x", Normal(0, 3))
        numpyro.sample("y", Normal(mean, 1).expand([6]), obs=y)

    data = meld(NumPyro("new", model, {"y": Y}, links={"x": "level"})).to_arviz("new")
    draws = {name: values.values for name, values in data.posterior.items()}
    check_predictions(numpyro.infer.Predictive(model, draws, batch_ndims=2)(jax.random.key(0))["y"])
    pointwise = numpyro.infer.log_likelihood(model, draws, y=Y, batch_ndims=2)
    data.add_groups(log_likelihood={"y": np.asarray(pointwise["y"])})
    check_loo(data)


@pytest.mark.slow
@pytest.mark.xdist_group("cmdstan")
def test_stans_generated_quantities_follow_the_meld(tmp_path):
    need("cmdstan")
    need("pymc")
    (tmp_path / "new.stan").write_text("""
        data { vector[6] y; } parameters { real a; real x; }
        model { a ~ normal(0, 10); x ~ normal(0, 3); y ~ normal(a + x, 1); }
        generated quantities {
          vector[6] log_lik; array[6] real y_rep = normal_rng(rep_vector(a + x, 6), 1);
          for (i in 1:6) log_lik[i] = normal_lpdf(y[i] | a + x, 1);
        }""")
    options = {"links": {"x": "level"}, "monitor": ["a", "y_rep", "log_lik"]}
    data = meld(Stan("new", tmp_path / "new.stan", {"y": Y}, **options)).to_arviz("new")
    check_predictions(data.posterior.y_rep.values)
    check_loo(data)


def test_a_submodel_gets_back_its_own_names_and_order():
    need("pymc")

    def arms(name, labels):
        means = np.array([{"drug": 1.0, "placebo": -1.0}[label] for label in labels])
        draws = np.random.default_rng(len(name)).normal(means, 1, (8000, 2))
        return Draws(name, {"x": xr.DataArray(draws, coords={"arm": labels}, dims=["draw", "arm"])})

    renamed = Submodel("c", {"own": Real(2)}, lambda own: 0.0, rename={"own": "x"})
    tree = melding.Tree(arms("a", ["drug", "placebo"]), arms("bb", ["placebo", "drug"]), renamed)
    fit = melding.sample(tree, melding.ProductOfExperts(), **OPTIONS)
    for name, variable, means in [("a", "x", [1, -1]), ("bb", "x", [-1, 1]), ("c", "own", [1, -1])]:
        found = fit.to_arviz(name).posterior[variable].mean(["chain", "draw"])
        np.testing.assert_allclose(found, means, atol=0.1)
    with pytest.raises(MeldingError, match="no submodel 'b'; it has a, bb, c"):
        fit.to_arviz("b")


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: "/".join(path.parts[-2:]))
def test_fits_of_earlier_releases_have_the_new_methods(path, tmp_path):
    need("pymc")
    fit = melding.Fit.open(path)
    name = next(iter(fit["posterior"].data_vars))
    np.testing.assert_array_equal(fit.to_arviz().posterior[name], fit.chains(name))
    with pytest.warns(MeldingWarning, match="does not record what"):
        assert name in fit.to_arviz("any").posterior
    fit.save(tmp_path / "fit.rds")
    assert name in Draws("back", tmp_path / "fit.rds").supports and fit.attrs["conflict"] == ""


@pytest.mark.xdist_group("jags")
def test_coda_reads_an_rds_with_subscripts_from_one(tmp_path):
    need("jags")
    m = np.arange(2 * 30 * 2 * 3).reshape(2, 30, 2, 3)
    build_fit({"m": m, "survey.é": m[:, :, 0, 0] / 2}).save(tmp_path / "fit.RDS")
    script = """x <- readRDS("fit.RDS"); library(coda); stopifnot(is.mcmc.list(x))
        cat(nchain(x), niter(x), x[[2]][5, "m[2,3]"],
            summary(x)$statistics[7, "Mean"], varnames(x)[1:3])"""
    said = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path, text=True)
    assert said.split() == ["2", "30", str(m[1, 4, 1, 2]), "88.5", "m[1,1]", "m[2,1]", "m[1,2]"]
    with pytest.raises(MeldingError, match="expected a whole netCDF file"):
        melding.Fit.open(tmp_path / "fit.RDS")

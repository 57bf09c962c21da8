"""What an engine cannot do is refused by name, and the advice works. All data are made up."""

import numpy as np
import pytest
import xarray as xr
from engines import need
from scipy import stats
from small import R, has_mean, meld, rng, stored

from melding import (
    Chain,
    CompleteDictatorialPool,
    Draws,
    LogPool,
    MeldingError,
    PooledPrior,
    Submodel,
)
from melding.engines import EngineError, Jags, Nimble, NumPyro, PyMC, Stan

pytestmark = pytest.mark.slow
OLD = CompleteDictatorialPool("old")


def standard(*shape, **options):
    return stored(rng().standard_normal((16_000, *shape)), **options)


def on(engine):
    return pytest.mark.xdist_group(engine)


def written(engine, folder, text, data, links, **options):
    need({"stan": "cmdstan"}.get(engine.engine, engine.engine))
    (folder / "m.txt").write_text(text)
    return engine("m", folder / "m.txt", data, links=links, **options)


# As brms writes it. Given h, x has the prior N(3, sqrt(2)).
SWITCHED = """data { real y; int prior_only; } parameters { real x; real h; }
transformed parameters { real lprior = normal_lpdf(h | 3, 1) + normal_lpdf(x | h, 1); }
model { if (!prior_only) { target += normal_lpdf(y | x, 1); } target += lprior; }"""


@on("cmdstan")
def test_a_stan_prior_that_is_not_read_comes_from_a_switch_or_a_second_program(tmp_path):
    def fit(**options):
        data = {"y": 2, "prior_only": 0}
        return meld(
            standard(), written(Stan, tmp_path, SWITCHED, data, {"x": "x"}, **options), pool=OLD
        )

    with pytest.raises(MeldingError, match=r"`prior_program`, or a switch in `prior_data`"):
        fit()
    (tmp_path / "rng.stan").write_text("generated quantities { real x = normal_rng(3, sqrt(2)); }")
    (tmp_path / "read.stan").write_text("parameters { real x; } model { x ~ normal(3, sqrt(2)); }")
    for options, source in (
        ({"prior_data": {"prior_only": 1}, "prior_draws": 20_000}, "estimated from 20000"),
        ({"prior_program": tmp_path / "rng.stan", "prior_draws": 20_000}, "estimated from 20000"),
        ({"prior_program": tmp_path / "read.stan"}, "stated"),
    ):
        found = fit(**options)
        assert has_mean(found, 1) and not has_mean(found, 1.4)  # The second keeps its prior.
        assert f"m: {source}" in found.attrs["marginals"]
    for data, words in (({"prior_only": 0}, "change nothing"), ({"prior": 1}, "no data prior")):
        with pytest.raises(MeldingError, match=words):
            fit(prior_data=data)


@on("cmdstan")
def test_stan_refuses_draws_that_break_its_constraint_and_merges_a_stochastic_matrix(tmp_path):
    text = """data { int n; } parameters { column_stochastic_matrix[n, 2] P; }
    model { 3 ~ binomial(3, P[1, 2]); }"""
    program = written(Stan, tmp_path, text, {"n": 3}, {"P": "x"})
    rows = rng().dirichlet([1, 2, 3], (16_000, 2))
    with pytest.raises(MeldingError, match=r"shape \(3, 2\) in 'm' but \(2, 3\) in 'old'"):
        meld(stored(rows), program)
    with pytest.raises(MeldingError, match="sum to one by column, and in the draws from 'old'"):
        meld(stored(rows.reshape(-1, 3, 2)), program)
    fit = meld(stored(rows.swapaxes(1, 2).round(2)), program, thin=4)
    assert has_mean(fit, np.ravel([[1 / 6, 4 / 9], [2 / 6, 2 / 9], [3 / 6, 3 / 9]]))
    assert not fit.attrs["approximate"]


@on("jags")
def test_jags_says_itself_what_it_lacks_and_shows_its_shapes_before_sampling(tmp_path):
    def never(rng, draws, warmup):
        raise AssertionError

    other = Submodel("old", {"x": R}, sampler=never)
    flat = written(Jags, tmp_path, "model { mu ~ dflat() I(0, ) }", {}, {"mu": "x"})
    with pytest.raises(EngineError, match=r"JAGS says: .*dflat"):
        meld(other, flat, pool=OLD)
    pair = written(Jags, tmp_path, "model { v ~ ddirch(a) }", {"a": [1, 1]}, {"v": "x"})
    with pytest.raises(MeldingError, match=r"shape \(\) in 'old' but \(2,\) in 'm'"):
        meld(other, pair)


@on("nimble")
def test_nimble_reads_part_of_a_link_by_name_and_never_outside_it(tmp_path):
    text = "model { for (t in 2:3) { y[t] ~ dnorm(s[2, t], 1) } }"
    program = written(Nimble, tmp_path, text, {"y": [0, 2, -1]}, {"s": "x"})
    assert has_mean(meld(standard(2, 4), program), [0, 0, 0, 0, 0, 1, -0.5, 0])
    with pytest.raises(MeldingError, match=r"shape \(2, 3\) in 'm' but \(4, 2\) in 'old'"):
        meld(standard(4, 2), program)


@on("nimble")
def test_nimble_refuses_a_partly_observed_node_and_takes_it_in_two(tmp_path):
    def program(statements):
        text = f"model {{ mu ~ dnorm(0, 1); for (i in 1:2) {{ m[i] <- mu }}\n{statements} }}"
        data = {"y": [2, np.nan]} | ({"P": np.eye(2)} if "P[" in text else {})
        return written(Nimble, tmp_path, text, data, {"mu": "x"})

    with pytest.raises(EngineError, match=r"part of the multivariate node y\[1:2\].*of their own"):
        meld(program("y[1:2] ~ dmnorm(m[1:2], P[1:2, 1:2])"))
    assert has_mean(meld(program("y[1] ~ dnorm(m[1], 1); y[2] ~ dnorm(m[2], 1)")), 1)


@on("pymc")
def test_pymc_takes_every_kind_of_initval_in_a_merge():
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        mu = pm.Normal("mu", 3, 1, initval=1.0)
        u = pm.Normal("u", mu, 1, initval="prior")
        pm.HalfNormal("s", initval="support_point")
        pm.Normal("y", u, 1, observed=3.0)
    fit = meld(standard(), PyMC("m", model, links={"mu": "x"}), pool=OLD)
    assert has_mean(fit, 1) and has_mean(fit, 2, "m.u")
    assert model.rvs_to_initial_values[mu] == 1


@on("pymc")
def test_a_pymc_transform_confines_a_link_and_hides_its_parents_prior():
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        bounded = pm.distributions.transforms.Interval(0, 1)
        h = pm.Normal("h")
        pm.Normal("t", h, 1, transform=bounded, initval=0.5)
        pm.Uniform("u", -1, 1, default_transform=bounded, initval=0.5)
    fit = meld(standard(), PyMC("m", model, links={"u": "x"}), pool=OLD)
    assert has_mean(fit, stats.truncnorm(0, 1).mean()) and fit.draws("x").min() > 0
    with pytest.raises(MeldingError, match=r"transform of t.*`prior_marginal`"):
        meld(standard(), PyMC("m", model, links={"h": "x"}), pool=OLD)


@on("pymc")
def test_a_pymc_prior_that_takes_one_value_at_a_time_is_read():
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        pm.GaussianRandomWalk("walk", 0, 1, init_dist=pm.Normal.dist(), steps=2)
    chain, x = Chain(standard(3), PyMC("m", model, links={"walk": "x"})), rng().normal(size=(5, 3))
    expected = stats.norm.logpdf(np.diff(x, prepend=0)).sum(axis=1)
    np.testing.assert_allclose(PooledPrior(chain, LogPool(0, 1)).log_density(x=x), expected)


@on("pymc")
def test_what_pymc_cannot_do_is_an_engine_error_and_its_draws_serve():
    need("pymc")
    import pymc as pm
    import pymc.dims

    with pm.Model() as model:
        pymc.dims.Normal("mu", 0, 1)
    with pytest.raises(EngineError, match=r"mu of 'm' .*pm\.Normal"):
        PyMC("m", model, links={"mu": "x"})
    with pm.Model() as model:
        pm.Normal("mu", 2, 1)
    new = Submodel("new", {"x": R}, lambda x: -x * x / 2)
    with pytest.raises(EngineError, match=r"PyMC fails on mu of 'm' .*melding\.Draws"):
        meld(PyMC("m", model, links={"mu": "x"}, settings={"init": "nonesuch"}), new)
    own = pm.sample(2000, model=model, cores=1, random_seed=1, progressbar=False)
    assert has_mean(meld(Draws("m", own, links={"mu": "x"}), new), 1)


@on("numpyro")
def test_numpyro_names_what_it_cannot_do():
    need("numpyro")
    import numpyro
    from numpyro import distributions as d

    def observed(mu):
        numpyro.sample("y", d.Normal(mu, 1), obs=2.0)

    with pytest.raises(MeldingError, match=r"'mu' of 'm' takes only whole numbers.*0\.0"):
        meld(standard(), NumPyro("m", observed, {"mu": 0}, links={"mu": "x"}))
    assert has_mean(meld(standard(), NumPyro("m", observed, {"mu": 0.0}, links={"mu": "x"})), 1)
    with pytest.raises(EngineError, match=r"NumPyro fails on mu of 'm' \(TypeError.*'mu'"):
        NumPyro("m", observed, {}, links={"mu": "x"})

    def mixture():
        z = numpyro.sample("z", d.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("y", d.Normal(numpyro.sample("mu", d.Normal()) + z, 1), obs=2.0)

    share = 1 / (1 + np.exp(-0.75))
    fit = meld(NumPyro("m", mixture, links={"mu": "x"}))
    assert has_mean(fit, share, "m.z") and has_mean(fit, 1 - share / 2)


@on("numpyro")
def test_plates_name_the_axes_of_a_computed_site_too():
    need("numpyro")
    import numpyro
    from numpyro import distributions as d

    def model(y):
        with numpyro.plate("year", 2, dim=-2), numpyro.plate("site", 2, dim=-1):
            mu = numpyro.deterministic("mu", 10 * numpyro.sample("z", d.Normal()))
            numpyro.sample("y", d.Normal(mu, 1), obs=y)

    by_site = np.array([[0.0, 1], [0, 0]])
    draws = xr.DataArray(
        by_site + rng().standard_normal((16_000, 2, 2)), dims=("i", "site", "year")
    )
    fit = meld(stored(draws), NumPyro("m", model, {"y": by_site.T}, links={"mu": "x"}), pool=OLD)
    assert fit["posterior"]["x"].dims[2:] == ("year", "site") and has_mean(fit, by_site.T.ravel())


@on("nimble")
def test_nimble_refuses_draws_that_are_not_the_shares_it_expects(tmp_path):
    program = written(Nimble, tmp_path, "model { p ~ ddirch(a) }", {"a": [1, 2, 3]}, {"p": "x"})
    with pytest.raises(MeldingError, match="sum to one, and in the draws from 'old' they do not"):
        meld(stored(rng().beta(2, 2, (4000, 3))), program)

"""The bridges, against the real engines. MELDING_REQUIRE_ENGINES lists those that may not skip."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import exact
import loky
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from engines import need
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from routes import force
from scipy import stats
from small import warns

import melding
from melding import Chain
from melding.engines import EngineError, Jags, Nimble, Stan
from melding.engines.bugs import dialect

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
LIBRARY_PATH = os.environ.get("LD_LIBRARY_PATH")
SHORT = {"chains": 2, "draws": 50, "warmup": 50}

# As people write BUGS: comments, dotted names, both truncations, an empty loop, x[], a
# product of one term, a continued line, and data listed after the model.
BUGS_END = """# The left submodel {of three}
model
{
  v[1] ~ dnorm(-0.8, 1 / 1.69)   # the link
  v[2] ~ dnorm(0, 1.0E+0) T(0, )
  v[3] ~ T(dnorm(0, 1), , 0)
  half.0 ~ dnorm(0, 1) I(0, )
  u.left ~ dnorm(v[1], 4)
  for (i in 1:sample.size) { y[i] ~ dnorm(u.left, 4) }
  for (i in 1:2) {
    gappy[i] ~ dnorm(7, 100)
    for (j in (i + 1):2) { never[i, j] ~ dnorm(v[1], 1) }
    for (j in 1:(4 - 1)) {
      copy[i, j] <- grid[i, j]
        + 0 * v[1]
    }
  }
  total <- sum(v[]) * prod(y[1:sample.size]) * 2
}
list(sample.size = 1)
"""
GRID = np.arange(6.0).reshape(2, 3)
END_DATA = {"y": [0.5], "sample.size": 1, "gappy": [3.0, None], "grid": GRID}
BUGS_MIDDLE = """model {
  first ~ dnorm(0.6, 1)
  second ~ dnorm(-0.4 + 0.75 * (first - 0.6), 1 / 0.9375)
  for (i in 1:2) { for (j in 1:3) { grid[i, j] ~ dnorm(centre[i, j], 1) } }
  corner ~ dnorm(grid[1, 2], 100)
  own ~ dnorm(first + second / 2, 4)
  y ~ dnorm(own, 1)
  mu ~ dunif(-10, 10); z ~ dnorm(mu, 2); child ~ dnorm(mu, 1)
  k ~ dcat(w)
  t ~ dwait(2)
}"""
OWN_DISTRIBUTION = """dwait <- nimbleFunction(run = function(
  x = double(0), rate = double(0), log = integer(0, default = 0)
) {
  returnType(double(0))
  if (x < 0) return(-Inf)
  return(log(rate) - rate * x)
})"""
STAN_END = """functions { real gap(real x) { return x - x; } }
data { array[1] real y; matrix[2, 3] grid; int n; }
parameters { vector[2] v; real u; }
model { v[1] ~ normal(-0.8, 1.3); v[2] ~ std_normal(); u ~ normal(v[1], 0.5); y ~ normal(u, 0.5); }
generated quantities {
  matrix[2, 3] copy = grid; array[n] real one = rep_array(u, n);
  real model_model = gap(normal_rng(0, 1));  // An optimiser might draw this twice.
}
"""


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder's name")
    for name, text in (("end.bug", BUGS_END), ("middle.bug", BUGS_MIDDLE), ("end.stan", STAN_END)):
        (folder / f"my {name}").write_text(text, newline="\r\n")
    (folder / "my own.R").write_text(OWN_DISTRIBUTION)
    return folder


def left_end(engine, folder):
    need(engine)
    prior = {"a": exact.LEFT_PRIOR}
    if engine in ("cmdstan", "pystan"):
        data, links = {"y": [0.5], "grid": GRID, "n": 1.0}, {"v[1]": "a", "u": "u_left"}
        options = {"monitor": ["copy", "one", "model_model"], "backend": engine}
        return Stan(
            "left", folder / "my end.stan", data, links=links, prior_marginal=prior, **options
        )
    return (Jags if engine == "jags" else Nimble)(
        "left",
        folder / "my end.bug",
        END_DATA,
        links={"v[1]": "a", "u.left": "u_left"},
        prior_marginal=prior,
        monitor=["copy", "gappy", "half.0", "total"],
        thin=4,
    )


ENGINES = [
    pytest.param(
        name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name != "jags")]
    )
    for name in ("jags", "nimble", "cmdstan", "pystan")
]


@pytest.mark.parametrize("engine", ENGINES)
def test_an_unmodified_program_melds_to_the_exact_answer(engine, folder, monkeypatch):
    monkeypatch.chdir(folder)
    _, middle, right = exact.submodels()
    fit = sample(Chain(left_end(engine, folder), middle, right), POOLS["log"][0])
    assert agrees(melded_statistics(fit), melded_answers(POOLS["log"][1]))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))
    np.testing.assert_array_equal(fit.draws("left.copy")[0], GRID)  # Not scrambled by columns.
    if engine in ("cmdstan", "pystan"):
        assert fit.draws("left.one").shape[1:] == (1,)
        assert not fit.draws("left.model_model").any()
    else:
        v, gappy = fit.draws("left.v"), fit.draws("left.gappy")
        assert v[:, 1].min() > 0 > v[:, 2].max() and fit.draws("left.half.0").min() > 0
        np.testing.assert_allclose(fit.draws("left.total"), v.sum(axis=1))
        assert np.all(gappy[:, 0] == 3) and gappy[:, 1].mean() == pytest.approx(7, abs=0.01)
    assert len(list(folder.iterdir())) == 4  # Nothing was written beside the user's files.


@pytest.mark.parametrize("engine", ENGINES)
def test_the_seed_reaches_the_engine(engine, folder):
    first, other, again = (
        sample(left_end(engine, folder), seed=seed, **SHORT)["posterior"]["a"].values
        for seed in (1, 2, 1)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other) and not np.array_equal(first[0], first[1])


@pytest.mark.slow
@pytest.mark.xdist_group("pystan")
def test_a_worker_that_ran_pystan_can_exit(folder):
    model, executor = left_end("pystan", folder), loky.ProcessPoolExecutor(1)
    sample(model, workers=executor, **SHORT)
    worker = psutil.Process(executor.submit(os.getpid).result())
    family = [worker, *worker.children()]
    executor.shutdown(wait=False)
    _, stuck = psutil.wait_procs(family, timeout=30)  # Only a deadlock takes this long.
    for process in stuck:
        process.kill()
    assert not stuck


@pytest.mark.parametrize("engine", ENGINES[2:])
def test_stans_settings_and_units_reach_it(engine, folder):
    def run(**options):
        data, path = {"y": [0.5], "grid": GRID, "n": 1}, folder / "my end.stan"
        return sample(
            Stan("left", path, data, links={"v": "a"}, backend=engine, **options), chains=2
        )

    need(engine)
    usual, careful = (run(settings={"adapt_delta": d})["sample_stats"] for d in (0.7, 0.99))
    assert careful["step_size"].max() < 0.7 * usual["step_size"].min()
    with warns("stan-depth"):
        assert run(settings={"max_treedepth": 1}, units=2)["sample_stats"]["tree_depth"].max() == 1
    with pytest.raises(melding.MeldingError, match="has 3 units"):
        run(units=3)


@pytest.mark.slow
@pytest.mark.xdist_group("pystan")
def test_pystan_runs_quietly_on_dask_workers(folder, capfd):
    model = left_end("pystan", folder)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        capfd.readouterr()
        away = sample(model, workers=client, progress=False, **SHORT)
        assert capfd.readouterr() == ("", "")
    assert away["posterior"].equals(sample(model, **SHORT)["posterior"])


@pytest.mark.xdist_group("jags")
def test_jags_modules_are_loaded_for_one_program_alone(tmp_path):
    need("jags")
    path, x = tmp_path / "line.bug", np.linspace(99, 101, 20)
    path.write_text(
        "model { a ~ dnorm(0, 1.0E-6); b ~ dnorm(0, 1.0E-6)\n"
        "for (i in 1:20) { y[i] ~ dnorm(a + b * x[i], 1) } }"
    )
    fast, slow = (
        sample(Jags("line", path, {"x": x, "y": x}, links={"b": "b"}, modules=modules), chains=2)
        for modules in (["glm"], [])
    )
    assert fast.summary().ess_bulk["b"] > 2000 > 50 > slow.summary().ess_bulk["b"]
    with pytest.raises(EngineError, match="nonesuch"):
        sample(Jags("line", path, {"x": x, "y": x}, links={"b": "b"}, modules="nonesuch"))


@pytest.mark.xdist_group("jags")
def test_jags_monitors_the_deviance_though_it_is_no_node(tmp_path):
    need("jags")

    def run(name, more="", **options):
        path = tmp_path / "mean.bug"
        path.write_text(f"model {{ mu ~ dnorm(0, 1); y ~ dnorm(mu, 1); {more} }}")
        model = Jags("m", path, {"y": 2}, links={"mu": "mu"}, monitor=[name], **options)
        fit = sample(model, **SHORT)
        return fit.draws(f"m.{name}"), fit.draws("mu")

    for modules in (["dic"], []):
        deviance, mu = run("deviance", modules=modules)
        np.testing.assert_allclose(deviance, -2 * stats.norm(mu).logpdf(2))
    own, mu = run("deviance", "deviance <- 2 * mu")
    np.testing.assert_allclose(own, 2 * mu)
    with pytest.raises(EngineError, match="no node pD"):  # It compares chains within one run.
        run("pD", modules=["dic"])


def with_nimble_middle(folder):
    need("nimble")
    left, _, right = exact.submodels()
    rng = np.random.default_rng(0)
    # A matrix link rides along with the right end, to show that it reaches its nodes in order.
    draws = sample(right).draws("b")
    stored = {"b": draws, "grid": GRID + rng.normal(0, 1e-3, (len(draws), 2, 3))}
    stored["child"] = rng.normal(3, 1, len(draws))
    program = Nimble(
        "middle",
        folder / "my middle.bug",
        {"y": 0.9, "centre": GRID, "z": 0, "w": [0.2, 0.3, 0.5]},
        links={"first": "a", "second": "b", "grid": "grid", "own": "v", "child": "child"},
        monitor=["corner", "mu", "k", "t"],
        functions=folder / "my own.R",
        initial={"t": 1},
    )
    return Chain(left, program, melding.Draws("right", stored))


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
def test_nimble_as_the_middle_submodel(folder):
    fit = sample(with_nimble_middle(folder), melding.LogPool(0.3, 1, 1), draws=1500)
    assert agrees(melded_statistics(fit), melded_answers(exact.P1**0.3 * exact.P2 * exact.P3))
    assert not agrees(melded_statistics(fit), melded_answers(exact.P1**2 * exact.P2 * exact.P3))
    assert fit.draws("middle.corner").mean() == pytest.approx(GRID[0, 1], abs=0.01)
    # Its parent has no data below it but a link, and must still learn from that.
    assert agrees({"mu": fit.chains("middle.mu")}, {"mu": 0.6})


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
@pytest.mark.parametrize("route", [(1, True), (3, False), "normal"])
def test_nimble_on_each_route_and_beside_fitted_normals(folder, route, monkeypatch):
    options = (
        {"method": "normal", "thin": 2} if route == "normal" else force(monkeypatch, *route) or {}
    )
    fit = sample(
        with_nimble_middle(folder), melding.LogPool(0.3, 1, 1), draws=1000, warmup=200, **options
    )
    assert agrees(melded_statistics(fit), melded_answers(exact.P1**0.3 * exact.P2 * exact.P3))
    assert not agrees(melded_statistics(fit), melded_answers(exact.P1**2 * exact.P2 * exact.P3))
    assert agrees({"k": fit.chains("middle.k"), "t": fit.chains("middle.t")}, {"k": 2.3, "t": 0.5})


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
def test_a_nimble_middle_that_cannot_start_says_so_before_any_full_stage(tmp_path):
    need("nimble")
    asked = []

    def sampler(rng, draws, warmup):
        asked.append(draws)
        return {"x": rng.uniform(0.2, 0.8, draws)}

    path = tmp_path / "counts.bug"
    path.write_text("model {\n  x ~ dunif(0, 1); n ~ dpois(2)\n  caught ~ dbin(x, n)\n}")
    end = melding.Submodel("end", {"x": melding.Real()}, sampler=sampler)
    with pytest.raises(EngineError, match=r"line 3 .*zero at caught.*`initial`"):
        sample(
            Chain(end, Nimble("counts", path, {"caught": 90}, links={"x": "x"})), POOLS["poe"][0]
        )
    assert max(asked) <= 50


@pytest.mark.xdist_group("jags")
def test_r_runs_in_spawned_workers_and_refuses_forked_ones(folder):
    model = left_end("jags", folder)
    here = sample(model, **SHORT)  # R is now running in this process.
    assert os.environ.get("LD_LIBRARY_PATH") == LIBRARY_PATH  # Workers inherit it.
    assert sample(model, workers=2, **SHORT)["posterior"].equals(here["posterior"])
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked,
        pytest.raises(EngineError, match="R does not survive a fork"),
    ):
        sample(model, workers=forked, **SHORT)


@pytest.mark.xdist_group("jags")
def test_latent_counts_need_initial_values(tmp_path):
    need("jags")
    path = tmp_path / "counts.bug"
    path.write_text("model {\n  a ~ dpois(2); b ~ dpois(3); n <- a + b\n  caught ~ dbin(0.5, n)\n}")
    with pytest.raises(EngineError, match=r"line 3 .*inconsistent with parents.*`initial`"):
        sample(Jags("counts", path, {"caught": 9}, links={"n": "n"}), **SHORT)
    fit = sample(Jags("counts", path, {"caught": 9}, links={"n": "n"}, initial={"a": 6, "b": 6}))
    assert agrees({"n": fit["posterior"]["n"].values}, {"n": 9 + stats.poisson(2.5).mean()})


@pytest.mark.parametrize("engine", ENGINES[:2])
@pytest.mark.parametrize(
    ("statement", "words"),
    [("b ~ dnonsense(1)", "dnonsense"), ("b ~ dnorm(0, 1))", "syntax error|unexpected")],
)
def test_a_bad_bugs_file_names_the_line_in_the_engines_words(engine, statement, words, tmp_path):
    need(engine)
    path = tmp_path / "bad.bug"
    path.write_text(f"# A comment\nmodel {{\n  a ~ dnorm(0, 1)\n  {statement}\n}}")
    with pytest.raises(EngineError, match=rf"bad\.bug, line 4 .*says: .*({words})") as caught:
        sample((Jags if engine == "jags" else Nimble)("bad", path, links={"a": "a"}), **SHORT)
    assert len(str(caught.value)) < 800 and "`initial`" not in str(caught.value)


@pytest.mark.parametrize("engine", ENGINES[2:])
def test_stan_errors_keep_stans_words(engine, folder, tmp_path):
    need(engine)
    path = tmp_path / "bad.stan"
    path.write_text("parameters { real a; }\nmodel { a ~ normal(0, nothing); }")
    with pytest.raises(EngineError, match=r"bad\.stan: Stan says: .*line 2.*nothing"):
        sample(Stan("bad", path, links={"a": "a"}, backend=engine), **SHORT)
    data = {"y": [0.5], "n": 1}
    with pytest.raises(EngineError, match=r"Stan says: .*variable name=grid") as caught:
        sample(
            Stan("left", folder / "my end.stan", data, links={"u": "a"}, backend=engine), **SHORT
        )
    assert len(str(caught.value)) < 800


def test_stan_refuses_missing_data(folder):
    with pytest.raises(melding.MeldingError, match="'y' for 'left' has missing values"):
        Stan("left", folder / "my end.stan", {"y": [np.nan]}, links={"u": "a"})


def test_a_data_block_is_refused_for_nimble_with_its_line():
    with pytest.raises(EngineError, match=r"line 2: NIMBLE has no data block"):
        dialect.for_nimble("# Setup\ndata { n <- 2 }\nmodel { a ~ dnorm(0, n) }", Path("x.bug"))


def test_an_absent_engine_says_how_to_install_it(folder, monkeypatch):
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(EngineError, match=r"jags is not installed; .*make engines"):
        sample(Jags("left", folder / "my end.bug", END_DATA, links={"v[1]": "a"}))


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
def test_two_nimble_programs_are_sampled_jointly_and_jags_is_refused(tmp_path):
    need("nimble")
    path = tmp_path / "mean.bug"
    path.write_text("model { mu ~ dnorm(0, 1); u ~ dnorm(mu, 1); y ~ dnorm(u, 1) }")

    def chain(engine):
        options = {"links": {"mu": "x"}, "monitor": ["u"]}
        return Chain(Nimble("a", path, {"y": 3}, **options), engine("b", path, {"y": 3}, **options))

    fit = sample(chain(Nimble), POOLS["poe"][0], method="joint", draws=1000)
    found = {name: fit.chains(name) for name in ("x", "a.u", "b.u")}
    assert agrees(found, {"x": 1, "a.u": 2, "b.u": 2}) and not agrees(found, {"x": 0.6})
    with pytest.raises(melding.MeldingError, match="JAGS gives no density for 'b'"):
        sample(chain(Jags), POOLS["poe"][0], method="joint")

"""Stan as people wrote it, and Stan in a merge."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import exact
import numpy as np
import pytest
from engines import need
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from scipy import stats
from small import has_mean, meld, rng, stored

from melding import Chain, Draws, MeldingError
from melding.engines import EngineError, Stan
from melding.engines.stan import library, syntax
from melding.engines.stan.old_syntax import modernised

BACKENDS = [
    pytest.param(name, marks=[pytest.mark.xdist_group(name), pytest.mark.slow])
    for name in ("cmdstan", "pystan")
]
OLD = """# A comment, with real y[2]; in it
functions {
  real[] twice(real[] x, int[,] m) { real out[size(x)]; out <- x; return out; }
  real own_log(real y, real mu) { return normal_log(y, mu, 1) + normal_cdf_log(y, 0, 1); }
}
data { int<lower=0> N; int<lower=0, upper=9> y[N,
  2]; vector<lower=-1>[N] offset[3]; simplex[2] s[2]; }
parameters { real<lower=0> mu; }
model {
  real t[2];
  if (mu<-1) t[1] <- fabs(mu);
  else t[1]<-if_else(mu > 1, multiply_log(mu, 2), normal_cdf(mu, 0, 1));
  mu ~ own(offset[1, 1]); y[1] ~ poisson_log(mu);
  increment_log_prob(poisson_log(y[2], mu) + 0 * get_lp()); print("# real a[2]; <-");
}
"""


def test_old_syntax_is_rewritten_line_for_line(tmp_path):
    code, renamed = modernised(syntax.plain(OLD, tmp_path))
    assert code.count("\n") == OLD.count("\n") and renamed == {"offset": "offset_old"}
    for words in (
        "array[] real twice(array[] real x, array[,] int m) { array[size(x)] real out; out = x;",
        "real own_lpdf(real y, real mu) { return normal_lpdf(y | mu, 1) + normal_lcdf(y | 0, 1);",
        "array[3] vector<lower=-1>[N] offset_old; array[2] simplex[2] s;",
        "if (mu<-1) t[1] = abs(pow(mu, 1));",
        "else t[1]= ((mu > 1) ? ( lmultiply(mu, 2)) : ( normal_cdf(mu | 0, 1)));",
        "y[1] ~ poisson_log(mu); target += (poisson_lpmf(y[2] | mu) + 0 * target());",
        'print("# real a[2]; <-");',
    ):
        assert words in " ".join(code.split())
    assert modernised(code) == (code, {})  # Today's Stan is left as it is.
    need("pystan")
    (tmp_path / "new.stan").write_text(code)
    subprocess.run([library._home("pystan")[1], tmp_path / "new.stan"], check=True)


def program(text, folder, data=None, **options):
    (folder / "m.stan").write_text(text)
    return Stan("middle", folder / "m.stan", data, **options)


# The middle of the exact chain, and beside it independent pieces with answers in closed form.
MIDDLE = """data {
  vector[2] centre; matrix[2, 2] covariance;
  int<lower=0> count;  # A link as data, whose density has a factorial in it.
  real seen[2];
}
parameters {
  vector[2] ab; real v;
  real<lower=0> rate, spare;  // A bounded link, which must bring no Jacobian.
  real<lower=0, upper=rate> below;  // This Jacobian must stay.
  simplex[3] shares;
  array[2] matrix<lower=0>[2, 3] grid;
  real<lower=0> lambda;
}
model {
  ab ~ multi_normal(centre, covariance);
  v ~ normal(ab[1] + ab[2] / 2, 0.5);
  0.9 ~ normal(v, 1);
  rate ~ gamma(2, 0.5); spare ~ exponential(1);
  shares ~ dirichlet([5, 2, 3]);
  for (i in 1:2) for (j in 1:2) for (k in 1:3) grid[i, j, k] ~ gamma(100 * i + 10 * j + k, 1);
  lambda ~ gamma(3, 1); count ~ poisson(lambda);
  seen ~ std_normal();  // Stan's own sampler drops this term.
}
generated quantities { real twice = 2 * rate; }
"""


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_stan_in_the_middle_with_every_kind_of_link(backend, tmp_path):
    need(backend)
    left, _, right = exact.submodels()
    a, b = (sample(end, draws=8000, thin=2) for end in (left, right))
    count, r = len(a.draws("a")), rng()
    extra = {"rate": r.gamma(3, 0.5, count), "shares": r.dirichlet([3, 4, 5], count)}
    more = {
        "count": r.poisson(4, count),
        "seen": r.normal(1, 1, count),
        "cell": r.gamma(213, 1, count),
    }
    nodes = {"ab[1]": "a", "ab[2]": "b", "seen[2]": "seen", "grid[2, 1, 3]": "cell"}
    middle = program(
        MIDDLE,
        tmp_path,
        {"centre": exact.MIDDLE_MEAN, "covariance": exact.MIDDLE_COVARIANCE, "seen": [0, 0]},
        links=nodes | {k: k for k in ("v", "rate", "shares", "count", "below", "twice")},
        initial={"grid": 100 * np.ones((2, 2, 3)), "below": 1e-4},
        backend=backend,
    )
    chain = Chain(
        Draws("left", {"a": a.draws("a")} | extra),
        middle,
        Draws("right", {"b": b.draws("b")} | more),
    )
    fit = sample(chain, POOLS["poe"][0], draws=3000)
    assert set(fit.merge_summary().submodel) == {"middle"} and not fit.attrs["approximate"]
    assert agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["log"][1]))
    k = np.arange(60)
    counts = np.average(k, weights=stats.poisson(4).pmf(k) * stats.nbinom(3, 0.5).pmf(k))
    # Below has no density of its own, so its range adds a power of the rate: Gamma(5, 2.5).
    answers = {"rate": 2, "below": 1, "twice": 4, "shares": np.array([7, 5, 7]) / 19}
    answers |= {"count": counts, "seen": 0.5, "cell": 425 / 2}
    answers["middle.grid"] = np.add.outer(np.add.outer([100, 200], [10, 20]), [1, 2, 3.0])
    answers["middle.grid"][1, 0, 2] = 425 / 2
    found = {name: fit.chains(name) for name in answers}
    assert agrees(found, answers)
    assert not any(agrees(found, wrong) for wrong in ({"rate": 2.4}, {"rate": 1.6}, {"seen": 1}))

    with pytest.raises(EngineError, match=r"Stan says: .*variable name=centre"):
        middle.data.pop("centre")
        sample(chain, POOLS["poe"][0])


# Old functions of integers, names like ours, a stiff ODE, and a fault wherever b is zero.
AWKWARD = """functions {
  vector decay(real t, vector y, real rate) { return -rate * y; }
  real level(real x, real xc, real[] b, real[] r, int[] i) { return b[1] / fabs(b[1]) * b[1]; }
}
data { real program; real Model; real Data; real create; real text; real num_params_r; int k; }
transformed data {
  real r[0]; int i[0]; int whole[2] = {-1, 3};
  real offset = 1; real offset_old = 2; real melding_copy_of_mu = 3;
  int chosen = if_else(k > 0, 2, 1);
}
parameters { real<lower=0> mu; real b; real<lower=0> c; }
model {
  b ~ normal(0, 1); c ~ exponential(1);
  target += 0 * integrate_1d(level, 0, 1, {b}, r, i, 1e-4) + 0 * whole[k];
  log(ode_bdf(decay, [1]', 0, {1.0}, mu)[1, 1]) ~ normal(-program, 0.5);
}
generated quantities {
  real halves[9] = {
    fabs(k - 2) / 2, fabs(whole)[1] / 2, fabs({whole, whole})[2, 1] / 2, fabs([-1, 2])[1] / 2,
    fabs([[-1, 2]])[1, 1] / 2, if_else(k > 0, 1, 3) / 2, (if_else(k < 0, 3, 0) + 1) / chosen,
    whole[if_else(k > 0, 2, 1)] / 6.0, (offset + offset_old) / melding_copy_of_mu / 2
  };
  real logs[2] = {multiply_log(1, 3) / 2, binomial_coefficient_log(3, 1) / 2};
}
"""


@pytest.fixture
def awkward_cmdstan(tmp_path, monkeypatch):
    """The installed CmdStan, in a folder with a space in its name, and a parallel make."""
    need("cmdstan")
    home = tmp_path / "cmd stan"
    home.mkdir()
    for entry in library._home("cmdstan")[0].iterdir():
        (home / entry.name).symlink_to(entry)
    monkeypatch.setenv("CMDSTAN", str(home))
    monkeypatch.setenv("MAKEFLAGS", "-j4")
    monkeypatch.setattr(library, "cache_home", lambda: tmp_path / "a cache")


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_awkward_program_is_merged_as_it_was_written(backend, tmp_path, request):
    need(backend)
    if backend == "cmdstan":
        request.getfixturevalue("awkward_cmdstan")
    data = dict.fromkeys(("program", "Model", "Data", "create", "text", "num_params_r"), 3.0)

    def run(k=1, initial=None):
        options = {"monitor": ["halves", "logs"], "initial": initial, "backend": backend}
        middle = program(AWKWARD, tmp_path, data | {"k": k}, links={"mu": "x"}, **options)
        return meld(stored(rng().normal(4, 0.5, 8000)), middle, chains=2, draws=1000, warmup=300)

    for initial in (None, {"b": 0.5}, {"c": 2}):
        fit = run(initial=initial)
        assert has_mean(fit, 3.5) and not has_mean(fit, 4)
    np.testing.assert_allclose(fit.draws("middle.halves"), 0.5)
    np.testing.assert_allclose(fit.draws("middle.logs"), np.log(3) / 2)

    with pytest.raises(EngineError, match=r"line 14.*This was at x=\S+, mu=\S+, b=0\., c=2\."):
        run(initial={"b": 0, "c": 2})
    with pytest.raises(EngineError, match=r"index 3 out of range.*This was at x="):
        run(k=3)
    with pytest.raises(EngineError, match=r"is -1, but must be greater.*Check `initial`"):
        run(initial={"c": -1})


def test_on_macos_tbb_would_leave_pythons_allocator_alone():
    need("cmdstan")
    rules = Path(library.__file__).with_suffix(".mk")
    command = ["make", "-n", "-f", "makefile", "-f", rules, "OS=Darwin", "melding-library"]
    planned = subprocess.check_output(command, cwd=library._home("cmdstan")[0], text=True)
    assert "tbb" in planned and "tbbmalloc" not in planned


def test_a_link_that_is_data_needs_a_neighbour_to_draw_it(tmp_path):
    text = "data { real y; } parameters { real mu; } model { y ~ normal(mu, 1); }"
    with pytest.raises(MeldingError, match="x is data to 'middle'"):
        meld(program(text, tmp_path, links={"y": "x"}))
    with pytest.raises(MeldingError, match=r"Stan's settings are adapt_delta.*found delta"):
        program(text, tmp_path, links={"y": "x"}, settings={"delta": 0.9})


POLL = """data { vector[3] shape; }
parameters { simplex[3] shares; real z; }
model { shares ~ dirichlet(shape); z ~ normal(shares[1], 1); }
"""


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_programs_that_share_a_simplex_are_sampled_jointly(backend, tmp_path):
    need(backend)
    (tmp_path / "poll.stan").write_text(POLL)

    def poll(name, shape):
        options = {"links": {"shares": "shares"}, "monitor": ["z"], "backend": backend}
        return Stan(name, tmp_path / "poll.stan", {"shape": shape}, **options)

    chain = Chain(poll("a", [60, 20, 20]), poll("b", [21, 61, 21]))
    for options in ({"method": "joint"}, {}):  # They conflict, so the merge is depleted and redone.
        fit = sample(chain, POOLS["poe"][0], **options)
        found = {name: fit.chains(name) for name in ("shares", "a.z", "b.z")}
        assert agrees(found, {"shares": [0.4, 0.4, 0.2], "a.z": 0.4, "b.z": 0.4})
        assert not agrees(found, {"shares": np.array([81, 81, 39]) / 201})
        assert not fit.attrs["approximate"]
    # A file's six figures do not sum to one as closely as Stan demands.
    rounded = np.random.default_rng(0).dirichlet([60, 20, 20], 24_000).round(6)
    fit = sample(Chain(Draws("a", {"shares": rounded}), poll("b", [7, 3, 3])), POOLS["poe"][0])
    assert agrees({"shares": fit.chains("shares")}, {"shares": [0.6, 0.2, 0.2]})


WHERE_IT_IS_KEPT = """
from pathlib import Path
from melding.engines.stan import library
library.require = lambda backend: "2.35"
library._home = lambda backend: (Path("stan"), Path("stanc"))
library._run = lambda command, folder: Path(command[2].removeprefix("--o=")).touch()
library._compile_with_pystan = lambda home, code, out: out.touch()
print(library.build("model {}", "pystan"))
"""


@pytest.mark.slow
def test_only_an_edit_to_how_stan_is_compiled_compiles_it_again(tmp_path):
    copy = shutil.copytree(Path(library.__file__).parents[2], tmp_path / "melding")

    def kept_at(*edited):
        for name in edited:
            with (copy / name).open("a") as file:
                file.write("\n#\n")
        environment = os.environ | {"MELDING_CACHE": str(tmp_path / "cache")}
        line = [sys.executable, "-c", WHERE_IT_IS_KEPT]
        return subprocess.check_output(line, cwd=tmp_path, env=environment)

    first = kept_at()
    assert kept_at("core/merge.py", "engines/stan/model.py", "runtime/fingerprint.py") == first
    assert kept_at("engines/stan/density.cpp") != first

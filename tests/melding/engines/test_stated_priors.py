"""The prior that a program states for a link is read exactly, or else not at all."""

import numpy as np
import pytest
from engines import need
from scipy import stats

from melding.engines import Jags, Stan
from melding.engines.graph import Graph, UnknownPrior
from melding.model.part import part_of

X = np.array([0.2, 0.7, 0.9])


def stated(engine, tmp_path, text, data, key):
    (tmp_path / "model").write_text(text)
    return part_of(engine("m", tmp_path / "model", data, links={key: "x"})).stated_prior("x", ["x"])


def log_density(distribution, x):
    terms = (getattr(distribution, "logpdf", None) or distribution.logpmf)(x)
    return terms.reshape(len(x), -1).sum(axis=1)


@pytest.mark.xdist_group("jags")
@pytest.mark.parametrize(
    ("statements", "key", "expected", "x"),
    [
        ("m ~ dnorm(1, 0.25)", "m", stats.norm(1, 2), X),
        ("m ~ dnorm(1, sd = 0.25)", "m", stats.norm(1, 0.25), X),
        ("tau <- pow(s[2], -2); m ~ dnorm(s[1], tau)", "m", stats.norm(2, 3), X),
        ("m ~ dnorm(0, 1) T(0.5, )", "m", stats.truncnorm(0.5, np.inf), X),
        ("m ~ T(dnorm(-40, 1), 0, s[1])", "m", stats.truncnorm(40, 42, -40), None),
        ("m ~ dgamma(2, 3)", "m", stats.gamma(2, scale=1 / 3), X),
        ("m ~ dt(0, 4, 3)", "m", stats.t(3, 0, 0.5), X),
        ("m ~ dweib(2, 4)", "m", stats.weibull_min(2, scale=0.5), X),
        ("m ~ dbin(0.3, 5)", "m", stats.binom(5, 0.3), np.arange(3)),
        ("m ~ dcat(s)", "m", stats.bernoulli(0.6, loc=1), np.arange(3)),
        ("for (i in 1:2) { v[i] ~ dexp(s[i]) }", "v[2]", stats.expon(scale=1 / 3), X),
        ("for (i in 1:2) { v[i] ~ dexp(s[i]) }", "v", stats.expon(scale=[1 / 2, 1 / 3]), [X[:2]]),
        ("a ~ dnorm(2, 1); b ~ dnorm(0, 4)", ("b", "a"), stats.norm([0, 2], [0.5, 1]), [X[:2]]),
        ("v[1] ~ dunif(0, 2); v[2] ~ dnorm(v[1], 1)", "v[1]", stats.uniform(0, 2), X),
    ],
)
def test_bugs_priors_are_read(statements, key, expected, x, tmp_path):
    need("jags")
    text = f"model {{ {statements} }}"
    if x is None:  # So far in a tail that no probability of it can be held.
        with pytest.raises(UnknownPrior, match="no mass"):
            stated(Jags, tmp_path, text, {"s": [2, 3]}, key)
        return
    found = stated(Jags, tmp_path, text, {"s": [2, 3]}, key)
    np.testing.assert_allclose(log_density(found, np.array(x)), log_density(expected, np.array(x)))


@pytest.mark.xdist_group("jags")
@pytest.mark.parametrize(
    ("statements", "words"),
    [
        ("h ~ dunif(0, 1); m ~ dnorm(h, 1)", "depends on h"),
        ("h ~ dunif(0, 1); tau <- 1 / h; m ~ dnorm(0, tau)", "depends on h"),
        ("h ~ dunif(0, 1); m ~ dnorm(0, 1) T(h, )", "depends on h"),
        ("h ~ dnorm(0, 1); logit(m) <- h", "computed"),
        ("m ~ dnorm(gap, 1)", "missing data"),
        ("m ~ ddirch(c(1, 2, 0))", "not read"),
        ("m ~ dgen.gamma(1, 2, 3)", "not read"),
        ("m ~ dnorm(Sys.getpid(), 1)", "could not find function"),
    ],
)
def test_other_bugs_priors_are_not(statements, words, tmp_path):
    need("jags")
    with pytest.raises(UnknownPrior, match=words):
        stated(Jags, tmp_path, f"model {{ {statements} }}", {"gap": np.nan}, "m")


def in_stan(parameters, model, between=""):
    data = "data { real y; real s; int n; array[n] real z; }"
    return f"{data} parameters {{ {parameters} }} {between} model {{ {model} }}"


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        (in_stan("real m;", "m ~ normal(1, s); y ~ normal(m, 1);"), "m", stats.norm(1, 2)),
        (in_stan("real m;", "target += normal_lpdf(m | 1, 3);"), "m", stats.norm(1, 3)),
        (in_stan("real m;", "if (s > 1) { m ~ normal(0, 3); }"), "m", stats.norm(0, 3)),
        (in_stan("vector[cols(q)] v;", "v ~ normal(1, s);"), "v[2]", stats.norm(1, 2)),
        (in_stan("vector[n] v;", "v ~ normal(1, 1 / 2.0);"), "v", stats.norm(1, 0.5)),
        (in_stan("real<lower=0> m;", "m ~ cauchy(0, 5);"), "m", stats.halfcauchy(0, 5)),
        (in_stan("real m;", "m ~ normal(0, s) T[0, ];"), "m", stats.halfnorm(0, 2)),
        (in_stan("real<lower=0> m;", "m ~ std_normal() T[, s];"), "m", stats.truncnorm(0, 2)),
        (in_stan("real<lower=0, upper=s> m;", "y ~ normal(m, 1);"), "m", stats.uniform(0, 2)),
        (in_stan("vector[2] v;", "v[1] ~ gamma(2, 3); v[2] ~ std_normal();"), "v[2]", stats.norm()),
        (
            in_stan(
                "real m; real u; real<lower=0> t;",
                "m ~ std_normal(); t ~ exponential(1); u ~ normal(m, t);"
                "for (i in 1:n) { real e = 2 * w; z[i] ~ normal(e, t); }",
                "transformed parameters { real w; w = exp(u); }",
            ),
            "m",
            stats.norm(),
        ),
    ],
)
def test_stan_priors_are_read_where_certain(text, key, expected, tmp_path):
    found = stated(Stan, tmp_path, text, {"s": 2.0}, key)
    np.testing.assert_allclose(log_density(found, X), log_density(expected, X))


@pytest.mark.parametrize(
    "text",
    [
        in_stan("real m;", "m ~ normal(0, 1); m ~ normal(1, 1);"),
        in_stan("real m;", "for (i in 1:2) m ~ normal(0, 1);"),
        in_stan("real m;", "if (y > 1) { m ~ normal(0, 1); }"),
        in_stan("real m;", "if (y > 1) y ~ normal(0, 1); else m ~ normal(0, 1);"),
        in_stan("real m;", "m ~ normal(0, 1); target += -abs(m);"),
        in_stan("real m;", "target += normal_lpdf(m | 0, 1) * sqrt(2);"),
        in_stan("real m;", "m ~ normal(0, 1); exp(m) ~ gamma(2, 2);"),
        in_stan("real m;", "m ~ normal(0, 1); y ~ normal(0, 1); if (m < 0) reject(m);"),
        in_stan("real m; real h;", "h ~ normal(0, 1); m ~ normal(h, 1);"),
        in_stan("real m; real<lower=0> u;", "m ~ normal(0, 1); u ~ normal(m, 1);"),
        in_stan("real m; real u;", "m ~ normal(0, 1); u ~ normal(m, 1); u ~ normal(0, 1);"),
        in_stan("real m; real u;", "m ~ normal(0, 1); for (i in 1:2) u ~ normal(m, 1);"),
        in_stan("real m; real<lower=m> u;", "m ~ normal(0, 1); u ~ normal(0, 1);"),
        in_stan("real m;", "m ~ normal(0, 1);", "transformed parameters { real<lower=0> w = m; }"),
        in_stan(
            "real m;",
            "m ~ normal(0, 1); w ~ normal(0, 1);",
            "transformed parameters { real w = m; }",
        ),
    ],
)
def test_stan_priors_are_not_guessed(text, tmp_path):
    with pytest.raises(UnknownPrior):
        stated(Stan, tmp_path, text, {"s": 2.0}, "m")


HIERARCHY = {"e": ["m", "s"], "p": ["e"], "y": ["p", "b"], "next": ["m"], "q": []}


def graph(**more):
    return Graph(HIERARCHY | more, {"m", "s", "e", "b", "next", "q"}, {"y", "z"}, {"term"})


def test_a_cut_removes_what_fed_only_the_link():
    pruning = graph().pruning(["p"], ["q"])
    assert pruning.removed == {"m", "s", "e"} and pruning.lost == {"m", "s", "e", "next"}
    assert graph(z=["m"]).pruning(["p", "m"], []).removed == {"s", "e"}


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"z": ["s"]}, "s reaches the data z"),
        ({"b": ["m"]}, "m reaches the data y"),
        ({"q": ["m"]}, "keeps its prior for q"),
        ({"q": ["p"]}, "keeps its prior for q"),
        ({"term": ["e"]}, "term may be prior or likelihood"),
    ],
)
def test_a_cut_that_is_not_valid_names_the_node(more, words):
    with pytest.raises(UnknownPrior, match=words):
        graph(**more).pruning(["p"], ["q"])

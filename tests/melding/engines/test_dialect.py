"""BUGS that NIMBLE would read otherwise is translated or refused. Most of this needs only R."""

from pathlib import Path

import numpy as np
import pytest
from engines import need
from scipy import stats
from small import has_mean, meld, warns

from melding.engines import Jags, Nimble, Stan
from melding.engines.bugs import dialect, r_session


def checked(model, data):
    need("jags")
    return list(
        r_session.call(
            "nimble_check", dialect.for_nimble(f"model {{ {model} }}", Path("m.bug")), data, {}
        )
    )


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("for (j in 1:T) { w[j] ~ dnorm(0, 1) }", {"w": np.ones(3)}, "T is used"),
        ("a ~ dnorm(pi, 1)", {}, "pi is used"),
        ("mu ~ dgamma(1, 1); t ~ dexp(mu) I(limit, )", {"limit": 5}, "t is censored"),
        ("mu ~ dnorm(0, 1); log(r) <- mu; s <- 2 * r; t ~ dexp(s) I(1, )", {}, "t is censored"),
        ("a ~ dnorm(0, 1); b ~ dnorm(0, 1) I(a, )", {}, "b is censored"),
    ],
)
def test_what_nimble_would_misread_is_refused(model, data, words):
    with pytest.raises(r_session.RError, match=words):
        checked(model, data)


def test_what_is_the_same_in_both_passes():
    model = (
        "tau <- 1 / s; for (j in 1:T) { a[j] ~ dnorm(0, tau) I(0, ) }; b ~ dnorm(a[1], 4) T(0, )"
    )
    assert checked(model + "; p <- pnorm(b, 0, 1) + pnorm(b, 0, sd = 2)", {"T": 3, "s": 2}) == []
    assert checked("b ~ dnorm(qlogis(0.2, 0, 2), 4); p <- pnorm(b, 0, 4)", {}) == [
        "qlogis",
        "pnorm",
    ]


def program(engine, text, folder, data=None, links=None, **options):
    (folder / "model").write_text(text)
    return engine("m", folder / "model", data, links=links or {"mu": "x"}, **options)


FUNCTIONS = [
    "pnorm(z, 0.2, 4)",
    "dnorm(z, 0.2, 4)",
    "qnorm(z, 0.2, 1 + 3)",
    "plnorm(z, 0.2, 4)",
    "plogis(z, 0.2, 4)",
    "pgamma(z, 2, 4)",
    "pexp(z, 4)",
    "pdexp(z, 0.2, 4)",
    "pweib(z, 2, 4)",
    "pt(z, 0.2, 4, 3)",
    "pbin(2, z, 5)",
    "pnegbin(2, z, 5)",
    "pchisqr(z, 3)",
    "pbeta(z, 2, 4)",
]


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_functions_mean_in_nimble_what_they_mean_in_jags(tmp_path):
    need("jags")
    need("nimble")
    lines = [f"f[{i}] <- {call}" for i, call in enumerate(FUNCTIONS, 1)]
    text = (
        "model {\nz ~ dunif(0.6, 0.6000001)\nfor (j in 1:T) { w[j] ~ dnorm(z, 1) }\n"
        + "\n".join(lines)
        + "\n}"
    )
    size, data = {"chains": 1, "draws": 20, "warmup": 0}, {"T": 3, "w": np.ones(3)}
    with warns("bugs-dialect", "pnorm"):
        found = meld(program(Nimble, text, tmp_path, data, {"f": "x"}), **size).draws("x")
    np.testing.assert_allclose(
        found, meld(program(Jags, text, tmp_path, data, {"f": "x"}), **size).draws("x"), 1e-5
    )
    assert found[0, 0] == pytest.approx(stats.norm(0.2, 0.5).cdf(0.6))


def test_unused_data_and_each_elements_own_name(tmp_path):
    need("jags")
    text = "model { # yy\n for (i in 1:2) { v[i] ~ dnorm(i, 1); y[i] ~ dnorm(v[i], 1) } }"
    with warns("unused-data", "yy"):
        fit = meld(program(Jags, text, tmp_path, {"yy": [1, 2]}, {"v[2]": "x"}), chains=1)
    summary = fit.summary()
    assert summary.node.to_dict() == {"x": "v[2]", "m.v[0]": "v[1]", "m.v[1]": "v[2]"}
    assert has_mean(fit, [1, 2], "m.v")


@pytest.mark.parametrize(
    "engine",
    [
        pytest.param(e, marks=[pytest.mark.xdist_group(e), pytest.mark.slow])
        for e in ("cmdstan", "pystan")
    ],
)
def test_stans_divergences_and_unused_data_are_passed_on(engine, tmp_path):
    need(engine)
    text = "parameters { real mu; vector[3] z; }"
    text += " model { mu ~ normal(0, 1.5); z ~ normal(0, exp(mu)); }"
    with warns("stan-divergent", "'m'"):
        fit = meld(program(Stan, text, tmp_path, {"z": np.zeros(3)}, backend=engine))
    diverging = fit["sample_stats"]["diverging"].values
    assert {"energy", "tree_depth"} < set(fit["sample_stats"].data_vars)
    assert fit.chains("x")[diverging].mean() < fit.chains("x").mean() - 0.5  # They mark the neck.
    assert "reads the data z" in fit.attrs["warnings"] and "m.lp__" not in fit["posterior"]


@pytest.mark.parametrize(
    ("statements", "defined", "stochastic"),
    [
        ("N[t] ~ dbin(phi[t], 5); y[t] ~ dpois(N[t])", False, False),
        ("s[t] <- phi[t] y[t] ~ dpois(s[t])", False, False),
        ("phi[g[t], 1 + (x[t] <= 2)] ~ dunif(0, 1)", True, True),
        ("logit(phi[t]) <- z[t]; y[t] ~ dbern(phi[t])", True, False),
        ("a <- phi == 1; phi.0 ~ dunif(0, 1)", False, False),
    ],
)
def test_a_definition_is_told_from_a_use_on_the_same_line(statements, defined, stochastic):
    source = f"model {{ {statements} }}"
    assert dialect.is_defined(source, "phi") == defined
    assert dialect.is_stochastic(source, "phi") == stochastic


@pytest.mark.parametrize(
    ("nimble", "jags"),
    [
        ("dnorm(sd = a + b, f(1, 2))", "dnorm(f(1,2),pow(a+b,-2))"),
        ("T(dnorm(0, var = v[1, 2]), 0, )", "dnorm(0,1/(v[1,2]))T(0,)"),
        ("dbinom(size = n, prob = expit(x))", "dbinom(ilogit(x),n)"),
        ("dt(df = 4, 0, sigma = s)", "dt(0,pow(s,-2),4)"),
        ("dgamma(2, scale = 3)", "dgamma(2,1/(3))"),
        ("dbern(x == 1)", "dbern(x==1)"),
        ("dgamma(mean = 2, sd = 3)", "dgamma(mean=2,sd=3)"),  # JAGS will refuse these.
        ("dnorm(sd = 1, var = 2)", "dnorm(sd=1,var=2)"),
    ],
)
def test_nimbles_named_arguments_are_put_as_jags_takes_them(nimble, jags):
    found = dialect.for_jags(f"model {{ y ~ {nimble} }}")
    assert "".join(found.split()) == f"model{{y~{jags}}}"

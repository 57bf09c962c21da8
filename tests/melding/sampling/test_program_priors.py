"""BUGS and Stan programs, melded with no prior marginal written by hand."""

import numpy as np
import pytest
from engines import need
from exact import agrees, sample
from scipy import stats
from small import POSITIVE, R, rng, warns

from melding import (
    Chain,
    CompleteDictatorialPool,
    Draws,
    LinearPool,
    LogPool,
    MeldingError,
    Submodel,
)
from melding.engines import Jags, Nimble, Stan

SUCCESSES = np.array([7, 4, 6, 5, 5, 4, 6, 4])
OLD = CompleteDictatorialPool("old")
jags = pytest.mark.xdist_group("jags")


@pytest.fixture
def bugs(tmp_path):
    def program(engine, statements, data, link, **options):
        need(engine.engine)
        (tmp_path / "model.bug").write_text(f"model {{\n{statements}\n}}")
        return engine("new", tmp_path / "model.bug", data, links={link: link}, **options)

    return program


def counts():
    """A Gamma(2, 1) prior, and 3 events."""
    prior = {"rate": stats.gamma(2)}
    return Submodel(
        "old", {"rate": POSITIVE}, lambda rate: 4 * np.log(rate) - 2 * rate, prior_marginal=prior
    )


@jags
@pytest.mark.parametrize("pool", [LogPool(), LinearPool((0.5, 0.5))])
def test_a_truncated_prior_is_taken_with_its_normalising_constant(bugs, pool):
    new = bugs(Jags, "rate ~ dnorm(-3, 0.25) T(1, )\ny ~ dpois(rate)", {"y": 2}, "rate")
    fit = sample(Chain(new, counts()), pool)
    rate = np.arange(1, 20, 0.001) + 0.0005
    whole, other = stats.norm.pdf(rate, -3, 2), stats.gamma.pdf(rate, 2)

    def agrees_under(pooled):
        answer = np.average(rate, weights=pooled * rate**5 * np.exp(-2 * rate))
        return agrees({"rate": fit.chains("rate")}, {"rate": answer})

    if isinstance(pool, LogPool):
        assert agrees_under(np.sqrt(whole * other)) and not agrees_under(whole * other)
    else:
        assert agrees_under(whole / stats.norm.sf(2) + other) and not agrees_under(whole + other)
    assert fit.attrs["marginals"] == "new: stated in the program\nold: given"


@jags
def test_a_hierarchical_prior_is_estimated_where_it_must_be_known(bugs):
    statements = "h ~ dnorm(1, 16)\nrate <- exp(e)\ne ~ dnorm(h, 4)\ny ~ dpois(rate)"
    rate = np.linspace(0.001, 30, 30_000)
    prior = stats.lognorm.pdf(rate, np.hypot(0.25, 0.5), scale=np.e) * stats.gamma.pdf(rate, 2)
    answer = np.average(rate, weights=np.sqrt(prior) * rate**5 * np.exp(-2 * rate))
    chain = Chain(bugs(Jags, statements, {"y": 2}, "rate"), counts())

    def errors(fit):
        return abs(fit.draws("rate").mean() - answer) / fit.summary("rate").mcse_mean["rate"]

    size = {"chains": 4, "draws": 10_000}
    fit = sample(chain, LogPool(), **size)
    assert errors(fit) < 4 and "estimated from" in fit.attrs["marginals"]
    assert errors(sample(chain, LogPool(1, 0.5), **size)) > 4  # Its prior is not divided out.


@jags
def test_a_marginal_that_is_not_the_programs_is_warned_of(bugs):
    def run(sd):
        prior = {"rate": stats.lognorm(sd)}
        new = bugs(
            Jags, "rate ~ dlnorm(0, 4)\ny ~ dpois(rate)", {"y": 2}, "rate", prior_marginal=prior
        )
        return sample(Chain(new, counts()), LogPool(), chains=4, draws=4000, thin=2)

    assert run(0.5).attrs["marginals"].startswith("new: given")
    with warns("wrong-marginal", "'new'", "Leave `prior_marginal` out"):
        run(0.6)


@jags
def test_an_approximation_is_announced_with_its_remedy_before_any_draw(bugs, capsys):
    def sampler(rng, draws, warmup):
        raise KeyboardInterrupt

    old = Submodel("old", {"x": R}, sampler=sampler, prior_marginal={"x": stats.norm()})
    with pytest.raises(KeyboardInterrupt):
        sample(Chain(old, bugs(Jags, "x ~ dnorm(0, 1)", {}, "x")), LogPool())
    said = capsys.readouterr().err
    assert "draws of x" in said and "Nimble would" in said and "make it exact" in said


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
@pytest.mark.parametrize(
    "prior",
    [
        "",
        "m ~ dnorm(0, 1); s ~ dunif(0, 5); next.e ~ dnorm(m, 1)\n"
        "for (i in 1:8) { e[i] ~ dnorm(m, pow(s, -2)); logit(p[i]) <- e[i] }",
    ],
    ids=["undefined", "hierarchical"],
)
def test_nimble_needs_no_prior_for_a_link_that_its_neighbour_dictates(bugs, prior):
    likelihood = "for (i in 1:8) { y[i] ~ dbin(p[i], 10) }\nu ~ dnorm(p[1], 1); w ~ dnorm(u, 1)"
    new = bugs(Nimble, f"{prior}\n{likelihood}", {"y": SUCCESSES, "w": 3}, "p", monitor=["u"])
    fit = sample(Chain(Draws("old", {"p": rng().beta(4, 4, (96_000, 8))}), new), OLD, thin=3)
    p = rng(1).beta(4 + SUCCESSES, 14 - SUCCESSES, (1_000_000, 8))
    means = np.average(p, axis=0, weights=stats.norm.pdf(3, p[:, 0], 2**0.5))
    found = {name: fit.chains(name) for name in ("p", "new.u")}
    assert agrees(found, {"p": means, "new.u": (means[0] + 3) / 2})
    assert not agrees(found, {"p": p.mean(axis=0)})


@pytest.mark.slow
@pytest.mark.xdist_group("nimble")
def test_nimble_refuses_a_cut_that_is_not_valid_and_names_the_node(bugs):
    statements = "m ~ dnorm(0, 1); z ~ dnorm(m, 1)\nfor (i in 1:8) { p[i] ~ dnorm(m, 1) }"
    old = Draws("old", {"p": rng().normal(size=(4000, 8))})
    with pytest.raises(MeldingError, match="m reaches the data z"):
        sample(Chain(old, bugs(Nimble, statements, {"z": 0}, "p")), OLD)


def test_a_stan_prior_that_is_not_certain_is_asked_for(tmp_path):
    path = tmp_path / "model.stan"
    path.write_text("parameters { real x; real h; } model { h ~ std_normal(); x ~ normal(h, 1); }")
    old = Draws("old", {"x": rng().normal(size=4000)})
    with pytest.raises(MeldingError, match=r"Stan has no graph.*`prior_marginal`"):
        sample(Chain(old, Stan("new", path, links={"x": "x"})), OLD)

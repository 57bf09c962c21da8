"""BUGS programs joined as text, against closed forms and quadrature. All data are made up."""

import exact
import numpy as np
import pytest
from engines import need
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from scipy import stats

import melding
from melding import Chain, CompleteDictatorialPool, MeldingError
from melding.engines import Jags, Nimble

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nimble")]
END = "phi ~ dnorm(mean, 1 / (sd * sd)); u ~ dnorm(phi, 4); y ~ dnorm(u, 4)"
MIDDLE = """a ~ dnorm(0.6, 1); b ~ dnorm(-0.4 + 0.75 * (a - 0.6), 1 / 0.9375)
u ~ dnorm(a + b / 2, 4); y ~ dnorm(u, 1.0E+0)"""
YEARS = 12
SURVIVORS, OTHERS = np.arange(YEARS) % 7, np.arange(YEARS) % 4
RATES = "for (t in 1:n) { phi[t] ~ dbeta(2, 3); y[t] ~ dbin(phi[t], 6) }"


@pytest.fixture
def program(tmp_path):
    need("jags")

    def make(engine, name, text, data, links, **options):
        need(engine.engine)
        path = tmp_path / f"{name}.bug"
        path.write_text(f"model {{\n{text}\n}}")
        return engine(name, path, data, links=links, **options)

    return make


def test_three_programs_with_the_same_private_names(program):
    def end(name, link, prior, y):
        data = {"mean": prior.mean(), "sd": prior.std(), "y": y}
        return program(Jags, name, END, data, {"phi": link, "u": f"u_{name}"})

    middle = program(Jags, "middle", MIDDLE, {"y": 0.9}, {"a": "a", "b": "b", "u": "v"})
    left, right = (
        end("left", "a", exact.LEFT_PRIOR, 0.5),
        end("right", "b", exact.RIGHT_PRIOR, -0.2),
    )
    pool, prior = POOLS["complete_joint"]
    fit = sample(Chain(left, middle, right), pool, method="joint")
    assert agrees(melded_statistics(fit), melded_answers(prior))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))
    assert (fit.attrs["method"], fit.attrs["approximate"]) == ("joint", "")
    with pytest.raises(MeldingError, match=r"JAGS gives no density.*not one submodel's own"):
        sample(Chain(left, middle, right), POOLS["log"][0], method="joint")


# Each has a latent count N ~ Bin(5, phi), of which y ~ Bin(N, 1 / 2) are seen.
COUNTS = "N[t] ~ dbin({0}, 5); y[t] ~ dbin(0.5, N[t])"
TAKERS = {
    "an input": (Nimble, "", "phi[t]", "phi"),
    "stated": (Jags, "phi[t] ~ dbeta(9, 1);", "phi[t]", "phi"),
    "after another statement": (Jags, "s[t] <- phi[t]; phi[t] ~ dunif(0, 1);", "s[t]", "phi"),
    "computed": (Nimble, "z[t] ~ dnorm(m, 1); logit(phi[t]) <- z[t];", "phi[t]", "phi"),
    "a row": (Jags, "v[1, t] ~ dbeta(1, 9); v[2, t] ~ dbeta(9, 1);", "v[2, t]", "v[2, 1:12]"),
}


def yearly(program, engine, prior, rate, node, **more):
    text = f"m ~ dnorm(3, 1)\nfor (t in 1:n) {{ {prior} {COUNTS.format(rate)} }}"
    options = {"monitor": ["N"], "initial": {"N": np.full(YEARS, 4)}} | more
    return Chain(
        program(Jags, "rates", RATES, {"n": YEARS, "y": SURVIVORS}, {"phi": "phi"}),
        program(engine, "counts", text, {"n": YEARS, "y": OTHERS}, {node: "phi"}, **options),
    )


def yearly_answers(extra_prior=lambda phi: 1):
    phi = np.linspace(0, 1, 4001)[1:-1, None]
    density = stats.beta(2 + SURVIVORS, 9 - SURVIVORS).pdf(phi) * extra_prior(phi)
    density *= stats.binom(5, phi / 2).pmf(OTHERS)
    latent = OTHERS + (5 - OTHERS) * phi / (2 - phi)
    return {
        name: np.sum(density * value, axis=0) / density.sum(axis=0)
        for name, value in (("phi", phi), ("counts.N", latent))
    }


@pytest.mark.parametrize("form", TAKERS)
def test_many_yearly_rates_are_sampled_as_one_model(program, form):
    fit = sample(yearly(program, *TAKERS[form]), CompleteDictatorialPool("rates"), draws=1000)
    found = {name: fit.chains(name) for name in ("phi", "counts.N")}
    assert agrees(found, yearly_answers())
    assert not agrees(found, yearly_answers(stats.beta(2, 1).pdf))
    assert "Not in stages: JAGS samples" in repr(fit) and fit.attrs["method"] == "joint"
    if form == "a row":  # The other row keeps its own prior.
        assert agrees({"v": fit.chains("counts.v")[:, :, 0]}, {"v": 0.1})
    assert fit.summary(["counts.N"]).node.iloc[1] == "N[2]"


def test_a_prior_that_is_taken_out_keeps_its_bounds(program):
    chain = yearly(program, Jags, "phi[t] ~ dunif(0, 0.86);", "phi[t]", "phi")
    found = {"phi": sample(chain, CompleteDictatorialPool("rates")).chains("phi")}
    assert found["phi"].max() <= 0.86
    assert agrees(found, yearly_answers(lambda phi: phi < 0.86))
    assert not agrees(found, yearly_answers())


def test_a_short_run_copes_with_chains_that_the_bounds_left_unequal(program):
    chain = yearly(program, Jags, "phi[t] ~ dunif(0, 0.86);", "phi[t]", "phi")
    fit = sample(chain, CompleteDictatorialPool("rates"), draws=500)
    assert agrees({"phi": fit.chains("phi")}, yearly_answers(lambda phi: phi < 0.86))


def test_stages_can_be_had_and_a_pool_may_need_them(program, caplog):
    chain = yearly(program, *TAKERS["stated"])
    options = {"seed": 1, "draws": 1000, "chains": 2, "workers": 1}
    with pytest.warns(melding.MeldingWarning):
        asked = melding.sample(chain, CompleteDictatorialPool("rates"), rescue=False, **options)
        needed = melding.sample(chain, melding.ProductOfExperts(), **options)
    for fit in (asked, needed):
        assert (fit.attrs["method"], fit.attrs["unstaged"]) == ("parallel", "")
    assert "not one submodel's own" in caplog.text


def test_a_large_prior_that_cannot_be_pruned_is_refused_without_drawing_from_it(
    program, monkeypatch
):
    monkeypatch.delattr("melding.engines.bugs.priors.BugsPart.draw_prior")
    chain = yearly(program, *TAKERS["computed"][:2], "phi[t] * ilogit(m)", "phi")
    with pytest.raises(MeldingError, match="m reaches the data"):
        sample(chain, CompleteDictatorialPool("rates"))


def test_a_prior_that_also_reaches_the_data_is_not_taken_out(program):
    text = "m ~ dnorm(0, 1); phi ~ dnorm(m, 1); y ~ dnorm(phi + m, 1)"
    data = {"mean": 0, "sd": 1, "y": 1}
    chain = Chain(
        program(Jags, "a", END, data, {"phi": "x"}),
        program(Nimble, "b", text, {"y": 2}, {"phi": "x"}),
    )
    with pytest.raises(MeldingError, match="the prior of 'b' cannot be taken out"):
        sample(chain, CompleteDictatorialPool("a"), method="joint")


def test_nimbles_own_forms_are_joined(program):
    prior = "z[t] ~ T(dnorm(sd = 2, m), -9, 9); phi[t] <- expit(z[t]);"
    chain = yearly(program, Nimble, prior, "prob = phi[t]", "phi")
    fit = sample(chain, CompleteDictatorialPool("rates"), draws=1000)
    assert fit.attrs["unstaged"] and agrees({"phi": fit.chains("phi")}, yearly_answers())


def test_an_input_may_be_given_a_flat_marginal_but_no_other(program):
    def chain(marginal):
        return yearly(program, *TAKERS["an input"], prior_marginal={"phi": marginal})

    options = {"method": "joint", "draws": 1000}
    fit = sample(chain(lambda phi: 0.0), CompleteDictatorialPool("rates"), **options)
    assert agrees({"phi": fit.chains("phi")}, yearly_answers())
    with pytest.raises(MeldingError, match="leaving out its `prior_marginal`"):
        sample(chain(stats.beta(2, 1)), CompleteDictatorialPool("rates"), **options)


def test_an_input_to_jags_without_a_placeholder_is_told_of_one(program):
    with pytest.raises(MeldingError, match=r"never defines it.*placeholder"):
        sample(yearly(program, Jags, "", "phi[t]", "phi"), CompleteDictatorialPool("rates"))


def with_placeholder(program, neighbour=None):
    """x ~ N(0, 1), and each submodel measures it with a variance of a half."""
    first = neighbour or program(Jags, "a", END, {"mean": 0, "sd": 1, "y": 0}, {"phi": "x"})
    second = program(Jags, "b", "y ~ dnorm(phi, 2)", {"y": 1.0, "phi": 3.0}, {"phi": "x"})
    return Chain(first, second)


@pytest.mark.parametrize("pool", [CompleteDictatorialPool("a"), melding.ProductOfExperts()])
def test_a_placeholder_does_not_reach_the_meld(program, pool):
    found = {"x": sample(with_placeholder(program), pool).chains("x")}
    assert agrees(found, {"x": 2 / 5})
    assert not agrees(found, {"x": 2 / 3})


IN_PYTHON = melding.Submodel(
    "a", {"x": melding.Real()}, lambda x: -1.5 * x**2, prior_marginal={"x": stats.norm()}
)


@pytest.mark.parametrize(
    ("neighbour", "pool", "options"),
    [
        (None, CompleteDictatorialPool("a"), {"rescue": False}),
        (None, CompleteDictatorialPool("a"), {"method": "sequential"}),
        (None, CompleteDictatorialPool("b"), {}),
        (None, melding.LogPool(), {}),
        (IN_PYTHON, CompleteDictatorialPool("a"), {}),
        (IN_PYTHON, None, {"cut": ["a"]}),
        (melding.Draws("a", {"x": np.linspace(-1, 1, 4000)}), CompleteDictatorialPool("a"), {}),
    ],
)
def test_stages_refuse_a_placeholder(program, neighbour, pool, options, capsys):
    with pytest.raises(MeldingError, match="x is data to 'b'"):
        sample(with_placeholder(program, neighbour), pool, **options)
    assert "Approximate" not in capsys.readouterr().err


def test_a_placeholder_that_nothing_shares_is_ordinary_data(program):
    alone = program(Jags, "b", "u ~ dnorm(phi, 2)", {"phi": 3.0}, {"phi": "x", "u": "u"})
    assert agrees({"u": sample(alone).chains("u")}, {"u": 3.0})


def test_conflict_does_not_take_a_placeholder_for_evidence(program):
    table = melding.conflict(with_placeholder(program), CompleteDictatorialPool("a"), seed=1)
    assert table.second.item() == "the meld" and "input to 'b'" in table.test.item()


def test_bounds_that_rule_out_most_draws_are_named(program):
    chain = yearly(program, Jags, "phi[t] ~ dunif(0, 0.5);", "phi[t]", "phi")
    with pytest.raises(MeldingError, match="most draws of phi lie outside the bounds"):
        sample(chain, CompleteDictatorialPool("rates"), method="joint")


def two_measurements(program, engine, y):
    """Under the first's N(0, 1) prior, each measures x with a variance of a half."""
    return Chain(
        program(Jags, "a", END, {"mean": 0, "sd": 1, "y": 0}, {"phi": "x"}),
        program(engine, "b", END, {"mean": 0, "sd": 3, "y": y}, {"phi": "x"}),
    )


def test_two_jags_programs_need_no_fitted_density(program):
    fit = sample(two_measurements(program, Jags, 1.0), CompleteDictatorialPool("a"))
    assert fit.attrs["approximate"] == "" and "could evaluate" in fit.attrs["unstaged"]
    assert agrees({"x": fit.chains("x")}, {"x": 2 / 5})
    assert not agrees({"x": fit.chains("x")}, {"x": 2 / 3})


def test_a_depleted_merge_is_redone_exactly_and_still_shows_the_conflict(program, capsys):
    fit = sample(two_measurements(program, Nimble, 12.0), CompleteDictatorialPool("a"))
    assert "ran out" in fit.attrs["unstaged"] and "disagree about x" in fit.attrs["conflict"]
    printed = capsys.readouterr().err
    assert fit.attrs["approximate"] == "" and "Approximate" not in printed
    assert "NIMBLE takes a minute or more to compile 'b'" in printed
    assert agrees({"x": fit.chains("x")}, {"x": 24 / 5})

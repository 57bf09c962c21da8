"""PyMC and NumPyro, against exact answers. Each model is written once for each."""

from contextlib import nullcontext

import numpy as np
import pytest
from distributed import Client, LocalCluster
from engines import need
from exact import POOLS, agrees, melded_answers, melded_statistics, sample, submodels
from scipy import special, stats
from small import warns

import melding
from melding import Chain, CompleteDictatorialPool, Draws, LogPool, MeldingError
from melding.engines import NumPyro, PyMC

pytestmark = pytest.mark.slow
ENGINES = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in ("pymc", "numpyro")]
SHORT = {"chains": 2, "draws": 50, "warmup": 50, "thin": 1, "rescue": False}


class InPyMC:
    """Just enough of a common language. A distribution has PyMC's name and order of arguments."""

    def __init__(self):
        import pymc

        self.pm, self.exp, self.expit = pymc, pymc.math.exp, pymc.math.invlogit

    def draw(self, name, family, *arguments, observed=None, over=None):
        dims = None
        if over:
            dims, labels = over
            self.pm.modelcontext(None).add_coord(dims, labels)
        return getattr(self.pm, family)(name, *arguments, observed=observed, dims=dims)

    def computed(self, name, value):
        return self.pm.Deterministic(name, value)

    def factor(self, name, value):
        self.pm.Potential(name, value)


class InNumPyro:
    def __init__(self):
        import jax
        import numpyro

        self.numpyro, self.exp, self.expit = numpyro, jax.numpy.exp, jax.nn.sigmoid
        self.computed, self.factor = numpyro.deterministic, numpyro.factor

    def draw(self, name, family, *arguments, observed=None, over=None):
        distribution = getattr(self.numpyro.distributions, family)(*arguments)
        if not over:
            return self.numpyro.sample(name, distribution, obs=observed)
        with self.numpyro.plate(over[0], len(over[1])):
            return self.numpyro.sample(name, distribution, obs=observed)


def wrap(engine, name, statements, links, **options):
    need(engine)
    links = links if isinstance(links, dict) else {link: link for link in links}
    if engine == "numpyro":
        return NumPyro(name, lambda: statements(InNumPyro()), {}, links=links, **options)
    language = InPyMC()
    with language.pm.Model() as model:
        statements(language)
    return PyMC(name, model, links=links, **options)


def left(m):
    m.draw(
        "y",
        "Normal",
        m.draw("u", "Normal", m.draw("a", "Normal", -0.8, 1.3), 0.5),
        0.5,
        observed=0.5,
    )


def middle(m):
    a = m.draw("a", "Normal", 0.6, 1.0)
    b = m.draw("b", "Normal", -0.4 + 0.75 * (a - 0.6), 0.9375**0.5)
    m.draw("y", "Normal", m.draw("v", "Normal", a + b / 2, 0.5), 1.0, observed=0.9)


@pytest.mark.parametrize("engine", ENGINES)
def test_at_an_end_it_melds_to_the_exact_answer_with_its_own_prior(engine):
    end = wrap(engine, "left", left, {"a": "a", "u": "u_left"})
    fit = sample(Chain(end, *submodels()[1:]), POOLS["log"][0], draws=1000)
    assert agrees(melded_statistics(fit), melded_answers(POOLS["log"][1]))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))
    assert "left: stated" in fit.attrs["marginals"] and not fit["sample_stats"]["diverging"].any()


@pytest.mark.parametrize("engine", ENGINES)
def test_in_the_middle_it_melds_to_the_exact_answer(engine):
    first, python, last = submodels()
    program = wrap(engine, "middle", middle, "abv", prior_marginal=python.prior_marginal)
    fit = sample(Chain(first, program, last), POOLS["log"][0])
    assert agrees(melded_statistics(fit), melded_answers(POOLS["log"][1]))
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))


def bounded(m):
    """A positive link beside a bounded parameter and a discrete one: each has its own Jacobian."""
    rate, share = m.draw("rate", "Gamma", 3.0, 2.0), m.draw("share", "Beta", 2.0, 2.0)
    doubled = m.draw("doubled", "Bernoulli", 0.3)
    m.draw("y", "Poisson", 4 * rate * share * (1 + doubled), observed=6)


@pytest.mark.parametrize("engine", ENGINES)
def test_only_its_own_parameters_bring_a_jacobian(engine):
    old = Draws(
        "old", {"rate": np.random.default_rng(1).normal(1, 1, 48_000)}
    )  # Some are negative.
    fit = sample(Chain(old, wrap(engine, "new", bounded, ["rate"])), melding.ProductOfExperts())
    grid = (np.arange(200) + 0.5) / 200
    rate, share, doubled = np.meshgrid(8 * grid, grid, [0, 1], indexing="ij")
    density = stats.norm.pdf(rate, 1) * stats.gamma.pdf(rate, 3, scale=0.5) * share * (1 - share)
    density *= stats.bernoulli.pmf(doubled, 0.3) * stats.poisson.pmf(
        6, 4 * rate * share * (1 + doubled)
    )
    values = {"rate": rate, "new.share": share, "new.doubled": doubled}
    found = {name: fit.chains(name) for name in values}
    for jacobian, right in ((1, True), (rate, False), (1 / share / (1 - share), False)):
        answers = {k: np.average(v, weights=density * jacobian) for k, v in values.items()}
        assert agrees(found, answers) == right


SITES, SUCCESSES = ("site", ["north", "south", "west"]), np.array([8, 4, 1])


def hierarchy(m, leak=False):
    centre = m.draw("centre", "Normal", 0.0, 1.0)
    p = m.computed(
        "p", m.expit(m.draw("e", "Normal", centre, m.draw("s", "Uniform", 0.0, 2.0), over=SITES))
    )
    m.draw("y", "Binomial", 10, p, observed=SUCCESSES, over=SITES)
    m.draw("w", "Normal", m.draw("own", "Normal", p.sum(), 1.0), 1.0, observed=5.0)
    if leak:
        m.draw("z", "Normal", centre, 1.0, observed=0.0)


def rates(size=3):
    return Draws("old", {"p": np.random.default_rng(0).beta(4, 4, (96_000, size))})


@pytest.mark.parametrize("engine", ENGINES)
def test_a_computed_link_with_a_hierarchical_prior_is_cut_out(engine):
    chain = Chain(rates(), wrap(engine, "new", hierarchy, ["p"]))
    fit = sample(chain, CompleteDictatorialPool("old"), thin=3)
    p = np.random.default_rng(1).beta(4 + SUCCESSES, 14 - SUCCESSES, (2_000_000, 3))
    weights = special.softmax(stats.norm.logpdf(5, p.sum(axis=1), 2**0.5))
    found = {name: fit.chains(name) for name in ("p", "new.own")}
    assert agrees(found, {"p": weights @ p, "new.own": (weights @ p.sum(axis=1) + 5) / 2})
    assert not agrees(found, {"p": p.mean(axis=0)})
    assert "pruned" in fit.attrs["marginals"] and "new.centre" not in fit["posterior"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_prior_that_cannot_be_had_is_asked_for_with_the_reason(engine):
    def leaky(m):
        centre = m.draw("centre", "Normal", 0.0, 1.0)
        m.draw("p", "Normal", centre, 1.0, over=("site", range(8)))
        m.draw("z", "Normal", centre, 1.0, observed=0.0)

    def penalised(m):
        m.factor("penalty", -(m.draw("p", "Normal", 0.0, 1.0, over=("site", range(8))) ** 2).sum())

    for statements, words in (
        (leaky, "centre reaches the data z.*8 elements"),
        (penalised, "penalty"),
    ):
        with pytest.raises(MeldingError, match=words):
            sample(
                Chain(rates(8), wrap(engine, "new", statements, ["p"])),
                CompleteDictatorialPool("old"),
            )


def nested(m):
    centre = m.draw("centre", "Normal", 0.0, 1.0)
    m.draw("z", "Normal", centre, 1.0, observed=2.0)
    m.draw("x", "Normal", centre, 1.0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_small_link_is_estimated_and_a_wrong_marginal_is_noticed(engine):
    old = Draws("old", {"x": np.random.default_rng(0).normal(0, 1, 24_000)})
    far = Draws("old", {"x": np.random.default_rng(0).normal(7, 0.2, 24_000)})
    pool = CompleteDictatorialPool("old")
    fit = sample(Chain(old, wrap(engine, "new", nested, ["x"])), pool, chains=4)
    # Given x, z is N(x / 2, 1.5). Without the division, the mean would be 0.4.
    assert fit.draws("x").mean() == pytest.approx((2 / 3) / (1 + 1 / 6), abs=0.06)
    assert "estimated" in fit.attrs["marginals"]
    # In the second the meld lies past every prior draw.
    for neighbour, prior in ((old, stats.norm(1, 1)), (far, stats.norm(0, 0.7))):
        with warns("wrong-marginal"):
            wrong = wrap(engine, "new", nested, ["x"], prior_marginal={"x": prior})
            sample(Chain(neighbour, wrong), pool, chains=4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_divergences_and_dimensions_are_passed_on(engine, tmp_path):
    def funnel(m):
        m.draw("e", "Normal", 0.0, m.exp(m.draw("s", "Normal", 0.0, 5.0)), over=SITES)

    with warns("stan-divergent"):
        fit = sample(wrap(engine, "funnel", funnel, ["s"]), chains=2, draws=1000)
    fit.save(tmp_path / "fit.nc")
    found = melding.Fit.open(tmp_path / "fit.nc")["posterior"]["funnel.e"]
    assert found.dims == ("chain", "draw", "site")
    assert list(found.site) == (SITES[1] if engine == "pymc" else [0, 1, 2])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_workers_and_dask_give_the_same_draws(engine):
    chain = Chain(*(wrap(engine, name, left, ["a"]) for name in "pq"))
    here = sample(chain, LogPool(), **SHORT)["posterior"]
    assert here.equals(sample(chain, LogPool(), workers=2, **SHORT)["posterior"])
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        assert here.equals(sample(chain, LogPool(), workers=client, **SHORT)["posterior"])


def counts(m):
    shape = m.draw("shape", "Exponential", 1.0, observed=3.0)  # A parent that is data.
    m.draw("y", "Poisson", m.draw("rate", "Gamma", shape, 1.0), observed=4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pooled_prior_needs_no_marginal_either(engine):
    chain = Chain(*(wrap(engine, name, counts, ["rate"]) for name in "pq"))
    found = melding.PooledPrior(chain, LogPool()).log_density(rate=[0.5, 2.0])
    np.testing.assert_allclose(found, stats.gamma(3).logpdf([0.5, 2.0]))


@pytest.mark.xdist_group("pymc")
@pytest.mark.filterwarnings("ignore::melding.MeldingWarning")
def test_a_pymc_model_is_left_alone_and_a_change_to_it_is_seen(tmp_path, caplog):
    need("pymc")
    import pymc as pm

    with pm.Model() as model:
        rate = pm.Gamma("rate", pm.Gamma("shape", 4, 1), 1)
        pm.Poisson("y", rate, observed=pm.Data("events", 0))
    before = model.str_repr(), dict(model.rvs_to_transforms), model.point_logps()
    old = Draws("old", {"rate": np.random.default_rng(0).gamma(10, 1, 8000)})
    chain = Chain(old, PyMC("new", model, links={"rate": "rate"}))

    def mean():
        pool = CompleteDictatorialPool("old")
        return sample(chain, pool, chains=2, cache=tmp_path).draws("rate").mean()

    model.set_data("events", 6)
    assert mean() == pytest.approx((10 + 6) / 2, abs=0.25) and "speed of Python" not in caplog.text
    entries = sorted(tmp_path.iterdir())
    assert entries and mean() and sorted(tmp_path.iterdir()) == entries
    model.set_data("events", 12)
    assert mean() == pytest.approx((10 + 12) / 2, abs=0.25)
    model.set_data("events", 0)
    assert before == (model.str_repr(), dict(model.rvs_to_transforms), model.point_logps())


@pytest.mark.parametrize("engine", ENGINES)
def test_impossible_data_are_an_error(engine):
    def impossible(m):
        m.draw("y", "Exponential", m.draw("rate", "Uniform", 0.0, 1.0), observed=-2.0)

    with pytest.raises(MeldingError, match="'wrong'"):
        sample(wrap(engine, "wrong", impossible, ["rate"]), **SHORT)


@pytest.mark.xdist_group("numpyro")
@pytest.mark.parametrize(
    ("handler", "site", "words"),
    [("scale", "x", "term x"), ("scale", "centre", "term centre"), ("mask", "centre", "masked")],
)
def test_a_numpyro_prior_that_a_handler_changes_is_not_taken_as_written(handler, site, words):
    need("numpyro")
    import numpyro

    def model():
        def draw(name, mean):
            value = {"scale": 4.0, "mask": False}[handler]
            changed = getattr(numpyro.handlers, handler)(**{handler: value})
            with changed if name == site else nullcontext():
                return numpyro.sample(name, numpyro.distributions.Normal(mean, 1))

        draw("x", draw("centre", 0.0) if site == "centre" else 0.0)

    chain = Chain(*(NumPyro(name, model, links={"x": "x"}) for name in "pq"))
    with pytest.raises(MeldingError, match=words):
        sample(chain, LogPool())

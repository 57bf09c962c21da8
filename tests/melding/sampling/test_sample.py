"""Every sampler with every pool, against answers found without sampling."""

import math
import warnings
from dataclasses import replace

import exact
import numpy as np
import pytest
from exact import POOLS, agrees, melded_answers, melded_statistics, sample
from numba import njit
from scipy import stats

from melding import Chain, Draws, Integer, LogPool, ProductOfExperts, Real, Submodel

SAMPLERS = {
    "parallel": {},
    "parallel_flat": {"split": "flat"},
    "sequential": {"method": "sequential"},
    "sequential_flat": {"method": "sequential", "split": "flat"},
    "tempered": {"method": "tempered", "draws": 1000},
    "joint": {"method": "joint"},
    "normal": {"method": "normal"},  # Exact here, since the end submodels are Gaussian.
}


def case(sampler, pool):
    """Every pool is tried at once with the paper's samplers, and the log pool with the others."""
    is_quick = pool == "log" or sampler.startswith(("parallel", "sequential"))
    return pytest.param(sampler, pool, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(("sampler", "pool"), [case(s, p) for s in SAMPLERS for p in POOLS])
def test_sampler_matches_quadrature_and_a_wrong_pool_does_not(sampler, pool):
    settings = SAMPLERS[sampler]
    if sampler in ("normal", "joint") and "linear" in pool:
        settings = settings | {"draws": 600, "warmup": 200}  # A mixture runs in plain Python.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged")
        found = melded_statistics(sample(Chain(*exact.submodels()), POOLS[pool][0], **settings))
    assert agrees(found, melded_answers(POOLS[pool][1]))
    other = "log" if pool == "poe" else "poe"
    assert not agrees(found, melded_answers(POOLS[other][1]))


def test_two_submodels_give_ordinary_markov_melding():
    left, middle, _ = exact.submodels()
    middle = replace(middle, prior_marginal={"a": stats.norm(0.6, 1)})
    fit = sample(Chain(left, middle), LogPool(0.8, 0.3))
    likelihood = exact.LIKELIHOOD / stats.norm(exact.B, 0.5**0.5).pdf(-0.2)
    density = exact.P1**0.8 * exact.P2A**0.3 * exact.P2 / exact.P2A * likelihood
    answers = exact.expectations(density, exact.moments(exact.A, exact.B))
    assert agrees(exact.moments(*(fit["posterior"][k].values for k in "ab")), answers)


@pytest.mark.parametrize("method", ["parallel", "tempered", "joint"])
@pytest.mark.slow
def test_a_plug_in_side_holds_its_link_fixed(method):
    _, middle, right = exact.submodels()
    fit = sample(
        Chain(Draws.point("left", {"a": 1.4}), middle, right), POOLS["log"][0], method=method
    )
    at_point = np.isclose(exact.A, 1.4)
    answers = melded_answers(POOLS["log"][1] * at_point)
    assert np.all(fit.draws("a") == 1.4)
    assert agrees({k: fit["posterior"][k].values for k in ("b", "v", "u_right")}, answers)


@njit
def count_density(n, rate):
    return n * np.log(rate) - rate - math.lgamma(n + 1) + 3 * np.log(rate) - rate


@njit
def catch_density(n, chance):
    """Three are caught of n, which is uniform on 3..20."""
    ways = np.log(n * (n - 1) * (n - 2))
    return ways + (3 + 2) * np.log(chance) + (n - 3 + 2) * np.log1p(-chance)


@pytest.mark.parametrize(
    "method",
    [
        "parallel",
        pytest.param("joint", marks=pytest.mark.slow),
        pytest.param("tempered", marks=pytest.mark.slow),
    ],
)
def test_discrete_link(method):
    counts = Submodel(
        "counts",
        {"n": Integer(lower=0), "rate": Real(lower=0)},
        count_density,
        prior_marginal={"n": stats.nbinom(4, 0.5)},
    )
    catch = Submodel(
        "catch",
        {"n": Integer(lower=3, upper=20), "chance": Real(lower=0, upper=1)},
        catch_density,
        prior_marginal={"n": stats.randint(3, 21)},
    )
    n = np.arange(3, 21)
    density = stats.nbinom(4, 0.5).pmf(n) ** 0.7 * stats.betabinom(n, 3, 3).pmf(3)
    answers = exact.expectations(density, {"n": n, "rate": (n + 4) / 2, "chance": 6 / (n + 6)})
    fit = sample(Chain(counts, catch), LogPool(0.7, 0.6), method=method)
    found = {name: values.values for name, values in fit["posterior"].items()}
    assert found["n"].dtype.kind == "i"
    assert agrees(found, answers)
    assert not agrees(found, {"n": np.sum(n * stats.nbinom(4, 0.5).pmf(n))})


@pytest.mark.parametrize("method", ["parallel", "tempered", "joint"])
@pytest.mark.parametrize("derived_first", [True, False])
def test_mixed_link_that_is_a_function_of_other_parameters(derived_first, method):
    latent = Submodel(
        "latent",
        {"z": Real()},
        lambda z: -z * z / 2,
        derived={"excess": lambda z: max(z, 0.0)},
        prior_marginal=lambda excess: np.log(0.5) if excess == 0 else -0.919 - excess**2 / 2,
    )
    user = Submodel("user", {"excess": Real(lower=0)}, lambda excess: -((excess - 1) ** 2))
    models = (latent, user) if derived_first else (user, latent)
    fit = sample(
        Chain(*models),
        LogPool(*(0.6 if m is latent else 1 for m in models)),
        method=method,
        draws=1000,
    )
    z = np.linspace(-8, 8, 16000)
    excess = np.maximum(z, 0)
    marginal = np.where(z < 0, 0.5, stats.norm.pdf(z))
    density = stats.norm.pdf(z) * marginal**-0.4 * np.exp(-((excess - 1) ** 2))
    answers = exact.expectations(density, {"z": z, "excess": excess, "atom": z < 0})
    found = {name: values.values for name, values in fit["posterior"].items()}
    assert agrees(found | {"atom": found["excess"] == 0}, answers)


def test_a_middle_submodel_that_derives_its_links_is_sampled_first():
    middle = Submodel(
        "middle",
        {"z": Real(2)},
        lambda z: -z @ z / 2,
        derived={"a": lambda z: z[0], "b": lambda z: z[0] + z[1]},
    )
    left, _, right = exact.submodels()
    fit = sample(Chain(left, middle, right), ProductOfExperts(), draws=3000)
    ends = exact.LIKELIHOOD / stats.norm(exact.A + exact.B / 2, 1.25**0.5).pdf(0.9)
    prior = exact.P1 * exact.P3 * stats.norm.pdf(exact.A) * stats.norm.pdf(exact.B - exact.A)
    answers = exact.expectations(prior * ends, exact.moments(exact.A, exact.B))
    assert agrees(melded_statistics(fit), answers)


def test_one_seed_gives_one_result_for_any_number_of_workers():
    chain, settings = Chain(*exact.submodels(compiled=False)), {"chains": 2, "draws": 100}
    with warnings.catch_warnings(action="ignore"):
        one, two = (sample(chain, POOLS["linear"][0], workers=n, **settings) for n in (1, 2))
        other = sample(chain, POOLS["linear"][0], seed=2, **settings)
    assert one["posterior"].equals(two["posterior"])
    assert not one["posterior"].equals(other["posterior"])

"""How often a sound fit gets a warning, at the default settings. All numbers here are made up."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from numba import njit
from scipy import signal, stats

import melding
from melding import Chain, Draws, Integer, Real, Submodel
from melding.toolkit import run_tasks
from melding_paper.studies.long_chain import gaussian

HEADER = ("Sound fit", "Seeds", "Warned", "Of what")
SEEDS = 100
POE, POSITIVE = melding.ProductOfExperts(), Real(lower=0)


@njit
def _near(x, at):
    return -((x - at) ** 2) / 2


@njit
def _layered(x, z):
    return -np.sum((z - x) ** 2 + (z - 1) ** 2) / 2 - x * x / 8


@njit
def _layered_gradient(x, z):
    return x + 1 - 2 * z


@njit
def _rate(x, shape):
    return (shape - 1) * np.log(x) - x


@njit
def _catch(x, chance):
    return np.log(x * (x - 1) * (x - 2)) + 5 * np.log(chance) + (x - 1) * np.log1p(-chance)


@njit
def _student(x, at):
    return -2.5 * np.log1p((x - at) ** 2 / 4)


@njit
def _units(x, mu):
    return -mu * mu / 2 - np.sum((x - mu) ** 2) / 8


@njit
def _unit(unit, x, mu):
    return -((x[unit] - mu) ** 2) / 8


def _beside(draws, **options):
    new = Submodel("new", {"x": Real()}, _near, data={"at": 0.5})
    return Chain(Draws("old", {"x": draws}, **options), new)


def _gaussian(length, rng):
    problem = gaussian.simulate(length)
    return problem.chain(), problem.pool()


def _stored(rng):
    return _beside(signal.lfilter([0.6], [1, -0.8], rng.normal(size=16_200))[200:]), POE


def _hamiltonian(rng):
    options = {"gradient": _layered_gradient, "gradient_of": ["z"]}
    new = Submodel("new", {"x": Real(), "z": Real(8)}, _layered, **options)
    return Chain(Draws("old", {"x": rng.normal(size=16_000)}), new), POE


def _linear(rng):
    def site(name, shape):
        prior = {"x": stats.gamma(shape - 1)}
        return Submodel(name, {"x": POSITIVE}, _rate, data={"shape": shape}, prior_marginal=prior)

    return Chain(site("north", 3.0), site("south", 5.0)), melding.LinearPool(1, 1)


def _discrete(rng):
    supports = {"x": Integer(lower=3, upper=20), "chance": Real(lower=0, upper=1)}
    return Chain(
        Draws("old", {"x": rng.poisson(6, 16_000)}), Submodel("new", supports, _catch)
    ), POE


def _heavy(rng):
    ends = (Submodel(f"at {at}", {"x": Real()}, _student, data={"at": at}) for at in (0.0, 3.0))
    return Chain(*ends), POE


def _by_unit(rng):
    new = Submodel("new", {"x": Real(20), "mu": Real()}, _units, unit_log_density=_unit)
    return Chain(Draws("old", {"x": rng.gamma(2, size=(16_000, 20))}, units=20), new), POE


def _estimated(rng):
    prior = melding.EstimatedMarginal({"x": rng.normal(0, 2, 2000)})
    return _beside(rng.normal(size=4000), prior_marginal=prior), melding.LogPool(0.5, 1)


CHAINS: dict[str, tuple[Callable, str]] = {
    "Three Gaussian submodels": (partial(_gaussian, 3), "parallel"),
    "Five Gaussian submodels": (partial(_gaussian, 5), "parallel"),
    "Three, tempered": (partial(_gaussian, 3), "tempered"),
    "Three, normal approximation": (partial(_gaussian, 3), "normal"),
    "Stored MCMC draws": (_stored, "parallel"),
    "A middle with a gradient": (_hamiltonian, "parallel"),
    "Skewed rates, linear pool": (_linear, "parallel"),
    "A discrete link": (_discrete, "parallel"),
    "Heavy tails": (_heavy, "parallel"),
    "Twenty units": (_by_unit, "parallel"),
    "An estimated marginal": (_estimated, "parallel"),
}


def _kinds(name: str, seed: int) -> set[str]:
    make, method = CHAINS[name]
    with warnings.catch_warnings(action="ignore"):
        chain, pool = make(np.random.default_rng(seed))
        fit = melding.sample(chain, pool, seed=seed, method=method, workers=1)
    return {line.rpartition("[")[2][:-1] for line in fit.attrs["warnings"].splitlines()}


def false_alarms() -> tuple[str, ...]:
    rows = []
    for name in CHAINS:
        tasks = [partial(_kinds, name, seed) for seed in range(SEEDS)]
        found = [kinds for _, kinds in run_tasks(tasks, None)]
        counts = Counter(kind for kinds in found for kind in kinds)
        causes = ", ".join(f"`{kind}` {count}" for kind, count in counts.items())
        rows.append(f"{name} | {SEEDS} | {sum(map(bool, found))} | {causes}")
    return (" |\n| ".join(rows),)


BENCHMARKS = {"alarms": false_alarms}

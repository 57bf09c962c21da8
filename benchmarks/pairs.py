"""Our samplers against other software, on the same data and the same target."""

import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from pathlib import Path
from typing import Any
from unittest import mock

import emcee
import numpy as np
from numba import njit
from scipy import stats

import melding
from melding.engines import Stan
from melding.toolkit import timed
from melding_paper.common.settings import Settings
from melding_paper.studies import hoopoe, icu, owls
from melding_paper.studies.icu import fluids, programs, spline, survival
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.owls.programs import COUNTS, Builder
from melding_paper.studies.owls.study import POOLS

from . import middle as regression
from . import population, rescue
from .efficiency import Timing, describe, measure

HEADER = (
    "Work",
    "Against",
    "Ours, ESS/s",
    "Theirs",
    "Ratio",
    "Largest gap in means, s.e.",
    "ESS check",
    "Our loading and their compiling, s",
)
REPEATS = 40  # Independent runs of a staged sampler, whose spread checks its ESS.
AGREEMENT = 4.5  # Standard errors. The largest of hundreds of differences rarely exceeds it.


def _row(
    work: str, against: str, ours: Timing, theirs: Timing, twin: Timing | None = None
) -> tuple[str, ...]:
    """`twin` is ours on the baseline's own target, where that is an easier one."""
    distance, ratio = (twin or ours).distance(theirs), ours.confirmed_rate / theirs.rate
    verdict = f"{ratio:,.{1 + (ratio < 2)}f}"
    if distance >= AGREEMENT:
        verdict = "none: they disagree"
    rates = f"{ours.confirmed_rate:,.1f}", f"{theirs.rate:,.1f}"
    checks = f"{distance:.1f}", f"{ours.spread_ratio:.2f}"
    compilation = f"{ours.compile_seconds:.0f}, {theirs.compile_seconds:.0f}"
    return (
        work,
        against,
        *rates,
        verdict,
        *checks,
        compilation,
    )


def _builder(engine: str = "python") -> Builder:
    return Builder(owls.load(), owls.VARIANTS["published"], engine=engine)


def _owls(work: str) -> str:
    return f"{'Simulated owls' if owls.load().simulated else 'Owls'}, {work}"


def _staged_owls(chain: melding.Chain) -> Timing:
    ours = measure(chain, POOLS["meld_log"], names=COUNTS, chains=REPEATS, draws=10_000, warmup=800)
    # A study tabulates the count likelihood once for its six chains.
    _, tabulating, _ = timed(lambda: _builder().python)
    return replace(ours, seconds=ours.seconds + tabulating * REPEATS / 6)


def owls_all_stages() -> tuple[str, ...]:
    theirs = measure(_builder("jags").integrated(), names=COUNTS, draws=4000, warmup=500)
    ours = _staged_owls(_builder().chain())
    return _row(_owls("all stages"), "JAGS, joint model", ours, theirs)


def owls_own_joint() -> tuple[str, ...]:
    """A control for the row above: both sum out the counts, so only the staging differs."""
    theirs = measure(_builder().integrated(), names=COUNTS, draws=10_000, warmup=800)
    ours = _staged_owls(_builder().chain())
    return _row(_owls("all stages"), "Our own sampler, joint model", ours, theirs)


def owls_stage_two() -> tuple[str, ...]:
    def chain(middle: melding.Submodel, chains: int) -> melding.Chain:
        ends = []
        for end in _builder().python[::2]:
            fit = melding.sample(end, seed=2, chains=chains, draws=10_000, workers=1)
            links = {name: fit.draws(name) for name in end.parameters if name in COUNTS}
            prior = end.prior_marginal
            data = {k: v for k, v in end.data.items() if k in signature(prior).parameters}
            ends.append(melding.Draws(end.name, links, prior_marginal=prior, data=data))
        return melding.Chain(ends[0], middle, ends[1])

    in_nimble = chain(_builder("nimble").counts(), 4)
    # Its rate varies eightfold with the seed, so the baseline gets the best of three runs.
    size = {"names": COUNTS, "draws": 8000, "warmup": 500}
    runs = [measure(in_nimble, POOLS["meld_log"], seed=seed, **size) for seed in (1, 2, 3)]
    theirs = replace(max(runs, key=lambda run: run.rate), compile_seconds=runs[0].compile_seconds)
    ours = _staged_owls(chain(_builder().counts(), REPEATS))
    return _row(_owls("stage two"), "NIMBLE, latent counts", ours, theirs)


@cache
def _analysis() -> icu.Analysis:
    return icu.Analysis(settings=Settings(mimic=None, quick=True, workers=1))


def _stage_one(work: str, model: melding.Submodel, names: list[str]) -> tuple[str, ...]:
    stan, _, compilation = timed(lambda: programs.in_stan(model))
    ours, theirs = (measure(m, names=names, chains=2, draws=10_000) for m in (model, stan))
    theirs = replace(theirs, compile_seconds=compilation)
    return _row(f"Simulated ICU, {work}", "Stan", ours, theirs)


def icu_pf() -> tuple[str, ...]:
    model = spline.submodel(_analysis().stays)
    return _stage_one("P/F", model, ["coefficients", "omega"])


def icu_fluids() -> tuple[str, ...]:
    return _stage_one("fluids", fluids.submodel(_analysis().stays), list(fluids.LINKS))


def icu_stage_two() -> tuple[str, ...]:
    analysis, stays = _analysis(), _analysis().stays
    first = {"seed": 2, "chains": REPEATS, "draws": 10_000}
    events = draw_links(spline.submodel(stays), EVENT_LINKS, **first)
    courses = draw_links(fluids.submodel(stays), fluids.LINKS, **first)
    melds = Melds(stays, analysis.design, analysis.variant, events, courses, seed=1)
    size = {"names": survival.OWN, "chains": REPEATS, "draws": 10_000}
    stan = programs.survival_program(melds)
    compilation = timed(lambda: programs.compile_now(stan))[2]
    theirs = replace(measure(stan, **size), compile_seconds=compilation)
    ours, twin = (measure(*melds.chain(name), **size) for name in ("poe", "fixed_both"))
    return _row("Simulated ICU, stage two", "Stan, both links fixed", ours, theirs, twin)


def _left(a, u):
    return -((a + 0.8) ** 2) / 3 - 2 * (u - a) ** 2 - 3 * np.log1p((0.5 - u) ** 2)


def _middle(a, b, v):
    return _middle_prior(a, b) - 2 * (v - a - b / 2) ** 2 + 3 * v - np.exp(v)


def _right(b, w):
    return -((b - 1) ** 2) / 2 - 2 * (w - b) ** 2 - 2 * (0.2 + w) ** 2


def _middle_prior(a, b):
    return -(a * a - a * b + b * b) / 2


def plain_python() -> tuple[str, ...]:
    priors = (lambda a: -((a + 0.8) ** 2) / 3), _middle_prior, (lambda b: -((b - 1) ** 2) / 2)
    parts = zip(("au", "abv", "bw"), (_left, _middle, _right), priors, strict=True)
    models = [
        melding.Submodel(names, dict.fromkeys(names, melding.Real()), density, prior_marginal=prior)
        for names, density, prior in parts
    ]
    size = {"chains": REPEATS, "draws": 2000, "warmup": 400}
    ours = measure(melding.Chain(*models), melding.LogPool(0.4, 0.7, 0.6), names="aubvw", **size)

    def joint(x):
        a, u, b, v, w = x
        pool = -0.6 * priors[0](a) - 0.3 * priors[1](a, b) - 0.4 * priors[2](b)
        return _left(a, u) + _middle(a, b, v) + _right(b, w) + pool

    walkers = np.random.default_rng(1).normal(size=(32, 5))
    state = emcee.State(walkers, random_state=np.random.RandomState(1).get_state())
    sampler, start = emcee.EnsembleSampler(32, 5, joint), time.perf_counter()
    sampler.run_mcmc(state, 20_000)
    seconds, draws = time.perf_counter() - start, sampler.get_chain(discard=1000).T
    theirs = Timing(describe(dict(zip("aubvw", draws, strict=True))), seconds, 0.0)
    return _row("Plain Python, three made-up submodels", "emcee, joint density", ours, theirs)


def _whole_call(*arguments: Any, **options: Any) -> Timing:
    """In CPU seconds, with its compilation and all else that a user waits for."""
    start = sum(os.times()[:4])
    timing = measure(*arguments, **options)
    return replace(timing, seconds=sum(os.times()[:4]) - start)


def hoopoes() -> tuple[str, ...]:
    data, names = hoopoe.load(Settings()), [*hoopoe.LABELS, "sd_count"]
    ours = _whole_call(hoopoe.chain(data), hoopoe.POOL, names=names, draws=10_000)
    theirs = _whole_call(hoopoe.joint(data), names=names, draws=4000)  # As many iterations.
    return _row("Hoopoes, in JAGS and NIMBLE", "JAGS, joint model", ours, theirs)


def yearly_rates() -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        chain, joint = population.models(Path(folder))
    size = {"names": population.NAMES, "chains": 16, "draws": 1000}  # Four give no sure spread.
    ours = _whole_call(chain, melding.CompleteDictatorialPool("marked"), **size)
    theirs = _whole_call(joint, **size)
    return _row(
        "Simulated: 40 yearly rates beside latent counts", "JAGS, joint model", ours, theirs
    )


@njit
def _hierarchy(theta, mu, tau):
    return -np.sum((theta - mu) ** 2) / tau**2 / 2 - len(theta) * np.log(tau) - mu**2 / 18 - tau


def scipy_marginal() -> tuple[str, ...]:
    centres = np.linspace(-2, 2, 10)
    draws = np.random.default_rng(0).normal(centres, 0.3, (4000 * REPEATS, 10))
    unknowns = {"theta": melding.Real(10), "mu": melding.Real(), "tau": melding.Real(lower=0)}

    def timing(marginal: Any) -> Timing:
        studies = melding.Draws("studies", {"theta": draws}, units=10, prior_marginal=marginal)
        chain = melding.Chain(studies, melding.Submodel("all", unknowns, _hierarchy))
        pool = melding.CompleteDictatorialPool("all")
        return measure(chain, pool, names=["mu", "tau"], chains=REPEATS)

    normal = melding.Normal({"theta": np.zeros(10)}, 9 * np.eye(10))
    timings = timing({"theta": stats.norm(0, 3)}), timing(normal)
    return _row("Made up: ten studies with scipy's marginal", "The same with `Normal`", *timings)


def early_stop() -> tuple[str, ...]:
    chain, _, _ = rescue.case("The same with 25 links")
    timing = partial(measure, chain, melding.ProductOfExperts(), names=["x"], chains=REPEATS)
    ours = timing()
    with mock.patch("melding.mcmc.assisted.WORN_OUT", 0):
        theirs = timing()
    return _row("Made up: a depleted merge, stopped early", "The same, run in full", ours, theirs)


def _stan(name: str, links: str | list[str]) -> Stan:
    return Stan(name, Path(__file__).with_name(f"{name}.stan"), links={k: k for k in links})


def _in_turns(
    chain: melding.Chain, joint: Any, names: Sequence[str], chains: int = REPEATS
) -> tuple[Timing, Timing]:
    """Runs of a few seconds feel a busy machine, so each side gets its fastest of three turns."""
    turns = [
        (
            measure(chain, melding.ProductOfExperts(), names=names, chains=chains),
            measure(joint, names=names, chains=chains),
        )
        for _ in range(3)
    ]
    ours, theirs = (
        replace(runs[0], seconds=min(run.seconds for run in runs))
        for runs in zip(*turns, strict=True)
    )
    return ours, theirs


def _standard_normal(size: int) -> melding.Submodel:
    return melding.Submodel("end", {"x": melding.Real(size)}, _end, gradient=_end_gradient)


@njit
def _end(x):
    return -np.sum(x**2) / 2


@njit
def _end_gradient(x):
    return -x


@njit
def _latent_states(x, u):
    return -np.sum((u - x) ** 2) / 2 - np.sum(u**2) / 18


def thirty_links() -> tuple[str, ...]:
    middle = melding.Submodel("middle", dict.fromkeys("xu", melding.Real(30)), _latent_states)
    chain = melding.Chain(_standard_normal(30), middle)
    ours, theirs = _in_turns(chain, _stan("thirty_links", "xu"), "xu")
    work = "30 made-up links beside latent states"
    return _row(work, "Stan, joint model", ours, theirs)


def _three_links(engine: str, middle: Any, joint: Any, chains: int = REPEATS) -> tuple[str, ...]:
    right = melding.Submodel("right", {"x": melding.Real(1)}, _end, rename={"x": "z"})
    chain = melding.Chain(_standard_normal(2), middle, right)
    ours, theirs = _in_turns(chain, joint, regression.NAMES, chains)
    work = f"A made-up {engine} middle with three links"
    return _row(work, f"{engine}, joint model", ours, theirs)


def stan_middle() -> tuple[str, ...]:
    middle, joint = (_stan(name, regression.NAMES) for name in ("middle", "middle_joint"))
    return _three_links("Stan", middle, joint)


def pymc_middle() -> tuple[str, ...]:
    return _three_links("PyMC", regression.in_pymc(False), regression.in_pymc(True), 8)


def numpyro_middle() -> tuple[str, ...]:
    return _three_links("NumPyro", regression.in_numpyro(False), regression.in_numpyro(True), 8)


BENCHMARKS = {
    "owls": owls_all_stages,
    "owls-own-joint": owls_own_joint,
    "owls-stage-two": owls_stage_two,
    "icu-pf": icu_pf,
    "icu-fluids": icu_fluids,
    "icu-stage-two": icu_stage_two,
    "plain-python": plain_python,
    "hoopoe": hoopoes,
    "yearly": yearly_rates,
    "scipy-marginal": scipy_marginal,
    "early-stop": early_stop,
    "thirty-links": thirty_links,
    "stan-middle": stan_middle,
    "pymc-middle": pymc_middle,
    "numpyro-middle": numpyro_middle,
}

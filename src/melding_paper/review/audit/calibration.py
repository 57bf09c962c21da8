"""Simulation-based calibration of the ICU samplers (Talts et al. 2018, arXiv:1804.06788).

Draw parameters from the prior, simulate data from them, and sample the posterior. If the sampler is
right, the true value is just one more draw, so its rank among the others is uniform.

The model must be wholly fixed before the data are. So P/F is standardised by a known scale, and the
intercept's centre, the usual intake and the hazard's cuts are constants. The priors are otherwise
those of `neutral`. The meld's data come from the dictatorial pool, under which the survival
submodel draws the event times. Two wrong samplers are given the same data, and should fail.

That prior for alpha is wide, and often puts an event in the first minutes of a stay, where stage
one has almost no draws. So the meld is also tried under a narrow prior, which seldom does. And
wherever it warns that its stored draws are depleted, it is run again with ten times as many.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import melding
from melding.toolkit import Array, Values
from melding_paper.common.results import recorded_warnings
from melding_paper.studies.icu import VARIANTS, Stay, fluids, prior_curves, spline, survival
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.icu.piecewise import Piecewise

from . import recording
from .recording import STAYS

NAME, COHORTS, FEWEST = "calibration", 400, 2
SHOWN = ["sampler", "quantity", "coverage", "p_value"]
RANKED, BINS = 99, 10  # Draws among which the truth is ranked, and bins for its 100 ranks.
EVERY = 20  # Only one draw in so many is ranked, so that they are nearly independent.
LENGTH = recording.LENGTH | {"draws": RANKED * EVERY, "warmup": 300}
NARROW_SD = 0.15  # Of alpha.
WIDE, NARROW, RERUN = "meld, wide prior", "meld, narrow prior", "meld, wide prior, longer"
LONGER = 10  # The rerun has so many times the stored draws, and the sweeps to find them.
WRONG = ("wrong: prior not divided out", "wrong: extra Jacobian")

VARIANT, COVARIATES = VARIANTS["neutral"], 17
PRIORS = VARIANT.priors
SURVIVAL_PRIORS = survival.SurvivalPriors.about(
    PRIORS, centre=np.log(0.1), intake=PRIORS.slope_shape / PRIORS.slope_rate
)
PIECEWISE = Piecewise((0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0), PRIORS.hazard_step_scale)


def _empty_stay(number: int, rng: Generator) -> Stay:
    """The times of a stay's records: P/F four times a day from admission, and fluids three."""
    end = rng.uniform(4, 12)
    pf_times, fluid_times = np.linspace(0, end, int(4 * end)), np.arange(1 / 6, end, 1 / 3)
    return prior_curves.KnownScale(
        number, pf_times, 0 * pf_times, fluid_times, 0 * fluid_times, end
    )


def _with_gases(stay: Stay, coefficients: Array, rng: Generator) -> tuple[Stay, float]:
    """The stay with P/F values about that curve, and the scale of their noise."""
    curve, omega = spline.Spline(stay), PRIORS.pf_noise_sd * abs(rng.normal())
    noise = curve.sd * omega * rng.standard_t(5, len(stay.pf_times))
    return replace(stay, pf=curve.curves(coefficients, stay.pf_times) + noise), omega


def _with_fluids(stay: Stay, rng: Generator) -> tuple[Stay, dict[str, Any]]:
    true = dict(zip(fluids.LINKS, fluids.draw_link_prior(1, stay, PRIORS, rng)[0], strict=True))
    true["start"] = rng.lognormal(PRIORS.start_mean, PRIORS.start_sd)
    true["sigma"] = PRIORS.fluid_noise_sd * abs(rng.normal())
    line = fluids.line(stay.fluid_times, *(true[name] for name in ("start", *fluids.LINKS)))
    return replace(stay, litres=rng.normal(line, true["sigma"])), true


def _ranks(true: dict[str, Any], draws: Values, seed: int) -> dict[str, int]:
    """Ties, as at censoring, are broken at random, by numbers that simulate no data."""
    ranks, rng = {}, np.random.default_rng([seed, 9])
    for name, value in true.items():
        kept = draws[name].ravel()[EVERY - 1 :: EVERY]
        ranks[name] = np.sum(kept < value) + int(rng.random() * (np.sum(kept == value) + 1))
    return ranks


def of_pf(rng: Generator, seed: int) -> dict[str, int]:
    coefficients = spline.draw_prior(1, PRIORS, rng)
    stay, omega = _with_gases(_empty_stay(0, rng), coefficients[0], rng)
    curve, fit = spline.Spline(stay), melding.sample(spline.submodel([stay]), seed=seed, **LENGTH)

    def quantities(coefficients: Array, omega: Array) -> Values:
        residuals = curve.standardised - coefficients @ curve.basis(stay.pf_times).T
        return {
            "event time": curve.events(coefficients)["time"],
            "intercept": coefficients[:, 0],
            "last coefficient": coefficients[:, -1],
            "noise": omega,
            "log likelihood": stats.t.logpdf(residuals, 5, scale=omega[:, None]).sum(axis=1),
        }

    drawn = (fit.draws(name)[:, 0].astype(float) for name in ("coefficients", "omega"))
    return _ranks(quantities(coefficients, np.array([omega])), quantities(*drawn), seed)


def of_fluids(rng: Generator, seed: int) -> dict[str, int]:
    stay, true = _with_fluids(_empty_stay(0, rng), rng)
    fit = melding.sample(fluids.submodel([stay]), seed=seed, **LENGTH)
    return _ranks(true, {name: fit.draws(name) for name in true}, seed)


class _Cohort:
    """Stays whose fluids and event times are drawn from the survival submodel's prior."""

    def __init__(
        self,
        baseline: survival.Baseline,
        priors: survival.SurvivalPriors,
        rng: Generator,
        seed: int,
    ) -> None:
        self.baseline, self.priors, self.rng, self.seed = baseline, priors, rng, seed
        drawn = [_with_fluids(_empty_stay(number, rng), rng) for number in range(STAYS)]
        self.stays = [stay for stay, _ in drawn]
        self.courses = {k: np.array([[true[k] for _, true in drawn]]) for k in fluids.LINKS}
        self.design = survival.design_matrix(pd.DataFrame(rng.normal(size=(STAYS, COVARIATES))))
        self.own = baseline.draw_prior(rng, 1, 1 + COVARIATES, priors)
        hazards = survival.Hazards(baseline, self.own, self.design, self.courses)
        times = hazards.time_at(rng.exponential(size=(1, STAYS)))
        ends = np.array([stay.censor_time for stay in self.stays])
        self.events = {"time": np.minimum(times, ends), "event": (times < ends).astype(np.int8)}

    def quantities(self, draws: Values) -> Values:
        hazards = survival.Hazards(self.baseline, draws, self.design, draws)
        shape = "gamma" if "gamma" in draws else "step_sd"
        return {
            "alpha": draws["alpha"],
            "intercept": draws["theta"][:, 0],
            "one covariate": draws["theta"][:, 1],
            "shape": draws[shape],
            "survival at day 5": hazards.survival(5.0).mean(axis=1),
            "survival at day 10": hazards.survival(10.0).mean(axis=1),
            "number of events": draws["event"].sum(axis=1),
            "total time at risk": draws["time"].sum(axis=1),
        }

    def ranks(self, melds: Melds, name: str, thin: int = 1) -> dict[str, int]:
        melds.priors, melds.baseline = self.priors, self.baseline
        fit = melding.sample(*melds.chain(name), seed=self.seed, **LENGTH | {"thin": thin})
        known = self.own | self.events | self.courses
        true = self.quantities(known)
        if name == "fixed_both":  # The links are then data.
            del true["number of events"], true["total time at risk"]
        return _ranks(true, self.quantities({key: fit.draws(key) for key in known}), self.seed)

    def of_survival(self) -> dict[str, int]:
        melds = Melds(self.stays, self.design, VARIANT, self.events, self.courses, self.seed)
        return self.ranks(melds, "fixed_both")

    @cached_property
    def measured(self) -> list[Stay]:
        """The stays with P/F values, each drawn given its event time."""
        stays = []
        for stay, time in zip(self.stays, self.events["time"][0], strict=True):
            curve = prior_curves.coefficients_given(time, spline.Spline(stay), PRIORS, self.rng)
            stays.append(_with_gases(stay, curve, self.rng)[0])
        return stays

    def stage_one(self, times: int = 1) -> Melds:
        options = LENGTH | {"seed": self.seed, "draws": times * LENGTH["draws"]}
        events = draw_links(spline.submodel(self.measured), EVENT_LINKS, **options)
        courses = draw_links(fluids.submodel(self.measured), fluids.LINKS, **options)
        return Melds(self.measured, self.design, VARIANT, events, courses, self.seed)


def of_narrow_meld(seed: int) -> dict[str, int]:
    priors = SURVIVAL_PRIORS._replace(alpha_scale=NARROW_SD)
    cohort = _Cohort(survival.Weibull(), priors, np.random.default_rng([seed, 8]), seed)
    return cohort.ranks(cohort.stage_one(), "dictatorial")


def one_cohort(cohort: int, seed: int) -> pd.DataFrame:
    seed = recording.seed_for(seed, cohort, 7, 7, 7)
    rng, found, depleted = np.random.default_rng([seed, 7]), {}, {}

    def test(sampler: str, ranks: Callable[[], dict[str, int]]) -> None:
        with recorded_warnings() as warnings:
            found[sampler] = ranks()
        depleted[sampler] = any(text.endswith("[depleted]") for text in warnings)

    wide = _Cohort(survival.Weibull(), SURVIVAL_PRIORS, rng, seed)
    test("P/F", lambda: of_pf(rng, seed))
    test("fluids", lambda: of_fluids(rng, seed))
    test("survival", wide.of_survival)
    test("piecewise survival", _Cohort(PIECEWISE, SURVIVAL_PRIORS, rng, seed).of_survival)
    test(NARROW, lambda: of_narrow_meld(seed))
    melds = wide.stage_one()
    test(WIDE, lambda: wide.ranks(melds, "dictatorial"))
    found[RERUN], depleted[RERUN] = found[WIDE], False
    if depleted[WIDE]:
        test(RERUN, lambda: wide.ranks(wide.stage_one(LONGER), "dictatorial", thin=LONGER))
    slipped = replace(melds, variant=replace(VARIANT, jacobian_left_on=True))
    test(WRONG[0], lambda: wide.ranks(melds, "poe"))
    test(WRONG[1], lambda: wide.ranks(slipped, "dictatorial"))
    return pd.DataFrame(
        {"cohort": cohort, "sampler": name, "quantity": quantity, "rank": rank}
        | {"depleted": depleted[name]}
        for name, ranks in found.items()
        for quantity, rank in ranks.items()
    )


def counts(ranks: pd.Series) -> Array:
    return np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """The coverage of central 90% intervals, and a chi-squared test that ranks are uniform."""
    rows = [
        {
            "sampler": sampler,
            "quantity": quantity,
            "cohorts": len(ranks),
            "coverage": ranks.between(5, RANKED - 5).mean(),
            "p_value": stats.chisquare(counts(ranks)).pvalue,
        }
        for (sampler, quantity), ranks in results.groupby(SHOWN[:2], sort=False)["rank"]
    ]
    return pd.DataFrame(rows)

"""Simulated ICU stays with known parameters, written as MIMIC-III's raw tables.

Event times come from the survival submodel and fluids from the breakpoint model. Each P/F curve
first crosses 300 at its stay's event time. By default it is a smooth step with wiggles, and not a
draw from the spline's prior. Scales are set by eye to resemble the paper's figures.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from melding import toolkit
from melding.toolkit import Array, Values

from . import prior_curves, survival
from .cohort import Stay
from .fluids import LINKS
from .priors import AUTHORS_PRIORS
from .simulated_tables import DAY, LABS, Patient, raw_tables
from .spline import THRESHOLD

TRUTH_FILE = "SIMULATED.json"
ALPHA = -0.3
EFFECTS = {"creatinine": 0.3, "age": -0.3}  # The other covariates have none.
USUAL_INTAKE = 3.4  # Litres a day. The intercept offsets alpha here, so events stay as common.
MASKED_AGE = 91.4
INTAKE_SPREAD = 0.5  # About the sd of a rate's log, by which severity moves it.
NEVER = 1e6  # Days. A later event time could overflow in the P/F curve.


@dataclass(frozen=True)
class Scenario:
    """The kind of cohort. By default about 60% have an event, and most of those are clear."""

    gamma: float = 1.2
    usual_log_hazard: float = -2.5  # At the usual intake.
    follow_up: float = 7.5  # Its median, in days.
    intake: float = 1.0  # Multiplies every rate of intake.
    lingering: float = 0.0  # The share of stays whose P/F curve lingers near the threshold.
    distance: float = 30.0  # How far from the threshold those typically stay, in mmHg.
    bend: float = np.inf  # The day near which the hazard turns to fall. A Weibull never does.
    correlation: float = 0.0  # Between the logs of any two labs. Sicker stays also take more.
    spline_curves: bool = False  # Whether P/F follows the fitted spline's own prior.
    dips: bool = False  # Whether P/F only dips for a few days, and then recovers.


@dataclass(frozen=True)
class LogLogistic(survival.Weibull):
    """For simulating only. It starts as the Weibull, and falls as 1/t some time after `bend`."""

    bend: float

    def cumulative(self, own: Values, times: Array) -> Array:
        gamma = own["gamma"][:, None]
        return self.bend**gamma * np.log1p((times / self.bend) ** gamma)

    def time_at(self, own: Values, totals: Array) -> Array:
        gamma = own["gamma"][:, None]
        with np.errstate(over="ignore"):  # Then the event never comes.
            return self.bend * np.expm1(totals / self.bend**gamma) ** (1 / gamma)


def true_hazards(
    truth: Mapping[str, Any], covariates: pd.DataFrame, courses: Values
) -> survival.Hazards:
    """At the simulator's parameters, as a single draw. The covariates are standardised."""
    own = {name: np.array([truth[name]]) for name in ("gamma", "alpha")}
    own["theta"] = np.array([[truth["theta"][name] for name in ("intercept", *covariates)]])
    baseline = LogLogistic(truth["bend"]) if "bend" in truth else survival.Weibull()
    return survival.Hazards(baseline, own, survival.design_matrix(covariates), courses)


def true_links(stays: Iterable[Mapping[str, float]]) -> dict[str, Any]:
    """The `events` and `courses` of `Melds`, as a single draw of these stays' true values."""
    truth, links = pd.DataFrame(stays), {"events": ("time", "event"), "courses": LINKS}
    return {role: {k: truth[k].to_numpy()[None] for k in names} for role, names in links.items()}


BASE = Scenario()
# Tuned until the `published` variant gives what the paper's Figures 8 and 10 show.
LIKE_THE_PAPER, ALPHA_LIKE_THE_PAPER = Scenario(1.0, -2.7, 10.0, 1.05, 0.35, 20.0), 0.25


@dataclass
class Simulation:
    patients: list[Patient]  # The stays that the paper's rules should select.
    truth: dict[str, Any]
    rng: np.random.Generator

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return raw_tables([*self.patients, *_decoys(self.patients[0])], self.rng)

    def stays(self) -> list[Stay]:
        """What the corrected SQL recovers from the tables, without the time that it takes."""
        stays = []
        for p in self.patients:
            times, pf = (values[p.pf_times <= p.discharge] for values in (p.pf_times / DAY, p.pf))
            stays.append(Stay(p.stay, times, pf, p.fluid_times / DAY, p.litres, times[-1]))
        return stays

    def covariates(self) -> pd.DataFrame:
        """Standardised, with a row for each stay."""
        table = pd.DataFrame([p.baseline for p in self.patients])
        return (table - table.mean()) / table.std()

    def true_links(self) -> dict[str, Any]:
        return true_links(self.truth["stays"].values())

    def write(self, folder: Path) -> None:
        toolkit.write_text(folder / TRUTH_FILE, json.dumps(self.truth))
        for name, table in self.tables.items():
            text = table.rename(columns=str.upper).to_csv(index=False, lineterminator="\n")
            toolkit.write_text(folder / f"{name.upper()}.csv", text)


def simulate(
    stays: int = 37, alpha: float = ALPHA, seed: int = 0, scenario: Scenario = BASE
) -> Simulation:
    # Lingering and severity have their own streams, so one seed gives the same stays without them.
    rng, lingers = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    severity = np.random.default_rng([seed, 3]).standard_normal(stays)
    shared, own = np.sqrt(scenario.correlation) * severity, np.sqrt(1 - scenario.correlation)
    covariates = pd.DataFrame(
        {
            name: np.round(median * np.exp(spread * rng.normal(shared, own)), 2)
            for name, (_, median, spread) in LABS.items()
        }
    )
    covariates["male"] = rng.permutation(np.arange(stays) % 2)
    ages = np.maximum(rng.normal(64, 16, stays).round(), 18)
    ages[0] = 90  # Every cohort has a masked age.
    covariates["age"] = np.where(ages > 89, MASKED_AGE, ages)
    theta = {"intercept": scenario.usual_log_hazard - alpha * USUAL_INTAKE * scenario.intake}
    theta |= {name: EFFECTS.get(name, 0.0) for name in covariates}
    scores = ((covariates - covariates.mean()) / covariates.std()).fillna(0)
    truth: dict[str, Any] = {"alpha": alpha, "gamma": scenario.gamma, "theta": theta}
    if scenario.bend < np.inf:
        truth["bend"] = scenario.bend

    patients, latent = [], {}
    for i, baseline in enumerate(covariates.to_dict("records")):
        end = float(np.clip(rng.lognormal(np.log(scenario.follow_up), 0.5), 3.5, 27))
        intake = scenario.intake * np.exp(INTAKE_SPREAD * shared[i])
        fluid_times, litres, course = _fluids(end, intake, rng)
        links = {name: np.array([[value]]) for name, value in zip(LINKS, course, strict=True)}
        hazards = true_hazards(truth, scores.iloc[[i]], links)
        event_time = min(hazards.time_at(np.array([[rng.exponential()]])).item(), NEVER)
        discharge = end * rng.uniform(1.005, 1.03)
        uniform, distance = lingers.random(), scenario.distance * lingers.uniform(0.3, 1.7)
        pf_times, pf = _gases(
            end, discharge, event_time, distance * (uniform < scenario.lingering), rng
        )
        if scenario.spline_curves or scenario.dips:
            # At the same times and with the same noise. Such a stay need not pass selection.
            pf_times = np.append(pf_times[pf_times < end * DAY], end * DAY).round()
            curve = (_dip if scenario.dips else _spline_curve)(pf_times / DAY, event_time, lingers)
            pf = curve + lingers.uniform(32, 54) * lingers.standard_t(5, len(curve))
        stay = 200_001 + i
        patients.append(
            Patient(stay, baseline, round(discharge * DAY), pf_times, pf, fluid_times, litres)
        )
        latent[str(stay)] = {
            "time": min(event_time, end),
            "event": int(event_time < end),
            **dict(zip(LINKS, course, strict=True)),
        }
    return Simulation(patients, truth | {"stays": latent}, rng)


def _fluids(
    end: float, intake: float, rng: np.random.Generator
) -> tuple[Array, Array, tuple[float, float, float]]:
    """The middle of each 8-hour window in seconds, the litres by then, and the true course."""
    windows = int(3 * end) + 1
    edges = np.minimum(np.arange(windows + 1) / 3, end)
    edges = edges[: -1 if edges[-1] - edges[-2] < 0.05 else None]
    times = np.round((edges[1:] + edges[:-1]) / 2 * DAY)
    before = float(np.clip(intake * rng.gamma(4, 1), 0.5, 12))
    after = float(np.clip(before * rng.lognormal(-0.35, 0.5), 0.5, 12))
    days = times / DAY
    breakpoint = float(days[0] + np.ptp(days) * rng.beta(5, 5))
    line = (
        rng.uniform(0.5, 6)
        + before * np.minimum(days, breakpoint)
        + after * np.maximum(days - breakpoint, 0)
    )
    litres = line + rng.normal(0, rng.uniform(0.1, 0.25) * (before + after) / 2, len(days))
    # Intake cannot be negative, so the total rises by at least 10 ml in each window.
    floor = 0.01 * np.arange(1, len(days) + 1)
    litres = np.maximum.accumulate(np.maximum(litres - floor, 0)) + floor
    return times, litres.round(3), (before, after, breakpoint)


def _gases(
    end: float, discharge: float, event_time: float, distance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The curve is a steep fall through 300 or, given a `distance`, a slow drift across it."""
    count = int(np.clip(end * rng.uniform(2.5, 4.5) + 5, 18, 120))
    days = end * ((np.arange(count) + rng.uniform(0.2, 0.8, count)) / count) ** 1.5
    days[-1] = end
    # The first six values precede the fall, so selection does not depend on the event time.
    days[:6] *= min(1, 0.5 * event_time / days[5])
    if rng.random() < 0.2:  # A gas on the ward, after discharge.
        days = np.append(days, discharge + min(0.02 * end, 1))
    start = rng.uniform(420, 550)
    borderline = rng.random() < 0.2
    floor = rng.uniform(265, 290) if borderline else rng.uniform(150, 250)
    width = min(end * rng.uniform(0.03, 0.08), event_time / 5)
    crossing = logit((THRESHOLD - floor) / (start - floor))
    excess = floor - THRESHOLD + (start - floor) * expit(crossing - (days - event_time) / width)
    if event_time > end and rng.random() < 0.3:  # A near miss.
        dip = np.exp(-(((days / end - rng.uniform(0.4, 0.9)) / 0.2) ** 2))
        excess *= 1 - rng.uniform(0.75, 0.95) * dip
    excess *= 1 + 0.2 * np.sin(rng.uniform(6, 14) * days / end + rng.uniform(0, 2 * np.pi))
    if rng.random() < 0.3:  # Recovery.
        excess += 200 * np.clip((days - event_time) / end * 3 - 1, 0, 1)
    if distance:
        settling = np.exp(-np.array([*days, event_time]) / min(0.1 * end, event_time))
        excess = (start - THRESHOLD - distance) * (settling[:-1] - settling[-1]).clip(0)
        excess += distance * np.tanh((event_time - days) / (0.2 * end))
    pf = THRESHOLD + excess + rng.uniform(32, 54) * rng.standard_t(5, len(days))
    if rng.random() < 0.25:
        pf[rng.integers(count)] = rng.uniform(700, 1200)
    pf[:6] = np.maximum(pf[:6], 355)
    pf[np.argsort(pf)[:12]] = np.minimum(np.sort(pf)[:12], 595)
    seconds = np.round(days * DAY) + 10 * np.arange(len(days))  # Never two at one instant.
    return seconds, np.clip(pf, 60, 1200).round()


def _spline_curve(days: Array, event_time: float, rng: np.random.Generator) -> Array:
    curve = prior_curves.blank_spline(days)
    coefficients = prior_curves.coefficients_given(event_time, curve, AUTHORS_PRIORS, rng)
    return curve.curves(coefficients, days)


def _dip(days: Array, event_time: float, rng: np.random.Generator) -> Array:
    """A level with one bell-shaped dip. Half of the censored stays have one that stops short."""
    level, width = rng.uniform(380, 500), rng.uniform(0.8, 2.0)
    if event_time < days[-1]:
        depth, fall = level - rng.uniform(180, 270), min(width, event_time / 2)
        lowest_at = event_time + fall * np.sqrt(2 * np.log(depth / (level - THRESHOLD)))
    else:
        depth, fall = (level - rng.uniform(320, 380)) * rng.integers(2), width
        lowest_at = rng.uniform(0, days[-1])
    widths = np.where(days < lowest_at, fall, width)
    return level - depth * np.exp(-(((days - lowest_at) / widths) ** 2) / 2)


def _decoys(model: Patient) -> list[Patient]:
    """Stays that each break one selection rule, and one with no blood gas at all."""
    end = min(model.pf_times[-1], model.discharge)

    def gases(count: int, value: float = 450.0) -> dict[str, Array]:
        return {"pf_times": np.linspace(600, end, count).round(), "pf": np.full(count, value)}

    steady = gases(40)
    early = steady["pf_times"] < 0.1 * end
    changes: list[dict[str, Any]] = [
        gases(0),
        gases(11),
        steady | {"pf": np.where(np.arange(40) < 11, 450.0, 650.0)},
        gases(501),
        steady | {"pf": np.where(np.arange(40) == 5, 350.0, 450.0)},
        steady
        | {
            "pf_times": np.where(
                early,
                steady["pf_times"],
                np.maximum(steady["pf_times"], 0.1 * end + 2 * DAY) + np.arange(40) * 10,
            )
        },
        steady | {"fluid_times": model.fluid_times[:5], "litres": model.litres[:5]},
    ]
    return [replace(model, stay=900_001 + i, **change) for i, change in enumerate(changes)]

"""Whether the meld depends on the unit of time: exactly for one patient, then on simulated cohorts.

Under the product of experts an event carries two densities in time, one from each submodel's prior,
and a censored stay carries none. One is the survival model's own, and turns back into a probability
when time is integrated out. The other does not. So measuring time in hours divides the odds of
every event by 24. A log pool with weights w1 and w2 on that link divides them by 24^(w1 + w2 - 1).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from melding.toolkit import Values
from melding_paper.studies.icu import VARIANTS, Priors, Stay, simulate

from . import doubt, fits, recording
from .recording import STAYS

NAME, COHORTS, FEWEST = "units", 200, 2
KEYS = ["scenario", "unit", "fit"]
SHOWN = [*KEYS, "bias", "events_bias", "day_10_bias", "day_10_coverage"]
UNITS = {"hours": 24.0, "days": 1.0, "weeks": 1 / 7}  # The length of a day in each.
SCENARIOS, FITS = ("clear", "all linger"), ("dictatorial", "poe", "fixed_both")


def exact_probability(
    weights: tuple[float, float], day: float, days: float = 10.0, rate: float = 0.1
) -> float:
    """That one patient has an event, under a log pool of two priors and with no data at all.

    The first prior gives an event a probability of a half, at a time uniform on the stay's `days`.
    The second has a constant hazard of `rate` a day. Time is measured in units of 1 / `day` days.
    """
    first, second = weights
    length, rate = days * day, rate / day
    censored = 0.5**first * np.exp(-rate * length) ** second
    # The integral of (0.5 / length)^first * (rate * exp(-rate * t))^second over the stay.
    event = (0.5 / length) ** first * rate**second
    event *= -np.expm1(-second * rate * length) / (second * rate)
    return event / (event + censored)


def stay_in(stay: Stay, day: float) -> Stay:
    return replace(
        stay,
        pf_times=day * stay.pf_times,
        fluid_times=day * stay.fluid_times,
        censor_time=day * stay.censor_time,
    )


def priors_in(priors: Priors, day: float) -> Priors:
    """The same beliefs. A rate of intake is divided by `day`, so alpha is multiplied by it.

    The spline's and the breakpoint's priors are about shares of the stay, and need no change.
    """
    return replace(
        priors,
        slope_rate=priors.slope_rate * day,
        alpha_scale=priors.alpha_scale * day,
        day=priors.day * day,
    )


def one_cohort(cohort: int, seed: int) -> pd.DataFrame:
    """Both stages are run afresh in each unit."""
    seed, rows, neutral = recording.seed_for(seed, cohort, 4, 4, 4), [], VARIANTS["neutral"]
    courses: dict[str, Values] = {}
    for name in SCENARIOS:
        simulation = simulate.simulate(STAYS, simulate.ALPHA, seed, doubt.CASES[name].scenario)
        for unit, day in UNITS.items():
            stays = [stay_in(stay, day) for stay in simulation.stays()]
            variant = replace(neutral, priors=priors_in(neutral.priors, day))
            trial = fits.Trial.of(simulation, variant, seed, stays, courses.get(unit))
            courses[unit] = trial.melds.courses  # The two scenarios share their fluids.
            about = {"scenario": name, "unit": unit, "alpha": simulate.ALPHA, "cohort": cohort}
            rows += [about | trial.score(fit) for fit in FITS]
    return pd.DataFrame(rows)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    return fits.summarise(results, KEYS)

"""What a piecewise-constant baseline hazard gains and costs, on simulated cohorts of two sizes.

The true hazard is either Weibull, when flexibility can only cost, or humped, when no Weibull fits.
The P/F curves follow the spline's own prior, so that an error is the hazard's and not the spline's.
"""

from dataclasses import replace
from time import process_time

import pandas as pd

from melding_paper.studies.icu import VARIANTS, simulate

from . import fits, recording

NAME, COHORTS, FEWEST = "hazard", 200, 4
KEYS = ["stays", "scenario", "hazard", "fit"]
SHOWN = [*KEYS, "bias", "rmse", "coverage", "day_2_rmse", "day_2_coverage", "seconds"]
WEIBULL = replace(simulate.BASE, spline_curves=True)
# The hump peaks on the second day. It gives about as many events as the Weibull does.
SCENARIOS = {
    "weibull": WEIBULL,
    "humped": replace(WEIBULL, gamma=3.0, bend=1.0, usual_log_hazard=-1.9),
}


def cases(cohort: int) -> list[recording.Case]:
    """Large cohorts are slow, so there are half as many."""
    return [{"stays": 37}, {"stays": 200}][: 2 - cohort % 2]


def one_cohort(stays: int, cohort: int, seed: int) -> pd.DataFrame:
    seed, rows, neutral = recording.seed_for(seed, cohort, stays, 5, 5), [], VARIANTS["neutral"]
    for name, scenario in SCENARIOS.items():
        trial = fits.Trial.of(
            simulate.simulate(stays, simulate.ALPHA, seed, scenario), neutral, seed
        )
        about = {"stays": stays, "scenario": name, "alpha": simulate.ALPHA, "cohort": cohort}
        for hazard in ("weibull", "piecewise"):
            for fit in ("dictatorial", "true"):
                start = process_time()
                scores = trial.under(replace(neutral, hazard=hazard)).score(fit)
                rows.append(about | {"hazard": hazard, "seconds": process_time() - start} | scores)
    return pd.DataFrame(rows)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """With the median time of stage two, and its median effective draws of alpha."""
    costs = results.groupby(KEYS)[["seconds", "ess"]].median()
    return fits.summarise(results, KEYS).join(costs, on=KEYS)

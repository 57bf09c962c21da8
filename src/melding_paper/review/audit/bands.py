"""How often the survival band holds the true mean survival curve, over simulated cohorts.

This is the quick way to check the bands alone; `doubt.py` scores them in more cases. `luck` is how
far the Kaplan-Meier curve of a cohort's true event times lies above its true curve.
"""

import numpy as np
import pandas as pd

from melding_paper.studies.icu import VARIANTS, curves, simulate

from . import fits, recording
from .recording import STAYS, mean_and_error

NAME, COHORTS, FEWEST = "bands", 200, 2
SHOWN = ["variant", "fit", "day", "bias", "coverage"]


def one_cohort(cohort: int, seed: int) -> pd.DataFrame:
    seed, rows = recording.seed_for(seed, cohort, 3, 3, 3), []
    simulation = simulate.simulate(STAYS, simulate.ALPHA, seed)
    trial = fits.Trial.of(simulation, VARIANTS["neutral"], seed)
    days, true = np.array([*fits.DAYS.values()]), [trial.truth[day] for day in fits.DAYS]
    luck = curves.true_kaplan_meier(simulation.truth, trial.melds.stays, days) - true
    for variant in ("corrected", "neutral"):
        for fit in ("dictatorial", "poe", "true"):
            scores = trial.under(VARIANTS[variant]).score(fit)
            case = {"cohort": cohort, "day": days, "truth": true, "luck": luck}
            band = {
                key: [scores[f"{day}_{key}"] for day in fits.DAYS]
                for key in ("mean", "lower", "upper")
            }
            rows.append(pd.DataFrame(case | {"variant": variant, "fit": fit} | band))
    return pd.concat(rows)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    keys, rows = ["variant", "fit", "day"], []
    for case, group in results.groupby(keys, sort=False):
        covered = group.truth.between(group.lower, group.upper) * 1.0
        row = dict(zip(keys, case, strict=True)) | mean_and_error(
            "bias", group["mean"] - group.truth
        )
        rows.append(row | mean_and_error("coverage", covered))
    return pd.DataFrame(rows)

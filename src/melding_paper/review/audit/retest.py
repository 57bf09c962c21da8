"""The prediction again, on simulated cohorts of a kind that its regression has never seen.

Their labs are correlated, sicker stays take more fluid, and the hazard is not Weibull. The recorded
regression of `prediction.py` is scored on them. It is also fitted afresh to them alone, to see
whether the prediction for the paper's cohort would then change.
"""

from typing import Any

import numpy as np
import pandas as pd

from melding_paper.studies.icu import simulate

from . import prediction, recording

NAME, COHORTS, FEWEST = "retest", 120, 24
LEAST = FEWEST  # Fewer cohorts could not fit the regression.
SHOWN = ["variant", "bias", "rmse", "coverage", "refitted", "refitted_error"]
RANGES = prediction.RANGES | {
    "gamma": (1.0, 2.0),
    "usual_log_hazard": (-3.0, -1.2),
    "bend": (1.0, 5.0),
    "correlation": (0.2, 0.7),
}


def one_cohort(cohort: int, seed: int) -> pd.DataFrame:
    seed = recording.seed_for(seed, cohort, 6, 6, 6)
    rng = np.random.default_rng([seed, 2])
    settings: dict[str, Any] = {name: rng.uniform(*ends) for name, ends in RANGES.items()}
    scenario = simulate.Scenario(**{k: v for k, v in settings.items() if k != "alpha"})
    found = prediction.fitted_cohort(settings["alpha"], scenario, seed)
    return pd.DataFrame([{"cohort": cohort, **settings, **found}])


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """`bias` is the fitted alpha less the predicted. `coverage` is of nominal 95% intervals."""
    earlier, paper, rows = recording.read("prediction")[0], prediction.papers_numbers(), []
    for target in prediction.TARGETS:
        expected = prediction.predict(earlier, target, results[paper.index])
        misses = results[target] - expected.prediction
        afresh = prediction.predict(results.assign(role="fitted"), target, paper.to_frame().T)
        rows.append(
            {
                "variant": target,
                "cohorts": len(results),
                "bias": misses.mean(),
                "rmse": np.sqrt(np.mean(misses**2)),
                "coverage": np.mean(np.abs(misses) < 1.96 * expected.error),
                "refitted": afresh.prediction.item(),
                "refitted_error": afresh.error.item(),
            }
        )
    return pd.DataFrame(rows)

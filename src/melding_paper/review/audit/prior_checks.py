"""What each variant's survival priors expect of a cohort, before its outcomes are weighed."""

import numpy as np
import pandas as pd

from melding_paper.studies.icu import VARIANTS, survival
from melding_paper.studies.icu.melds import Melds

DRAWS, DAY = 4000, 7.0


def table(melds: Melds, seed: int = 1) -> pd.DataFrame:
    """Prior predictive summaries for these stays' covariates and fluids."""
    courses = {name: means[None] for name, means in melds.mean_courses.items()}
    baseline, rows = survival.Weibull(), {}
    for name in ("published", "corrected", "neutral"):
        priors = survival.SurvivalPriors.of(VARIANTS[name], melds.events, melds.courses)
        rng = np.random.default_rng(seed)
        draws = baseline.draw_prior(rng, DRAWS, melds.design.shape[1], priors)
        risks = 1 - survival.Hazards(baseline, draws, melds.design, courses).survival(DAY)
        low, middle, high = np.quantile(risks.mean(axis=1), [0.1, 0.5, 0.9])
        rows[name] = {
            "Probability that alpha is negative": np.mean(draws["alpha"] < 0),
            "Share failing in a week: 10% point": low,
            "Share failing in a week: median": middle,
            "Share failing in a week: 90% point": high,
            "Correlation of that share with alpha": np.corrcoef(risks.mean(axis=1), draws["alpha"])[
                0, 1
            ],
            "Stays whose risk is under 1% or over 99%": np.mean(np.abs(risks - 0.5) > 0.49),
        }
    return pd.DataFrame(rows)

"""What the paper's real cohort would probably give under the other variants.

Simulated cohorts of many kinds are fitted under `published`, and summarised by the numbers that
the paper's figures show. A linear regression on those numbers then predicts the same cohort's
alpha under `corrected` and `neutral`. Cohorts that it was not fitted to say how well it does.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

import melding
from melding.toolkit import scratch_folder
from melding_paper.common import published
from melding_paper.studies.icu import VARIANTS, curves, fluids, simulate, spline
from melding_paper.studies.icu.extract import extract_each
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.icu.survival import OWN, design_matrix

from . import recording
from .recording import LENGTH, STAYS

NAME, COHORTS, FEWEST = "prediction", 420, 48
LEAST = FEWEST  # Fewer cohorts could not fit the regression.
SHOWN = ["variant", "prediction", "error", "lower", "upper", "coverage", "explained"]
TARGETS = ("corrected", "neutral")
DAYS = (1, 5, 15)
# Each is uniform on its range. The ranges are wide, and hold the scenario that is like the paper.
RANGES = {
    "alpha": (-0.5, 0.6),
    "gamma": (0.5, 1.4),
    "usual_log_hazard": (-3.2, -1.5),
    "follow_up": (6.5, 13.0),
    "intake": (0.7, 1.4),
    "lingering": (0.0, 1.0),
    "distance": (5.0, 50.0),
}
# One cohort in so many is from the tuned scenario, and one in so many is held out.
TUNED_EVERY, HELD_OUT_EVERY = 6, 3
FITS = {"melded": "poe", "plugged": "fixed_both"}


def papers_numbers() -> pd.Series:
    """What Figures 8 and 10 show, under the names that a simulated cohort's numbers have."""
    moments = published.table("icu-psi2").set_index(["parameter", "posterior"])
    survival = published.table("icu-survival").set_index(["posterior", "time_days"])["mean"]
    numbers = {"mean_time": np.exp(moments["mean"]["theta_0", "prior"])}
    for label, fit in FITS.items():
        numbers[f"{label}_alpha_sd"] = moments.sd["alpha", fit]
        numbers |= {f"{label}_{k}": moments["mean"][k, fit] for k in ("alpha", "gamma", "theta_0")}
        numbers |= {f"{label}_day_{day}": survival[fit, day] for day in DAYS}
    return pd.Series(numbers)


def fitted_cohort(alpha: float, scenario: simulate.Scenario, seed: int) -> dict[str, float]:
    """The paper's numbers for one simulated cohort, and its melded alpha under each target."""
    with scratch_folder() as folder:
        simulate.simulate(STAYS, alpha, seed, scenario).write(folder)
        cohorts = extract_each(folder, [VARIANTS["published"], VARIANTS["corrected"]], None)
    found: dict[str, float] = {}
    options: dict[str, Any] = {"seed": seed, **LENGTH}
    for cohort, names in zip(cohorts, (["published"], TARGETS), strict=True):
        cohort = cohort.only(cohort.baseline.icustay_id[:STAYS])  # The rest are decoys.
        stays = cohort.stays(VARIANTS[names[0]])
        design = design_matrix(cohort.covariates(VARIANTS[names[0]])[0])
        events = draw_links(spline.submodel(stays), EVENT_LINKS, **options)
        courses = draw_links(fluids.submodel(stays), fluids.LINKS, **options)
        for name in names:
            melds = Melds(stays, design, VARIANTS[name], events, courses, seed)
            if name != "published":
                found[name] = melding.sample(*melds.chain("poe"), **options).draws("alpha").mean()
                continue
            found["mean_time"] = events["time"].mean()
            for label, posterior in FITS.items():
                fit = melding.sample(*melds.chain(posterior), **options)
                theta, gamma, alphas = map(fit.draws, OWN)
                numbers = {"alpha": alphas.mean(), "alpha_sd": alphas.std(), "gamma": gamma.mean()}
                numbers["theta_0"] = theta[:, 0].mean()
                survival = curves.mean_survival(melds, fit, np.array(DAYS)).mean(axis=0)
                numbers |= {f"day_{day}": value for day, value in zip(DAYS, survival, strict=True)}
                found |= {f"{label}_{key}": value for key, value in numbers.items()}
    return found


def one_cohort(cohort: int, seed: int) -> pd.DataFrame:
    seed = recording.seed_for(seed, cohort, 2, 2)
    rng, tuned = np.random.default_rng([seed, 2]), cohort % TUNED_EVERY == 0
    settings: dict[str, Any] = {name: rng.uniform(*ends) for name, ends in RANGES.items()}
    if tuned:
        settings = {"alpha": simulate.ALPHA_LIKE_THE_PAPER, **asdict(simulate.LIKE_THE_PAPER)}
        settings = {name: settings[name] for name in RANGES}
        role = "tuned"
    elif cohort % HELD_OUT_EVERY == 1:
        role = "held out"
    else:
        role = "fitted"
    scenario = simulate.Scenario(**{k: v for k, v in settings.items() if k != "alpha"})
    found = fitted_cohort(settings["alpha"], scenario, seed)
    return pd.DataFrame([{"cohort": cohort, "role": role, **settings, **found}])


def predict(results: pd.DataFrame, target: str, numbers: pd.DataFrame) -> pd.DataFrame:
    """For each row of `numbers`, the regression on its columns, and that prediction's error."""
    fitted = results[results.role == "fitted"]
    x, new = (table[numbers.columns].assign(one=1.0).to_numpy() for table in (fitted, numbers))
    inverse = np.linalg.pinv(x)
    weights = inverse @ fitted[target]
    variance = np.square(fitted[target] - x @ weights).sum() / (len(x) - x.shape[1])
    leverage = np.square(new @ inverse).sum(axis=1)
    found = {
        "prediction": new @ weights,
        "error": np.sqrt(variance * (1 + leverage)),
        "leverage": leverage,
    }
    return pd.DataFrame(found, index=numbers.index)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """For each target: the prediction for the paper, and the record on cohorts held out.

    `stranger` is the share of those that are further than the paper's from the fitted cohorts.
    """
    held, rows = results[results.role == "held out"], []
    numbers = papers_numbers().to_frame().T
    for target in TARGETS:
        paper = predict(results, target, numbers).iloc[0]
        checks = predict(results, target, held[numbers.columns])
        misses = held[target] - checks.prediction
        rows.append(
            {
                "variant": target,
                "prediction": paper.prediction,
                "error": paper.error,
                "lower": paper.prediction - 1.96 * paper.error,
                "upper": paper.prediction + 1.96 * paper.error,
                "held_out": len(held),
                "rmse": np.sqrt(np.mean(misses**2)),
                "coverage": np.mean(np.abs(misses) < 1.96 * checks.error),
                "explained": 1 - np.mean(misses**2) / held[target].var(),
                "stranger": np.mean(checks.leverage > paper.leverage),
            }
        )
    return pd.DataFrame(rows)

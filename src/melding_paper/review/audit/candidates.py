"""The candidates for our recommended analysis of intensive care, and the rule that chose one.

All use the `neutral` priors. A *member* is one fit, with a prior for the spline's steps and a pool.
A candidate is one member, or an *envelope* of several: the least interval that holds all of theirs.

The candidates and both rules were fixed before any of these simulated cohorts was fitted.

- **The analysis.** In the three SOUND scenarios, a candidate's *shortfall* is the most by which its
  coverage at day 5 or day 10 is below that of the control, which knows the true links. Its
  *stretch* is the greatest ratio of its bands' mean width to those of the first candidate. Of the
  candidates whose shortfall is at most five points, choose the least stretched. If there is none,
  choose the least shortfall.
- **The alarm.** It sounds if `spline.lingering` is over a limit: the least, in hundredths, that is
  passed by at most 5% of the cohorts of each sound scenario.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from melding.toolkit import Values
from melding_paper.studies.icu import VARIANTS, simulate, spline

from . import doubt, fits, flexibility, recording
from .recording import STAYS

NAME, COHORTS, FEWEST = "candidates", 100, 2
KEYS = ["scenario", "fit"]
SHOWN = [*KEYS, "coverage", "day_5_coverage", "day_10_coverage", "day_10_width"]
SOUND = ["spline curves", "clear", "like the paper"]
STEPS = {
    "sd 0.1": {"walk_sd": 0.1},
    "sd 0.25": {"walk_sd": 0.25},
    "sd 0.5": {"walk_sd": 0.5},
    "sd 1": {"walk_sd": 1.0},
    "Cauchy 0.05": {"walk_sd": 0.05, "walk_tail": 1.0},
    "learnt": {},
}
CANDIDATES = [
    ("sd 0.5",),
    ("sd 0.5, log pool",),
    ("learnt",),
    ("learnt, log pool",),
    ("sd 0.5", "sd 0.25"),
    ("sd 0.5", "Cauchy 0.05"),
    ("sd 0.5", "sd 0.25", "sd 1"),
    ("sd 0.5", "sd 0.1"),
]


def cases(cohort: int) -> list[recording.Case]:
    return [{"scenario": name} for name in (*SOUND, "all linger")]


def one_cohort(scenario: str, cohort: int, seed: int) -> pd.DataFrame:
    """Every member, under the dictatorial pool unless its name says otherwise, and the control."""
    seed, neutral, rows = recording.seed_for(seed, cohort, 8, 8, 8), VARIANTS["neutral"], []
    simulation = simulate.simulate(STAYS, simulate.ALPHA, seed, doubt.CASES[scenario].scenario)
    courses: Values | None = None
    for name, steps in STEPS.items():
        priors = replace(neutral.priors, **steps)
        if name == "learnt":
            priors = flexibility.learn(simulation.stays(), priors, seed)
        trial = fits.Trial.of(simulation, replace(neutral, priors=priors), seed, courses=courses)
        courses, walk = trial.melds.courses, {k: vars(priors)[k] for k in ("walk_sd", "walk_tail")}
        rows.append(trial.score("dictatorial") | walk | {"fit": name})
        if (f"{name}, log pool",) in CANDIDATES:
            rows.append(trial.score("log_half") | walk | {"fit": f"{name}, log pool"})
    about = {"scenario": scenario, "alpha": simulate.ALPHA, "cohort": cohort}
    about["lingering"] = spline.lingering(simulation.stays(), seed)
    return pd.DataFrame(about | row for row in [*rows, trial.score("true")])


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    scored = [fits.envelope(results, members) for members in [*CANDIDATES, ("true",)]]
    return fits.summarise(pd.concat(scored), KEYS)


def standings(summary: pd.DataFrame) -> pd.DataFrame:
    """Each candidate's shortfall and stretch, in the order of the rule. The first is its choice."""
    sound = summary.query("scenario in @SOUND")
    sound = sound.set_index(["fit", "scenario"])
    coverage, width = (sound[[f"day_5_{key}", f"day_10_{key}"]] for key in ("coverage", "width"))
    shortfalls = coverage.loc["true"] - coverage
    stretches = width / width.loc["sd 0.5"]
    table = pd.DataFrame({"shortfall": shortfalls.max(axis=1), "stretch": stretches.max(axis=1)})
    table = table.groupby("fit").max().drop("true")
    excess = np.maximum(table.shortfall.round(6), 0.05)
    return table.iloc[np.lexsort([table.stretch, excess])]


def alarm_limit(results: pd.DataFrame) -> float:
    sound = results[results.scenario.isin(SOUND) & (results.fit == "true")]
    highest = sound.groupby("scenario").lingering.apply(np.quantile, 0.95, method="inverted_cdf")
    return np.ceil(100 * highest.max()) / 100

"""The recommended analysis on simulated cohorts that played no part in choosing it.

`candidates.py` chose the envelope of the flexible and the stiff spline. These cohorts have other
seeds, both signs of alpha, and a further kind of P/F curve, which only dips below the threshold.
"""

from dataclasses import replace

import pandas as pd

from melding.toolkit import Values
from melding_paper.studies.icu import VARIANTS, envelope, simulate, spline

from . import candidates, doubt, fits, recording
from .recording import STAYS

NAME, COHORTS, FEWEST = "recommended", 200, 2
KEYS = ["scenario", "alpha", "fit"]
SHOWN = [*KEYS, "coverage", "day_5_coverage", "day_10_coverage", "day_10_width", "alarms"]
SCENARIOS = {name: doubt.CASES[name].scenario for name in (*candidates.SOUND, "all linger")}
SCENARIOS["dips"] = replace(simulate.BASE, dips=True)


def cases(cohort: int) -> list[recording.Case]:
    return [{"alpha": alpha} for alpha in doubt.BOTH]


def one_cohort(alpha: float, cohort: int, seed: int) -> pd.DataFrame:
    """Scenarios that differ only in P/F share their stays, fluids and true event times."""
    seed, rows = recording.seed_for(seed, doubt.BOTH.index(alpha), cohort, 9, 9), []
    flexible = VARIANTS["recommended"]
    stiff = replace(flexible, priors=replace(flexible.priors, walk_sd=envelope.STIFF_SD))
    courses: dict[simulate.Scenario, Values] = {}
    for name, scenario in SCENARIOS.items():
        simulation = simulate.simulate(STAYS, alpha, seed, scenario)
        about = {"scenario": name, "alpha": alpha, "cohort": cohort}
        about["lingering"] = spline.lingering(simulation.stays(), seed)
        but_for_pf = replace(scenario, lingering=0, spline_curves=False, dips=False)
        for label, variant in {"flexible": flexible, "stiff": stiff}.items():
            trial = fits.Trial.of(simulation, variant, seed, courses=courses.get(but_for_pf))
            courses[but_for_pf] = trial.melds.courses
            rows.append(about | trial.score("dictatorial") | {"fit": label})
        rows.append(about | trial.score("true"))
    return pd.DataFrame(rows)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """`alarms` is the share of cohorts whose curves are said to linger."""
    both = fits.envelope(results, ["flexible", "stiff"]).assign(fit="envelope")
    alarms = results.assign(alarms=results.lingering > envelope.MOST_LINGERING)
    alarms = alarms.groupby(KEYS[:-1]).alarms.mean()
    return fits.summarise(pd.concat([both, results]), KEYS).join(alarms, on=KEYS[:-1])

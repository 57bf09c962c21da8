"""Six ways to join the submodels, as the event times grow doubtful. All cohorts are simulated.

`fits.py` names the six. Two controls say whose fault an error is. The fit that is given the true
links shows what the priors and the small cohort cost. And where the P/F curves are drawn from the
spline's own prior, no error can be laid on the P/F submodel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from melding.toolkit import Values
from melding_paper.studies.icu import VARIANTS, Variant, simulate

from . import fits, recording
from .recording import STAYS

NAME, COHORTS, FEWEST = "doubt", 200, 2
KEYS = ["scenario", "variant", "alpha", "fit"]
SHOWN = [*KEYS, "bias", "rmse", "coverage", "events_bias", "day_10_coverage"]
ALPHAS, BOTH = (-0.3, 0.0, 0.3), (-0.3, 0.3)
QUICK_FITS = ("dictatorial", "poe", "fixed_both", "true")
LINGERING = replace(simulate.BASE, lingering=1.0)


class Case(NamedTuple):
    scenario: simulate.Scenario
    alphas: tuple[float, ...]
    in_full: tuple[float, ...] = (-0.3,)  # The alphas at which all six fits are made.
    walk_sd: float = 0.5  # Of the spline that is fitted.
    also_corrected: bool = False  # Whether the paper's priors are tried too.


CASES = {
    "spline curves": Case(replace(simulate.BASE, spline_curves=True), BOTH, in_full=BOTH),
    "clear": Case(simulate.BASE, ALPHAS, also_corrected=True),
    "like the paper": Case(simulate.LIKE_THE_PAPER, BOTH),
    "all linger": Case(LINGERING, BOTH),
    "clear, stiff spline": Case(simulate.BASE, (-0.3,), walk_sd=0.1, also_corrected=True),
    "all linger, stiff spline": Case(LINGERING, BOTH, in_full=(), walk_sd=0.1),
}


def _variant(name: str, walk_sd: float) -> Variant:
    return replace(VARIANTS[name], priors=replace(VARIANTS[name].priors, walk_sd=walk_sd))


def cases(cohort: int) -> list[recording.Case]:
    return [{"alpha": alpha} for alpha in ALPHAS]


def one_cohort(alpha: float, cohort: int, seed: int) -> pd.DataFrame:
    """Scenarios that differ only in P/F share their stays, fluids and true event times."""
    seed, rows = recording.seed_for(seed, ALPHAS.index(alpha), cohort, 1), []
    courses: dict[simulate.Scenario, Values] = {}
    for name, case in CASES.items():
        if alpha not in case.alphas:
            continue
        simulation = simulate.simulate(STAYS, alpha, seed, case.scenario)
        but_for_pf = replace(case.scenario, lingering=0, spline_curves=False)
        neutral = _variant("neutral", case.walk_sd)
        trial = fits.Trial.of(simulation, neutral, seed, courses=courses.get(but_for_pf))
        courses[but_for_pf] = trial.melds.courses
        probabilities = trial.melds.events["event"].mean(axis=0)
        about = {"scenario": name, "alpha": alpha, "cohort": cohort}
        about["in_doubt"] = np.mean((probabilities > 0.1) & (probabilities < 0.9))
        about["time_sd"] = trial.melds.events["time"].std(axis=0).mean()
        tried = fits.FITS if alpha in case.in_full else QUICK_FITS
        rows += [about | {"variant": "neutral"} | trial.score(fit) for fit in tried]
        if case.also_corrected:
            trial = trial.under(_variant("corrected", case.walk_sd))
            rows += [about | {"variant": "corrected"} | trial.score(f) for f in QUICK_FITS]
    return pd.DataFrame(rows)


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """`gain` is the plug-in fit's excess of squared error in alpha, paired by cohort."""
    squares = results.assign(square=(results["mean"] - results.alpha) ** 2)
    squares = squares.pivot(index=[*KEYS[:-1], "cohort"], columns="fit", values="square")
    gains = squares.rsub(squares.fixed_both, axis=0).stack().groupby(KEYS)
    more = results.groupby(KEYS)[["in_doubt", "time_sd"]].mean()
    more = more.assign(gain=gains.mean(), gain_mcse=gains.sem())
    return fits.summarise(results, KEYS).join(more, on=KEYS)

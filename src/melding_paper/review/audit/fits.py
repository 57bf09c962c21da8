"""Fitting one simulated cohort in each of several ways, and scoring the fits against its truth.

    dictatorial, poe, log   the meld, under each pool
    two_stage               the cut: the usual two-stage fit, in which nothing feeds back
    fixed_both              plugging in one estimate of each link
    true                    the control, which is given the true event times and rates of intake

Each fit is scored on alpha, the number of events, and mean survival on three days.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import melding
from melding.toolkit import Values
from melding_paper.studies.icu import Stay, Variant, curves, fluids, spline
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.icu.simulate import Simulation
from melding_paper.studies.icu.survival import design_matrix

from .recording import LENGTH, describe, mean_and_error

FITS = ("dictatorial", "poe", "log", "two_stage", "fixed_both", "true")
DAYS = {"day_2": 2.0, "day_5": 5.0, "day_10": 10.0}
# The prefix of each scored quantity's columns. Those of alpha have none.
PREFIXES = {"alpha": ""} | {name: f"{name}_" for name in ("events", *DAYS)}


@dataclass
class Trial:
    """One simulated cohort, with its stage one."""

    simulation: Simulation
    melds: Melds

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        variant: Variant,
        seed: int,
        stays: Sequence[Stay] | None = None,
        courses: Values | None = None,
    ) -> "Trial":
        """`stays` replace the simulation's own. `courses` spare the fluids' stage one."""
        stays, priors = stays or simulation.stays(), variant.priors
        events = draw_links(spline.submodel(stays, priors), EVENT_LINKS, seed=seed, **LENGTH)
        if courses is None:
            courses = draw_links(fluids.submodel(stays, priors), fluids.LINKS, seed=seed, **LENGTH)
        design = design_matrix(simulation.covariates())
        return cls(simulation, Melds(stays, design, variant, events, courses, seed))

    def under(self, variant: Variant) -> "Trial":
        """With another survival submodel, and the same stage one."""
        return Trial(self.simulation, replace(self.melds, variant=variant))

    @cached_property
    def truth(self) -> dict[str, float]:
        known = self.simulation.truth, self.melds.stays, self.simulation.covariates()
        survival = curves.true_survival(*known, np.array([*DAYS.values()]))
        events = self.simulation.true_links()["events"]["event"].sum()
        return {"events": events} | dict(zip(DAYS, survival, strict=True))

    def draws(self, fit: str) -> Values:
        """Of alpha, the number of events, and mean survival on each of DAYS."""
        if fit == "true":
            return _sample(replace(self.melds, **self.simulation.true_links()), "fixed_both")
        if fit == "two_stage":  # A cut submodel's prior plays no part, so any pool would do.
            return _sample(self.melds, "poe", cut=["survival"])
        return _sample(self.melds, fit)

    def score(self, fit: str) -> dict[str, Any]:
        """The mean and 95% interval of each quantity, beside the truth."""
        draws = self.draws(fit)
        row = {"fit": fit} | describe(draws["alpha"][None])
        for name, true in self.truth.items():
            lower, upper = np.quantile(draws[name], [0.025, 0.975], method="inverted_cdf")
            found = {"truth": true, "mean": draws[name].mean(), "lower": lower, "upper": upper}
            row |= {PREFIXES[name] + key: value for key, value in found.items()}
        return row


def _sample(melds: Melds, name: str, cut: Sequence[str] = ()) -> Values:
    fit = melding.sample(*melds.chain(name), cut=cut, seed=melds.seed, **LENGTH)
    day = melds.variant.priors.day  # Results are in days, whatever the unit of the data.
    survival = curves.mean_survival(melds, fit, day * np.array([*DAYS.values()]))
    found = {"alpha": fit.draws("alpha") / day, "events": fit.draws("event").sum(axis=1)}
    return found | dict(zip(DAYS, survival.T, strict=True))


def envelope(results: pd.DataFrame, members: Sequence[str]) -> pd.DataFrame:
    """For each cohort, the first member's row, with intervals that hold those of all."""
    rows = [results[results.fit == name].reset_index(drop=True) for name in members]
    found = rows[0].assign(fit=" + ".join(members))
    for prefix in PREFIXES.values():
        found[prefix + "lower"] = np.min([row[prefix + "lower"] for row in rows], axis=0)
        found[prefix + "upper"] = np.max([row[prefix + "upper"] for row in rows], axis=0)
    return found


def summarise(results: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """For each case: the bias, root mean squared error, width and coverage of each quantity.

    Each has its Monte Carlo standard error, under its own name with `_mcse`.
    """
    rows = []
    for case, group in results.assign(truth=results.alpha).groupby(keys, sort=False):
        row = dict(zip(keys, case, strict=True)) | {"cohorts": len(group)}
        for prefix in PREFIXES.values():
            if prefix + "mean" in group:
                found = (group[prefix + key] for key in ("truth", "mean", "lower", "upper"))
                row |= {prefix + key: value for key, value in _measures(*found).items()}
        rows.append(row)
    return pd.DataFrame(rows)


def _measures(
    truth: pd.Series, mean: pd.Series, lower: pd.Series, upper: pd.Series
) -> dict[str, float]:
    squares = (mean - truth) ** 2
    rmse = squares.mean() ** 0.5
    return {
        **mean_and_error("bias", mean - truth),
        "rmse": rmse,
        "rmse_mcse": squares.sem() / 2 / rmse if rmse else 0.0,
        **mean_and_error("width", upper - lower),
        **mean_and_error("coverage", truth.between(lower, upper).astype(float)),
    }

"""Effective draws a second, with the error of earlier stages counted."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import melding
from melding.toolkit import mixing
from melding_paper.common.draws import elements


@dataclass
class Timing:
    table: pd.DataFrame  # For each parameter: mean, sd, bulk ess, ess_mean and ess_by_spread.
    seconds: float
    compile_seconds: float

    @property
    def rate(self) -> float:
        return self.table.ess.min() / self.seconds

    @property
    def confirmed_rate(self) -> float:
        """The rate, marked down if independent runs differ by more than the ESS allows."""
        return self.rate * min(1, self.spread_ratio)

    @property
    def spread_ratio(self) -> float:
        """The ESS that the spread between independent runs implies, over the computed one."""
        return 1 / (self.table.ess / self.table.ess_by_spread).mean()

    def distance(self, other: "Timing") -> float:
        """The largest difference between the two sides' means, in Monte Carlo standard errors."""
        variances = (side.table.sd**2 / side.table.ess_mean for side in (self, other))
        return ((self.table["mean"] - other.table["mean"]).abs() / np.sqrt(sum(variances))).max()


def describe(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    rows = {
        label: {
            "mean": values.mean(),
            "sd": values.std(),
            "ess": mixing(values)[0],
            "ess_mean": float(array_stats.ess(values, method="mean")),
            "ess_by_spread": len(values) * values.var() / values.mean(axis=1).var(ddof=1),
        }
        for name, chains in draws.items()
        for label, values in elements(name, chains)
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def measure(model: Any, pool: Any = None, *, names: Sequence[str], **options: Any) -> Timing:
    """Sample on one core. Each chain is an independent repetition of every stage."""
    with warnings.catch_warnings(action="ignore", category=melding.MeldingWarning):
        fit = melding.sample(model, pool, workers=1, **{"seed": 1} | options)
    table = describe({name: fit.chains(name) for name in names})
    for merge in fit.merge_summary().itertuples():
        # A side's stored draws add error only through the share of variance that they explain.
        side = next(m for m in model.submodels if m.name == merge.neighbour)
        link = [name for name in side.supports if name in fit["posterior"]]
        earlier = _explained(fit, names, link) / merge.effective
        for kind in ("ess", "ess_mean"):
            table[kind] = 1 / (1 / table[kind] + earlier)
    return Timing(table, fit.attrs["seconds"], fit.attrs["compile_seconds"])


def _explained(fit: melding.Fit, names: Sequence[str], link: Sequence[str]) -> np.ndarray:
    def columns(wanted: Sequence[str]) -> np.ndarray:
        values = np.column_stack([fit.draws(name) for name in wanted]).astype(float)
        return values - values.mean(axis=0)

    outcomes, predictors = columns(names), columns(link)
    fitted = predictors @ np.linalg.lstsq(predictors, outcomes, rcond=None)[0]
    return fitted.var(axis=0) / outcomes.var(axis=0)

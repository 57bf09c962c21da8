"""Our own findings, checked against the recorded simulation studies, and those against the code.

Each study gets three kinds of claim. Its recorded summary follows from its recorded rows. So does
each headline that we quote. And a few of its cohorts, simulated and fitted again, give those rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType

import numpy as np
import pandas as pd

from melding_paper.common.settings import Settings
from melding_paper.review.audit import calibration, fits, prediction, recording

from .claim import Claim

REFITS = 3  # Cohorts of each study. `--seed` picks them.
MOST_GAP = 2.0  # Refits with other random numbers gave gaps of 0.1 to 1.
NAMING = ["scenario", "stays", "alpha", "cohort", "unit", "variant", "setting", "hazard", "fit"]
NAMING += ["sampler", "quantity"]  # These columns say which row is which.
PLUGGED_ESS = 20  # A plug-in rests on one estimate from stage one, so its own ESS is too kind.
_CLEAR = "scenario == 'clear' and fit == 'poe'"
_LIKE = "scenario == 'like the paper' and alpha == -0.3"
# For each study: the rows of its summary, a column, and what we say that it holds.
HEADLINES: dict[str, list[tuple[str, str, str]]] = {
    "audit": [("setting == 'published' and fit == 'poe' and alpha == 0", "bias", "-0.65")],
    "units": [
        (f"{_CLEAR} and unit == 'days'", "day_10_coverage", "0.695"),
        (f"{_CLEAR} and unit == 'hours'", "day_10_coverage", "0.360"),
    ],
    "doubt": [
        (f"{_LIKE} and fit == 'fixed_both'", "bias", "0.06"),
        (f"{_LIKE} and fit == 'poe'", "bias", "-0.01"),
    ],
    "candidates": [("scenario == 'like the paper' and fit == 'learnt'", "day_10_coverage", "0.64")],
    "recommended": [
        (f"{_LIKE} and fit == 'envelope'", "day_10_coverage", "1.000"),
        (f"{_LIKE} and fit == 'flexible'", "day_10_coverage", "0.760"),
        ("scenario == 'dips' and alpha == -0.3 and fit == 'envelope'", "day_10_coverage", "0.470"),
    ],
    "calibration": [("sampler == 'meld, wide prior' and quantity == 'alpha'", "coverage", "0.83")],
    "hazard": [
        (
            "stays == 200 and scenario == 'humped' and hazard == 'piecewise' and fit != 'true'",
            "day_5_coverage",
            "0.83",
        )
    ],
    "prediction": [],
}


def _estimates(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What the samplers gave, and its Monte Carlo standard errors."""
    if "rank" in rows:
        share = (rows[["rank"]] + 1) / (calibration.RANKED + 2)
        return share, np.sqrt(share * (1 - share) / calibration.RANKED)
    if "role" in rows:  # Only the means were kept. Each has about 100 effective draws.
        means = rows[["melded_alpha", "plugged_alpha", *prediction.TARGETS]]
        return means, pd.DataFrame(dict.fromkeys(means, rows.melded_alpha_sd / 10))
    ess = rows.ess.mask(rows.fit == "fixed_both", PLUGGED_ESS)
    errors: dict[str, pd.Series] = {}
    for prefix in fits.PREFIXES.values():
        if prefix + "mean" in rows and prefix != "events_":
            error = (rows[prefix + "upper"] - rows[prefix + "lower"]) / 3.92 / np.sqrt(ess)
            # A 2.5% point has 2.7 times the error of a mean.
            times = {"mean": 1, "lower": 2.7, "upper": 2.7}
            errors |= {prefix + key: factor * error for key, factor in times.items()}
    return rows[list(errors)], pd.DataFrame(errors)


def gap(recorded: pd.DataFrame, refitted: pd.DataFrame) -> float:
    """The median gap in Monte Carlo standard errors, for the kind of fit in which it is greatest.

    It is infinite if the simulated cohorts differ, or the fits that were made.
    """
    names = [name for name in NAMING if name in recorded]
    known = names + [name for name in recorded if name.endswith(("truth", "follow_up"))]
    then, now = (rows.sort_values(names, ignore_index=True) for rows in (recorded, refitted))
    try:
        pd.testing.assert_frame_equal(then[known], now[known], check_dtype=False, atol=2e-4)
    except AssertionError:
        return np.inf
    (old, old_error), (new, new_error) = _estimates(then), _estimates(now)
    gaps = ((new - old) / np.hypot(old_error, new_error)).abs().fillna(np.inf)
    kinds = next(then[name] for name in ("fit", "sampler", "role") if name in then)
    return max(float(np.median(group)) for _, group in gaps.groupby(kinds))


def _headlines(study: ModuleType, rows: pd.DataFrame, source: str) -> Iterator[Claim]:
    summary, stored = study.summarise(rows), recording.stored_summary(study.NAME)
    now, then = summary.select_dtypes("number"), stored.select_dtypes("number")
    same = now.shape == then.shape and np.allclose(now, then, atol=2e-5, equal_nan=True)
    claim = Claim("Its summary follows from its rows.", source, "the same")
    yield claim.judge("the same" if same else "another", same)
    for case, column, stated in HEADLINES[study.NAME]:
        last_place = 10.0 ** -len(stated.partition(".")[2])
        claim = Claim(f"The {column} where {case}.", source, float(stated), 0.501 * last_place)
        found = summary.query(case)[column]
        yield claim.measure(found.item()) if len(found) == 1 else claim.judge("no such row", False)


def _refits(
    study: ModuleType, rows: pd.DataFrame, seed: int, source: str, settings: Settings
) -> Claim:
    every = recording.cases_of(study, rows.cohort.max() + 1)
    order = np.random.default_rng(settings.seed).permutation(len(every))
    cases = [every[i] for i in order[: 1 if settings.quick else REFITS]]
    refitted, seconds = recording.run(study, cases, replace(settings, seed=seed))
    found = gap(rows.merge(pd.DataFrame(cases)), refitted)
    words = f"Fitting {len(cases)} of its cohorts again gives their rows (gap in standard errors)."
    minutes = seconds / len(cases) * len(every) / 60
    claim = Claim(words, source, "no gap", MOST_GAP).measure(found)
    return replace(claim, note=f"The whole study takes about {minutes:.0f} minutes on one core.")


def claims(settings: Settings) -> Iterator[Claim]:
    for name in HEADLINES:
        study, (rows, record) = recording.study_named(name), recording.read(name)
        source = f"Simulated data, from '{record['command']}'"
        yield from _headlines(study, rows, source)
        yield _refits(study, rows, record["seed"], source, settings)

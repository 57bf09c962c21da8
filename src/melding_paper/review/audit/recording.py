"""What the simulation studies share: running many cohorts, and recording what they gave.

A study is a module. Its `one_cohort` simulates a cohort from a seed and returns a row for each fit,
and its `summarise` reduces the rows of many cohorts. `COHORTS` is their number, and `FEWEST` that
of a quick run. If a cohort's number alone does not name it, `cases` gives the other arguments.
"""

import json
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from melding import MeldingError, MeldingWarning, toolkit
from melding.toolkit import Array, mixing
from melding_paper.common import cache
from melding_paper.common.compendium import ROOT
from melding_paper.common.output import Output
from melding_paper.common.settings import Settings

STAYS = 37
LENGTH: dict[str, Any] = {
    "chains": 1,
    "draws": 800,
    "warmup": 200,
    "thin": 1,
    "workers": 1,
    "progress": False,
}
RECORDED = ROOT / "paper" / "recorded"
Case = dict[str, Any]


def study_named(name: str) -> ModuleType:
    return import_module(f"{__package__}.{'icu' if name in ('switches', 'audit') else name}")


def seed_for(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def describe(draws: Array) -> dict[str, float]:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {"mean": draws.mean(), "lower": lower, "upper": upper, "ess": mixing(draws)[0]}


def mean_and_error(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def cases_of(study: ModuleType, cohorts: int) -> list[Case]:
    if cohorts < getattr(study, "LEAST", 2):
        raise MeldingError(f"--cohorts: expected at least {study.LEAST}; found {cohorts}")
    cases: Callable[[int], list[Case]] = getattr(study, "cases", lambda cohort: [{}])
    return [case | {"cohort": cohort} for cohort in range(cohorts) for case in cases(cohort)]


def _fit(one_cohort: Callable[..., pd.DataFrame], case: Case) -> tuple[pd.DataFrame, float]:
    """Among thousands of short fits some will warn. None is dropped, and each records its ESS."""
    with warnings.catch_warnings(action="ignore", category=MeldingWarning):
        return toolkit.timed(partial(one_cohort, **case))[:2]


def run(study: ModuleType, cases: list[Case], settings: Settings) -> tuple[pd.DataFrame, float]:
    """The rows, and their seconds on one core. Each case is cached, so a stopped study resumes."""
    cases = [case | {"seed": settings.seed} for case in cases]
    paths = [cache.folder() / f"{study.NAME}-{toolkit.fingerprint(case)}" for case in cases]
    found = [toolkit.load(path) for path in paths]
    waiting = [i for i, result in enumerate(found) if result is None]
    tasks = [partial(_fit, study.one_cohort, cases[i]) for i in waiting]
    with toolkit.progress_bar(f"Simulating '{study.NAME}'", len(tasks), "cohorts") as bar:
        for position, result in toolkit.run_tasks(tasks, settings.workers):
            found[waiting[position]] = result
            toolkit.save(paths[waiting[position]], result)
            bar.update()
    tables, seconds = zip(*found, strict=True)
    # Rounded as they will be stored, so that a summary is the same from either.
    return pd.concat(tables, ignore_index=True).round(4), sum(seconds)


def write(study: ModuleType, cohorts: int, settings: Settings, out: Path) -> pd.DataFrame:
    """Run a study, write its three files, and return its summary."""
    name = study.NAME
    results, _ = run(study, cases_of(study, cohorts), settings)
    summary, option = study.summarise(results), f" --study {name}" * (name != "audit")
    record = {
        "format": 1,
        "data": "simulated",
        "command": f"melding audit{option} --cohorts {cohorts} --seed {settings.seed}",
        "seed": settings.seed,
        "versions": cache.versions(),
        "code": cache.folder().name,
    }
    tables = {f"{name}-cohorts.csv": results, f"{name}-summary.csv": summary.round(5)}
    Output(out).write({**tables, f"{name}.json": record})
    return summary


def read(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A full study as it was last recorded, and how it was made."""
    record = json.loads((RECORDED / f"{name}.json").read_text())
    return pd.read_csv(RECORDED / f"{name}-cohorts.csv"), record


def stored_summary(name: str) -> pd.DataFrame:
    return pd.read_csv(RECORDED / f"{name}-summary.csv")

"""What the simulation studies share: running many cohorts, and recording what they gave."""

import json
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from melding import MeldingWarning, toolkit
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


def seed_for(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def describe(draws: Array) -> dict[str, float]:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {"mean": draws.mean(), "lower": lower, "upper": upper, "ess": mixing(draws)[0]}


def mean_and_error(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _quietly(one: Callable[..., pd.DataFrame], *case: Any) -> pd.DataFrame:
    """Among thousands of short fits some will warn. None is dropped, and each records its ESS."""
    with warnings.catch_warnings(action="ignore", category=MeldingWarning):
        return one(*case)


def run_cases(
    name: str, one: Callable[..., pd.DataFrame], cases: Sequence[tuple], settings: Settings
) -> pd.DataFrame:
    """Every case's results. Each is cached as it finishes, so an interrupted study resumes."""
    paths = {case: cache.folder() / f"{name}-{toolkit.fingerprint(case)}" for case in cases}
    found = {case: toolkit.load(path) for case, path in paths.items()}
    waiting = [case for case in cases if found[case] is None]
    finished = toolkit.run_tasks(
        [partial(_quietly, one, *case) for case in waiting], settings.workers
    )
    for position, table in tqdm(finished, "Simulated cohorts", len(waiting), leave=False, delay=1):
        found[waiting[position]] = table
        toolkit.save(paths[waiting[position]], table)
    # As they will be stored, so that a summary is the same from either.
    return pd.concat(found.values(), ignore_index=True).round(4)


def write(
    name: str, results: pd.DataFrame, summary: pd.DataFrame, settings: Settings, out: Path
) -> None:
    study = f" --study {name}" if name != "audit" else ""
    cohorts = results.cohort.max() + 1
    record = {
        "format": 1,
        "data": "simulated",
        "command": f"melding audit{study} --cohorts {cohorts} --seed {settings.seed}",
        "seed": settings.seed,
        "versions": cache.versions(),
        "code": cache.folder().name,
    }
    tables = {f"{name}-cohorts.csv": results, f"{name}-summary.csv": summary.round(5)}
    Output(out).write({**tables, f"{name}.json": record})


def read(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A full study as it was last recorded, and how it was made."""
    record = json.loads((RECORDED / f"{name}.json").read_text())
    return pd.read_csv(RECORDED / f"{name}-cohorts.csv"), record

"""The ICU switches, measured on simulated cohorts of the paper's size with a known alpha.

Every setting is fitted to the same cohorts with the same seeds, so differences are paired.
"""

import json
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import melding
from melding import toolkit
from melding.toolkit import Array, Values, fingerprint, run_tasks
from melding_paper import cache
from melding_paper.compendium import ROOT
from melding_paper.draws import mixing
from melding_paper.results import write_table
from melding_paper.settings import Settings
from melding_paper.studies.icu import VARIANTS, Variant, fluids, simulate, spline
from melding_paper.studies.icu.extract import extract_each
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.icu.survival import design_matrix

ALPHAS = (0.0, -0.3)
COHORTS, STAYS = 200, 37
LENGTH: dict[str, Any] = {"chains": 1, "draws": 800, "warmup": 200, "workers": 1, "progress": False}
RECORDED = ROOT / "paper" / "recorded"
# These alter only the fitted marginals, which cancel unless the pool is logarithmic.
LOG_POOL_SWITCHES = ("atom_divided", "fixed_uniform")


def settings_tried() -> dict[str, Variant]:
    """The corrected variant, each switch flipped alone, and the other two variants whole."""
    corrected = VARIANTS["corrected"]
    alone = {
        name: replace(corrected, name=name, **{name: getattr(other, name)})
        for other in (VARIANTS["published"], VARIANTS["text"])
        for name in (switch.name for switch in fields(Variant)[1:])
        if getattr(other, name) != getattr(corrected, name)
    }
    return {"corrected": corrected} | alone | VARIANTS


def _fits_of(setting: str) -> tuple[str, ...]:
    if setting in LOG_POOL_SWITCHES:
        return ("log",)
    if setting in ("corrected", "published"):
        return "poe", "fixed_both", "log"
    return "poe", "fixed_both"


def _describe(draws: Array) -> dict[str, float]:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {"mean": draws.mean(), "lower": lower, "upper": upper, "ess": mixing(draws)[0]}


def one_cohort(alpha: float, number: int, seed: int) -> pd.DataFrame:
    """The posterior of alpha under every setting, for one simulated cohort."""
    seed = int(np.random.SeedSequence([seed, ALPHAS.index(alpha), number]).generate_state(1)[0])
    tried = settings_tried()
    with tempfile.TemporaryDirectory() as folder:
        simulate.simulate(STAYS, alpha, seed).write(Path(folder))
        cohorts = extract_each(folder, list(tried.values()))
    done: dict[str, Any] = {}

    def once(inputs: object, compute: Callable[[], Any]) -> Any:
        key = fingerprint(inputs)
        if key not in done:
            done[key] = compute()
        return done[key]

    def links(inputs: object, model: melding.Submodel, names: tuple[str, ...]) -> Values:
        return once(inputs, partial(draw_links, model, names, seed=seed, **LENGTH))

    rows = []
    for (setting, variant), cohort in zip(tried.items(), cohorts, strict=True):
        stays, design = cohort.stays(variant), design_matrix(cohort.covariates(variant)[0])
        gases = [(stay.pf_times, stay.pf, stay.censor_time) for stay in stays], variant.walk_sd
        case = {"alpha": alpha, "cohort": number, "stays": len(stays), "setting": setting}
        with warnings.catch_warnings(action="ignore", category=melding.MeldingWarning):
            events = links(gases, spline.submodel(stays, variant.walk_sd), EVENT_LINKS)
            courses = links([stay.litres for stay in stays], fluids.submodel(stays), fluids.LINKS)
            melds = Melds(stays, design, variant, events, courses, seed)
            if "log" in _fits_of(setting):
                inputs = gases, melds.centre, variant.fixed_uniform, design
                melds.marginals = once(inputs, partial(getattr, melds, "marginals"))
            for name in _fits_of(setting):
                fit = melding.sample(*melds.chain(name), seed=seed, keep=["alpha"], **LENGTH)
                rows.append(case | {"fit": name} | _describe(fit.chains("alpha")))
    return pd.DataFrame(rows)


def run(settings: Settings, cohorts: int = COHORTS) -> pd.DataFrame:
    """Every cohort's results. Each is cached as it finishes, so an interrupted study resumes."""
    cases = [(alpha, number, settings.seed) for number in range(cohorts) for alpha in ALPHAS]
    paths = {case: cache.folder() / f"audit-{fingerprint(case)}" for case in cases}
    found = {case: toolkit.load(path) for case, path in paths.items()}
    waiting = [case for case in cases if found[case] is None]
    finished = run_tasks([partial(one_cohort, *case) for case in waiting], settings.workers)
    for position, table in tqdm(finished, "Simulated cohorts", len(waiting), leave=False, delay=1):
        found[waiting[position]] = table
        toolkit.save(paths[waiting[position]], table)
    return pd.concat(found.values(), ignore_index=True)


def _mean_and_error(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Bias, error, width and coverage of 95% intervals, each with its Monte Carlo error.

    `shift` is the paired change from the corrected variant. `gap` is the paired change from
    the plug-in fit under the same setting, and `gain` that fit's excess of squared error.
    """
    means = results.pivot(index=["alpha", "cohort"], columns=["setting", "fit"], values="mean")
    rows = []
    for (alpha, setting, fit), group in results.groupby(["alpha", "setting", "fit"], sort=False):
        paired = means.loc[alpha]
        error = paired[setting, fit] - alpha
        row = {"alpha": alpha, "setting": setting, "fit": fit, "cohorts": len(group)}
        row |= _mean_and_error("bias", error) | _mean_and_error("mse", error**2)
        row |= _mean_and_error("width", group.upper - group.lower)
        covered = (group.lower < alpha) & (alpha < group.upper)
        row |= _mean_and_error("coverage", covered.astype(float))
        row |= _mean_and_error("shift", paired[setting, fit] - paired["corrected", fit])
        if fit != "fixed_both" and (setting, "fixed_both") in paired:
            gap = paired[setting, fit] - paired[setting, "fixed_both"]
            row |= _mean_and_error("gap", gap)
            row |= _mean_and_error("gain", (paired[setting, "fixed_both"] - alpha) ** 2 - error**2)
        rows.append(row)
    return pd.DataFrame(rows)


def write(results: pd.DataFrame, settings: Settings, out: Path) -> None:
    cohorts = results.cohort.nunique()
    write_table(out / "audit-cohorts.csv", results.round(4))
    write_table(out / "audit-summary.csv", summarise(results).round(5))
    record = {
        "format": 1,
        "data": "simulated",
        "command": f"melding audit --cohorts {cohorts} --seed {settings.seed}",
        "seed": settings.seed,
        "versions": cache.versions(),
        "code": cache.folder().name,
    }
    toolkit.write_text(out / "audit.json", json.dumps(record, indent=2) + "\n")


def recorded() -> tuple[pd.DataFrame, dict[str, Any]]:
    """The full study as it was last recorded, and how it was made."""
    record = json.loads((RECORDED / "audit.json").read_text())
    return pd.read_csv(RECORDED / "audit-cohorts.csv"), record

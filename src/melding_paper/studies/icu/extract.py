"""From MIMIC-III's raw tables to a cohort, by the four queries in sql/.

Two queries make each stay's series: its P/F ratios, and its cumulative fluid. A third marks which
stays meet each selection rule (Appendix I of the paper), and the fourth gathers the baseline
covariates (Appendix J). Simulated stays are written as raw tables too, and pass through the same
queries.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melding import MeldingError
from melding.toolkit import Array, listed, scratch_folder
from melding_paper.common.addresses import is_address
from melding_paper.common.cache import cached
from melding_paper.common.compendium import ROOT
from melding_paper.common.selection_rules import Rules
from melding_paper.common.settings import Settings

from . import database, simulate
from .cohort import ID, SIMULATED_NOTE, Cohort
from .priors import AUTHORS_PRIORS
from .variants import VARIANTS, Variant

COVARIATES = (*simulate.LABS, "male", "age")
FULL_STAYS = 61_532  # ICU stays in MIMIC-III v1.4.
SQL_SWITCHES = (
    "keep_late_gases",
    "keep_rewritten",
    "keep_masked_ages",
    "subtract_output",
    "strict_fluid_records",
    "clock_changes",
)
PAPERS_RULES = Rules()


def _summer_time() -> pd.DataFrame:
    """US/Eastern's summer in each of MIMIC's shifted years, in seconds by the clock since 1970."""
    years = np.arange(2007, 2260)

    def at_two_on_sunday(from_day: str) -> Array:
        days = np.busday_offset([f"{year}-{from_day}" for year in years], 0, "forward", "Sun")
        return days.astype("datetime64[s]").astype(float) + 2 * 3600

    return pd.DataFrame(
        {"year": years, "starts": at_two_on_sunday("03-08"), "ends": at_two_on_sunday("11-01")}
    )


SUMMER = _summer_time()


def sql(step: str) -> str:
    return (ROOT / "sql" / f"{step}.sql").read_text(encoding="utf-8")


def extract(source: str | Path, variant: Variant, rules: Rules | None = PAPERS_RULES) -> Cohort:
    """The cohort in a folder of tables or at a PostgreSQL address. It may be empty.

    Without `rules`, every stay that has an arterial P/F value is kept.
    """
    return extract_each(source, [variant], rules)[0]


def extract_each(
    source: str | Path, variants: Sequence[Variant], rules: Rules | None = PAPERS_RULES
) -> list[Cohort]:
    """A cohort for each variant. A step runs again only if an option that it reads has changed."""
    limits = {name: float(value) for name, value in asdict(rules or PAPERS_RULES).items()}
    for name, value in limits.items():
        if not value >= 0 or (name == "min_overlap" and value >= 1):
            expected = "from 0 to below 1" if name == "min_overlap" else "of at least 0"
            raise MeldingError(f"{_option(name)}: expected a number {expected}; found {value:g}")
    done: dict[tuple[object, ...], pd.DataFrame] = {}

    def step(name: str, options: dict[str, Any], **earlier: pd.DataFrame) -> pd.DataFrame:
        read = [value for option, value in options.items() if f"options.{option}" in sql(name)]
        key = (name, *read, *map(id, earlier.values()))
        if key not in done:
            result = tables.query(sql(name), {"options": pd.DataFrame([options]), **earlier})
            done[key] = _typed(result) if "time" in result else result
        return done[key]

    cohorts = []
    with database.connect(source) as tables:
        _check_keys(tables)
        for variant in variants:
            options = {name: getattr(variant, name) for name in SQL_SWITCHES} | limits
            pf, fluids = (step(name, options, summer=SUMMER) for name in ("blood_gases", "fluids"))
            flags = step("selection", options, pf=pf, fluids=fluids)
            cohorts.append(_select(pf, fluids, step("baseline", options), flags, variant, rules))
    marker = Path(source) / simulate.TRUTH_FILE
    if not is_address(source) and marker.exists():
        try:
            truth = json.loads(marker.read_text())
        except ValueError:
            raise MeldingError(
                f"{marker}: expected the simulator's record; found no JSON"
            ) from None
        return [replace(c, simulated=True, origin=SIMULATED_NOTE, truth=truth) for c in cohorts]
    return cohorts


def _check_keys(tables: database.Database) -> None:
    """A repeated row would be joined twice, and so double a stay's fluids."""
    for table, key in (("icustays", ID), ("patients", "subject_id"), ("d_items", "itemid")):
        keys = tables.query(f"SELECT {key} FROM {table}", {})[key]
        if keys.empty:
            found = "no rows"
        elif keys.isna().any():
            found = "a blank"
        elif keys.duplicated().any():
            found = f"{listed(keys[keys.duplicated()].unique())} again"
        else:
            continue
        raise MeldingError(f"{table.upper()}: expected one row for each {key}; found {found}")


def _select(
    pf: pd.DataFrame,
    fluids: pd.DataFrame,
    long: pd.DataFrame,
    flags: pd.DataFrame,
    variant: Variant,
    rules: Rules | None,
) -> Cohort:
    long = long.astype({ID: "int64", "value": float})
    criteria = {"has_pf": "Has an arterial P/F value"} | (rules.criteria() if rules else {})
    passed = flags[list(criteria)].astype(bool).cummin(axis=1)
    attrition = pd.DataFrame(
        {"criterion": ["ICU stays", *criteria.values()], "stays": [len(flags), *passed.sum()]}
    )
    ids = np.sort(flags[ID][passed.all(axis=1)].to_numpy("int64"))
    baseline = long[long[ID].isin(ids)].pivot_table("value", ID, "covariate")
    baseline = baseline.reindex(pd.Index(ids, name=ID), columns=["discharge_time", *COVARIATES])
    baseline = baseline.rename_axis(columns=None)
    if not variant.potassium:
        baseline = baseline.drop(columns="potassium", errors="ignore")
    return Cohort(
        pf[pf[ID].isin(ids)].reset_index(drop=True),
        fluids.loc[fluids[ID].isin(ids), [ID, "time", "cumulative_litres"]].reset_index(drop=True),
        baseline.reset_index(),
        attrition,
        origin="The ICU data are real, read from your copy of MIMIC-III.",
        variant=variant.name,
    )


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    table = table.astype(float).astype({ID: "int64"})
    return table.sort_values([ID, "time"], ignore_index=True)


def _option(rule: str) -> str:
    return "--" + rule.replace("_", "-")


def require_stays(cohort: Cohort, rules: Rules | None = PAPERS_RULES) -> Cohort:
    """Refuse an empty cohort, naming the rule that emptied it."""
    if len(cohort) or cohort.attrition is None:
        return cohort
    row = int(np.argmax(cohort.attrition.stays == 0))
    criterion = cohort.attrition.criterion[row]
    options = {
        words: f" ({_option(rule)})" for rule, words in (rules.criteria() if rules else {}).items()
    }
    left = cohort.attrition.stays[max(row - 1, 0)]
    raise MeldingError(
        f"the cohort is empty: the rule '{criterion}'{options.get(criterion, '')} removed the "
        f"last {left} stay{'s' * int(left != 1)}"
    )


def simulated_cohort(
    variant: Variant,
    rules: Rules | None = PAPERS_RULES,
    *,
    stays: int = 37,
    alpha: float = simulate.ALPHA,
    seed: int = 0,
    scenario: simulate.Scenario = simulate.BASE,
) -> Cohort:
    """Write simulated raw tables, and pass them through the same SQL as real ones."""
    with scratch_folder() as folder:
        simulate.simulate(stays, alpha, seed, scenario).write(folder)
        cohort = extract(folder, variant, rules)
        return replace(cohort, hashes=database.table_hashes(folder))


def load(
    settings: Settings | None = None,
    variant: Variant = VARIANTS["corrected"],
    rules: Rules | None = PAPERS_RULES,
) -> Cohort:
    """The cohort from `settings.mimic`, or a simulated one if that names nothing."""
    source = (settings or Settings()).mimic
    variant = replace(variant, priors=AUTHORS_PRIORS)  # Priors change no cohort.
    if source is None:
        return cached("icu-simulated", (variant, rules), lambda: simulated_cohort(variant, rules))

    def compute() -> Cohort:
        hashes = {} if is_address(source) else database.table_hashes(Path(source))
        return replace(extract(source, variant, rules), hashes=hashes)

    return cached("icu-cohort", (database.stamp(source), variant, rules), compute)


def is_full_mimic(cohort: Cohort) -> bool:
    counted = cohort.attrition is not None and cohort.attrition.stays[0] == FULL_STAYS
    return bool(counted) and not cohort.simulated

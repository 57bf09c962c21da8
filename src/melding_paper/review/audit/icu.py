"""The ICU switches, measured on simulated cohorts of the paper's size with a known alpha.

Every setting is fitted to the same cohorts with the same seeds, so differences are paired.
"""

from collections.abc import Callable, Collection
from dataclasses import fields, replace
from functools import partial
from typing import Any

import pandas as pd

import melding
from melding.toolkit import Values, fingerprint, scratch_folder
from melding_paper.studies.icu import VARIANTS, Variant, fluids, simulate, spline
from melding_paper.studies.icu.extract import extract_each
from melding_paper.studies.icu.melds import EVENT_LINKS, Melds, draw_links
from melding_paper.studies.icu.survival import design_matrix

from . import recording
from .recording import LENGTH, STAYS, describe, mean_and_error

ALPHAS = (0.0, -0.3)
NAME, COHORTS, FEWEST = "audit", 200, 2
SHOWN = ["alpha", "setting", "fit", "bias", "width", "coverage"]
# Simulated records have no half millilitres and span no change of the clocks.
IDLE_SWITCHES = ("strict_fluid_records", "clock_changes")
# These alter only the fitted marginals, which cancel unless the pool is logarithmic.
LOG_POOL_SWITCHES = ("atom_divided", "fixed_uniform")
LABELS = {
    "centre_on_mean_time": "Intercept centred on the mean time",
    "hazard_slip": "Slip in the cumulative hazard",
    "jacobian_left_on": "Extra factor in the acceptance ratio",
    "atom_divided": "Point mass at censoring divided",
    "fixed_uniform": "One random number for prior times",
    "keep_rewritten": "Rewritten orders kept",
    "keep_masked_ages": "Masked ages kept",
    "keep_late_gases": "Gases after discharge kept",
    "published": "All eight (published)",
    "walk_sd": "Random-walk sd 0.1",
    "subtract_output": "Output subtracted",
    "censor_at_discharge": "Censored at discharge",
    "potassium": "No potassium",
    "text": "All four (text)",
}


def settings_tried() -> dict[str, Variant]:
    """The corrected variant, each switch flipped alone, and the other two variants whole."""
    corrected, published, text = (VARIANTS[name] for name in ("corrected", "published", "text"))
    alone = {
        "walk_sd" if name == "priors" else name: replace(
            corrected, name=name, **{name: getattr(other, name)}
        )
        for other in (published, text)
        for name in (switch.name for switch in fields(Variant)[1:])
        if getattr(other, name) != getattr(corrected, name) and name not in IDLE_SWITCHES
    }
    return {"corrected": corrected} | alone | {"published": published, "text": text}


def _fits_of(setting: str) -> tuple[str, ...]:
    if setting in LOG_POOL_SWITCHES:
        return ("log",)
    if setting in ("corrected", "published"):
        return "poe", "fixed_both", "log"
    return "poe", "fixed_both"


def cases(cohort: int) -> list[recording.Case]:
    return [{"alpha": alpha} for alpha in ALPHAS]


def one_cohort(alpha: float, cohort: int, seed: int, only: Collection[str] = ()) -> pd.DataFrame:
    """The posterior of alpha under every setting, or `only` some, for one simulated cohort."""
    seed = recording.seed_for(seed, ALPHAS.index(alpha), cohort)
    tried = {name: v for name, v in settings_tried().items() if not only or name in only}
    with scratch_folder() as folder:
        simulate.simulate(STAYS, alpha, seed).write(folder)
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
    for (setting, variant), extracted in zip(tried.items(), cohorts, strict=True):
        stays, design = extracted.stays(variant), design_matrix(extracted.covariates(variant)[0])
        gases = [(stay.pf_times, stay.pf, stay.censor_time) for stay in stays], variant.priors
        case = {"alpha": alpha, "cohort": cohort, "stays": len(stays), "setting": setting}
        events = links(gases, spline.submodel(stays, variant.priors), EVENT_LINKS)
        courses = links([stay.litres for stay in stays], fluids.submodel(stays), fluids.LINKS)
        melds = Melds(stays, design, variant, events, courses, seed)
        if "log" in _fits_of(setting):
            inputs = gases, melds.priors, variant.fixed_uniform, design
            melds.fitted = once(inputs, partial(getattr, melds, "fitted"))
        for name in _fits_of(setting):
            fit = melding.sample(*melds.chain(name), seed=seed, keep=["alpha"], **LENGTH)
            rows.append(case | {"fit": name} | describe(fit.chains("alpha")))
    return pd.DataFrame(rows)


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
        row |= mean_and_error("bias", error) | mean_and_error("mse", error**2)
        row |= mean_and_error("width", group.upper - group.lower)
        covered = (group.lower < alpha) & (alpha < group.upper)
        row |= mean_and_error("coverage", covered.astype(float))
        row |= mean_and_error("shift", paired[setting, fit] - paired["corrected", fit])
        if fit != "fixed_both" and (setting, "fixed_both") in paired:
            gap = paired[setting, fit] - paired[setting, "fixed_both"]
            row |= mean_and_error("gap", gap)
            row |= mean_and_error("gain", (paired[setting, "fixed_both"] - alpha) ** 2 - error**2)
        rows.append(row)
    return pd.DataFrame(rows)

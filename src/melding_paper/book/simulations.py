"""The numbers and tables that prose quotes from the recorded simulation studies.

A fact's name spells out its case and then its measure, as in `clear_poe_minus_events_bias`: the
clear scenario, the product of experts, a true alpha of -0.3, and the bias of the number of events.
"""

from functools import cache
from itertools import product
from types import ModuleType

import pandas as pd

from melding_paper.common import published
from melding_paper.review.audit import (
    calibration,
    candidates,
    doubt,
    fits,
    hazard,
    icu,
    prediction,
    recommended,
    recording,
    units,
)
from melding_paper.review.audit.figures import FITS, sentence_case

from .display import notice

ALPHAS = {-0.3: "minus", 0.0: "zero", 0.3: "plus"}
SCENARIOS = {
    "spline curves": "spline",
    "clear": "clear",
    "like the paper": "like",
    "all linger": "linger",
    "dips": "dips",
    "clear, stiff spline": "stiff",
    "all linger, stiff spline": "stifflinger",
}
TINY_POOLS = {
    "Product of experts": (1.0, 1.0),
    "Log pool, weights 0.8": (0.8, 0.8),
    "Log pool, weights 0.5": (0.5, 0.5),
    "Dictatorial pool": (0.0, 1.0),
}


def results(study: ModuleType) -> pd.DataFrame:
    return recording.read(study.NAME)[0]


@cache
def summary(study: ModuleType) -> pd.DataFrame:
    return study.summarise(results(study))


def announce(study: ModuleType) -> None:
    command = recording.read(study.NAME)[1]["command"]
    notice(f"SIMULATED DATA, recorded from '{command}'. This build did not rerun it.")


def signed(value: float, digits: int = 2) -> str:
    text = f"{value:+.{digits}f}".replace("-", "−")
    return text if round(value, digits) else text[1:]


def share(value: float) -> str:
    """To the nearest half of a per cent, which is exact for 200 cohorts."""
    return f"{round(200 * value) / 2:g}%"


def _range(shares: pd.Series) -> str:
    return f"{share(shares.min())} to {share(shares.max())}"


def _scores(row: pd.Series, case: str) -> dict[str, str]:
    facts: dict[str, str] = {}
    for prefix in fits.PREFIXES.values():
        bias, digits = row[prefix + "bias"], 1 if prefix == "events_" else 2
        facts[f"{case}_{prefix}bias"] = signed(bias, digits)
        facts[f"{case}_{prefix}gap"] = f"{abs(bias):.{digits}f}"
        facts[f"{case}_{prefix}rmse"] = f"{row[prefix + 'rmse']:.3f}"
        facts[f"{case}_{prefix}coverage"] = share(row[prefix + "coverage"])
    return facts


def _switch_facts() -> dict[str, str]:
    facts: dict[str, str] = {}
    for row in summary(icu).query("alpha == 0").itertuples():
        case = f"null_{row.setting}_{row.fit}"
        facts[f"{case}_bias"] = signed(row.bias)
        facts |= {f"{case}_coverage": share(row.coverage), f"{case}_width": f"{row.width:.2f}"}
    paper = prediction.papers_numbers()
    nulls = results(icu).query("setting == 'published' and fit == 'poe' and alpha == 0")["mean"]
    drawn = published.table("icu-psi2").set_index(["parameter", "posterior"])["mean"]
    survival = published.table("icu-survival").set_index(["posterior", "time_days"])["mean"]
    return facts | {
        "nulls_as_negative": share((nulls <= paper.melded_alpha).mean()),
        "paper_melded": signed(paper.melded_alpha),
        "paper_plugged": signed(paper.plugged_alpha),
        "paper_centre": signed(drawn["theta_0", "prior"]),
        "paper_curve_gap": f"{survival['poe', 10] - survival['fixed_both', 10]:.2f}",
    }


def _doubt_facts() -> dict[str, str]:
    """The neutral priors go unnamed. `above` is how far a curve lies above plugging in's."""
    facts = {"doubt_cohorts": str(summary(doubt).cohorts.min())}
    for (scenario, variant, alpha), rows in summary(doubt).groupby(doubt.KEYS[:-1]):
        start = SCENARIOS[scenario] + ("" if variant == "neutral" else f"_{variant}")
        rows = rows.set_index("fit")
        for fit, row in rows.iterrows():
            case = f"{start}_{fit}_{ALPHAS[alpha]}"
            facts |= _scores(row, case)
            facts[f"{case}_above"] = signed(row.day_10_bias - rows.day_10_bias["fixed_both"])
    neutral = summary(doubt).query("variant == 'neutral'")
    for (scenario, fit), rows in neutral.groupby(["scenario", "fit"]):
        facts[f"{SCENARIOS[scenario]}_{fit}_coverages"] = _range(rows.coverage)
    fitted = results(doubt)
    clear = fitted.query("scenario == 'clear' and alpha == -0.3")
    facts["true_events"] = f"{clear.events_truth.mean():.0f}"
    single = fitted[fitted.fit != "two_stage"]  # Its draws are not one Markov chain.
    return facts | {"doubt_fits": f"{len(single):,}", "poor_fits": str((single.ess < 50).sum())}


def _unit_and_hazard_facts() -> dict[str, str]:
    facts: dict[str, str] = {}
    for _, row in summary(units).iterrows():
        facts |= _scores(row, f"{row.unit}_{SCENARIOS[row.scenario]}_{row.fit}")
    for _, row in summary(hazard).iterrows():
        facts |= _scores(row, f"n{row.stays}_{row.scenario}_{row.hazard}_{row.fit}")
    melds = summary(hazard).query("fit == 'dictatorial'").groupby("hazard")
    rates = melds.apply(lambda rows: (rows.ess / rows.seconds).mean())
    return facts | {"piecewise_cost": f"{rates['weibull'] / rates['piecewise']:.1f}"}


def _calibration_facts() -> dict[str, str]:
    rows = summary(calibration).set_index(["sampler", "quantity"]).sort_index()
    sound = rows.drop([calibration.WIDE, calibration.RERUN, *calibration.WRONG])
    alphas = results(calibration).query("quantity == 'alpha'")
    wide, rerun = (alphas[alphas.sampler == name] for name in (calibration.WIDE, calibration.RERUN))
    worst, quiet = wide[wide["rank"].isin([0, calibration.RANKED])], wide[~wide.depleted]
    return {
        "calibration_runs": str(len(wide)),
        "calibration_tests": str(len(sound)),
        "calibration_least_p": f"{sound.p_value.min():.3f}",
        "calibration_wide": f"{rows.coverage[calibration.WIDE, 'alpha']:.0%}",
        "calibration_rerun": f"{rows.coverage[calibration.RERUN, 'alpha']:.0%}",
        "calibration_rerun_shape": f"{rows.coverage[calibration.RERUN, 'shape']:.1%}",
        "calibration_narrow_shape": f"{rows.coverage[calibration.NARROW, 'shape']:.0%}",
        "calibration_quiet": f"{quiet['rank'].between(5, calibration.RANKED - 5).mean():.0%}",
        "warned": str(wide.depleted.sum()),
        "warned_again": str(rerun.depleted.sum()),
        "warned_of_worst": f"{worst.depleted.sum()} of the {len(worst)}",
    }


def _advice_facts() -> dict[str, str]:
    """`fresh` cases are those that played no part in the choice."""
    facts: dict[str, str] = {}
    for _, row in summary(recommended).iterrows():
        facts |= _scores(row, f"fresh_{SCENARIOS[row.scenario]}_{row.fit}_{ALPHAS[row.alpha]}")
    rows = summary(recommended).set_index(recommended.KEYS)
    both, flexible = (rows.xs(fit, level="fit") for fit in ("envelope", "flexible"))
    lasting = both.drop("dips", level="scenario")  # Cohorts in which a failure is not brief.
    for name, columns in {"alpha": ["width"], "band": ["day_5_width", "day_10_width"]}.items():
        ratios = (both[columns] / flexible[columns]).stack()
        facts[f"{name}_stretch"] = f"{ratios.min():.1f} to {ratios.max():.1f}"
    for scenario, alarms in both.alarms.groupby("scenario").mean().items():
        facts[f"{SCENARIOS[scenario]}_alarms"] = share(alarms)
    fitted = results(recommended)
    fitted = pd.concat([fitted, fits.envelope(fitted, ["flexible", "stiff"])])
    fitted["found"] = (fitted.lower * fitted.alpha > 0) & (fitted.upper * fitted.alpha > 0)
    power = fitted.groupby(["fit", "scenario", "alpha"]).found.mean()
    return facts | {
        "envelope_power": _range(power["flexible + stiff"].drop("dips")),
        "flexible_power": _range(power["flexible"].drop("dips")),
        "dips_power": share(power["flexible + stiff"]["dips"].mean()),
        "control_power": _range(power["true"]),
        "envelope_alpha_coverage": _range(both.coverage),
        "envelope_band_coverage": _range(lasting[["day_5_coverage", "day_10_coverage"]].stack()),
        "envelope_width": f"{lasting.day_10_width.mean():.2f}",
        "choice_cohorts": str(summary(candidates).cohorts.min()),
    }


def facts() -> dict[str, str]:
    found = _switch_facts() | _doubt_facts() | _unit_and_hazard_facts()
    return found | _calibration_facts() | _advice_facts()


def tiny_table() -> pd.DataFrame:
    """One patient's probability of an event, for each pool and unit of time."""
    rows = [
        {"Pool": pool}
        | {
            f"In {unit}": f"{units.exact_probability(weights, day):.3f}"
            for unit, day in units.UNITS.items()
        }
        for pool, weights in TINY_POOLS.items()
    ]
    return pd.DataFrame(rows)


def coverage_table() -> pd.DataFrame:
    """The dictatorial pool in every case, with the control's coverage in brackets."""
    neutral = summary(doubt).query("variant == 'neutral'").set_index(["scenario", "alpha"])
    melds, controls = (neutral[neutral.fit == fit] for fit in ("dictatorial", "true"))
    columns = {"coverage": "α", "day_5_coverage": "Day 5", "day_10_coverage": "Day 10"}
    rows = []
    for scenario, case in doubt.CASES.items():
        for alpha in case.alphas:
            meld, control = melds.loc[scenario, alpha], controls.loc[scenario, alpha]
            row = {"Scenario": sentence_case(scenario), "True α": signed(alpha, 1)}
            row["Excess events"] = signed(meld.events_bias, 1)
            for column, heading in columns.items():
                row[heading] = f"{100 * meld[column]:.1f} ({100 * control[column]:.1f})"
            rows.append(row)
    return pd.DataFrame(rows)


def candidates_table() -> pd.DataFrame:
    """Each candidate's per cent coverage at day 10, and the two measures that the rule goes by."""
    table = summary(candidates).pivot_table("day_10_coverage", "fit", "scenario", sort=False)
    table = (100 * table).round().astype(int).rename(columns=sentence_case)
    standings = candidates.standings(summary(candidates))
    table["Shortfall"] = standings.shortfall.map(lambda value: f"{100 * value:.0f}")
    table["Stretch"] = standings.stretch
    return table.rename(index={"true": "true links"}).rename_axis("Candidate")


def recommended_table() -> pd.DataFrame:
    """The envelope's per cent coverage, with the control's in brackets."""
    cases, rows = summary(recommended).groupby(["scenario", "alpha"]), []
    for scenario, alpha in product(recommended.SCENARIOS, doubt.BOTH):
        found = cases.get_group((scenario, alpha)).set_index("fit")
        row = {"Scenario": sentence_case(scenario), "True α": signed(alpha, 1)}
        for prefix, heading in {"": "α", "day_5_": "Day 5", "day_10_": "Day 10"}.items():
            shares = (100 * found[prefix + "coverage"]).round(1)
            row[heading] = f"{shares.envelope:g} ({shares.true:g})"
        row["Flexible alone"] = f"{100 * found.day_10_coverage.flexible:.3g}"
        rows.append(row | {"Alarms": f"{100 * found.alarms.envelope:.3g}"})
    return pd.DataFrame(rows)


def fits_table(scenario: str, alpha: float) -> pd.DataFrame:
    """Every fit in one case."""
    found = summary(doubt).query("variant == 'neutral'")
    found = found[(found.scenario == scenario) & (found.alpha == alpha)]
    rows = [
        {
            "Fit": FITS[row.fit][0],
            "Bias of α": signed(row.bias),
            "RMS error of α": f"{row.rmse:.3f}",
            "Coverage of α": share(row.coverage),
            "Excess events": signed(row.events_bias, 1),
            "Coverage, day 5": share(row.day_5_coverage),
            "Coverage, day 10": share(row.day_10_coverage),
        }
        for row in found.itertuples()
    ]
    return pd.DataFrame(rows)


def hazard_table(fit: str = "dictatorial") -> pd.DataFrame:
    """Each cell has the root mean squared error, and then the coverage of 95% intervals."""
    columns = {"": "α", "day_2_": "Day 2", "day_5_": "Day 5", "day_10_": "Day 10"}
    rows = []
    for _, row in summary(hazard)[summary(hazard).fit == fit].iterrows():
        case = {
            "Stays": str(row.stays),
            "Truth": row.scenario.title(),
            "Fitted": row.hazard.title(),
        }
        cells = {
            heading: f"{row[prefix + 'rmse']:.3f} ({100 * row[prefix + 'coverage']:.0f})"
            for prefix, heading in columns.items()
        }
        rows.append(case | cells)
    return pd.DataFrame(rows)


def switch_table() -> pd.DataFrame:
    """How far each switch moves the melded mean of alpha, with its Monte Carlo error."""
    rows = []
    for setting, label in icu.LABELS.items():
        fit, row = "log" if setting in icu.LOG_POOL_SWITCHES else "poe", {"Switch": label}
        for found in (
            summary(icu).groupby(["setting", "fit"]).get_group((setting, fit)).itertuples()
        ):
            heading = f"Shift at a true α of {signed(found.alpha, 1)}"
            row[heading] = f"{signed(found.shift, 3)} ({found.shift_mcse:.3f})"
        rows.append(row)
    return pd.DataFrame(rows)

"""Figures of the ICU audit."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator, PercentFormatter
from scipy import stats

from melding_paper.common import style

from . import calibration, prediction

FITS = {
    "dictatorial": ("Dictatorial pool", style.PINK),
    "poe": ("Product of experts", style.RED),
    "log": ("Log pool", style.BLUE),
    "two_stage": ("Two-stage", style.GREY),
    "fixed_both": ("Plug-in", style.BLACK),
    "true": ("True links", style.GREEN),
}
RANKS_SHOWN = {
    "P/F": ["event time", "intercept", "noise", "log likelihood"],
    "fluids": ["slope_before", "slope_after", "breakpoint", "sigma"],
    "survival": ["alpha", "intercept", "shape", "survival at day 10"],
    "piecewise survival": ["alpha", "intercept", "shape", "survival at day 10"],
    **{
        name: ["alpha", "shape", "number of events", "survival at day 10"]
        for name in (calibration.NARROW, calibration.WIDE, calibration.RERUN, *calibration.WRONG)
    },
}


def sentence_case(text: str) -> str:
    return text[0].upper() + text[1:].replace("_", " ")


@style.styled
def slip(switches: pd.DataFrame, doubt: pd.DataFrame) -> Figure:
    """The melded mean of alpha in each cohort that has no true effect."""
    alt = (
        "Estimates of alpha where there is no true effect. They centre near zero with neutral "
        "priors, and near the paper's estimate once the intercept's prior is mis-centred."
    )
    nulls = switches.query("alpha == 0 and fit == 'poe'").groupby("setting")["mean"]
    rows = {
        "As the authors coded it": nulls.get_group("published"),
        "Only the intercept's slip": nulls.get_group("centre_on_mean_time"),
        "As printed": nulls.get_group("text"),
        "The code without slips": nulls.get_group("corrected"),
        "That, with neutral priors": doubt.query(
            "alpha == 0 and fit == 'poe' and variant == 'neutral'"
        )["mean"],
    }
    figure = style.canvas(3.2, alt, True)
    axes, rng = figure.subplots(), np.random.default_rng(1)
    for y, means in enumerate(rows.values()):
        jitter = rng.uniform(-0.25, 0.25, len(means))
        axes.plot(means, y + jitter, ".", color=style.BLUE, alpha=0.35, markersize=4)
        axes.plot([means.mean()] * 2, [y - 0.35, y + 0.35], color=style.BLACK, linewidth=2)
    marks = {"The truth": (0, style.GREEN)}
    marks["The paper's estimate"] = prediction.papers_numbers().melded_alpha, style.RED
    for label, (value, colour) in marks.items():
        axes.axvline(value, color=colour, linestyle="--", linewidth=1.2)
        axes.text(value, -0.65, label, color=colour, ha="center", va="bottom")
    style.label_rows(axes, list(rows))
    axes.set_xlabel(r"Posterior mean of $\alpha$")
    return figure


@style.styled
def pools(summary: pd.DataFrame) -> Figure:
    """Every fit of the study of doubt, under the neutral priors, when alpha is -0.3."""
    alt = (
        "Six fits in five scenarios. All cover alpha fairly well. Only the dictatorial pool finds "
        "the right number of events when the spline suits the curves, and it finds too many when "
        "they linger."
    )
    columns = {
        "bias": (r"Bias of $\alpha$", 0),
        "coverage": (r"Coverage of $\alpha$", 0.95),
        "events_bias": ("Bias of the\nnumber of events", 0),
        "day_10_coverage": ("Coverage of\nsurvival at day 10", 0.95),
    }
    cases = summary.query("variant == 'neutral' and alpha == -0.3").groupby("scenario", sort=False)
    scenarios = [(name, rows) for name, rows in cases if len(rows) == len(FITS)]
    figure = style.canvas(7.6, alt, True)
    panels = figure.subplots(len(scenarios), len(columns), sharex="col", sharey=True)
    for row, (scenario, found) in zip(panels, scenarios, strict=True):
        for axes, (column, (_, ideal)) in zip(row, columns.items(), strict=True):
            axes.axvline(ideal, color=style.GREY, linestyle=":")
            for y, (fit, (_, colour)) in enumerate(FITS.items()):
                value, error = found.set_index("fit").loc[fit, [column, f"{column}_mcse"]]
                axes.errorbar(value, y, xerr=2 * error, fmt="o", color=colour, markersize=4)
            style.label_rows(axes, [label for label, _ in FITS.values()])
            if ideal:
                axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        row[0].set_title(sentence_case(scenario), loc="left", weight="bold")
    for axes, (title, _) in zip(panels[-1], columns.values(), strict=True):
        axes.set_xlabel(title)
    panels[-1, 2].margins(x=0.12)
    panels[-1, 2].xaxis.set_major_locator(MultipleLocator(10))
    return figure


@style.styled
def units(summary: pd.DataFrame) -> Figure:
    alt = (
        "The number of events under the product of experts rises as the unit of time goes from "
        "hours to weeks. Under the dictatorial pool and plugging in it does not change."
    )
    figure, scenarios = style.canvas(3.0, alt, True), summary.groupby("scenario", sort=False)
    panels = figure.subplots(1, len(scenarios), sharey=True)
    for axes, (scenario, found) in zip(panels, scenarios, strict=True):
        axes.axhline(0, color=style.GREY, linestyle=":")
        for (fit, rows), marker in zip(found.groupby("fit", sort=False), "os^", strict=True):
            label, colour = FITS[fit]
            names = rows.unit.str.capitalize()
            axes.plot(names, rows.events_bias, marker=marker, color=colour, label=label)
        axes.set(title=sentence_case(scenario), xlabel="The unit of time")
        axes.margins(x=0.15)
    panels[0].set_ylabel("Events found, less true events")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


@style.styled
def ranks(results: pd.DataFrame) -> Figure:
    alt = (
        "Histograms of the true value's rank among posterior draws. They are flat for our "
        "samplers, but for a spike in the meld's under the wide prior. They are far from flat for "
        "the two wrong samplers."
    )
    figure, cohorts = style.canvas(10.6, alt, True), results.cohort.nunique()
    band = stats.binom.interval(0.99, cohorts, 1 / calibration.BINS)
    edges = np.linspace(0, calibration.RANKED + 1, calibration.BINS + 1)
    found = results.groupby(["sampler", "quantity"])["rank"]
    panels = figure.subplots(len(RANKS_SHOWN), 4, sharex=True, sharey="row")
    for row, (sampler, quantities) in zip(panels, RANKS_SHOWN.items(), strict=True):
        colour = style.RED if sampler in calibration.WRONG else style.BLUE
        for axes, quantity in zip(row, quantities, strict=True):
            counts = calibration.counts(found.get_group((sampler, quantity)))
            axes.stairs(counts, edges, fill=True, color=colour, alpha=0.75)
            axes.axhspan(*band, color=style.GREY, alpha=0.25, linewidth=0)
            axes.set_title(sentence_case(quantity), size=9)
        row[0].set_ylabel(textwrap.fill(sentence_case(sampler), 13), weight="bold")
    figure.supxlabel(f"Rank of the true value among {calibration.RANKED} draws", size="medium")
    return figure

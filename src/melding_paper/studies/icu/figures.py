"""Figures of the ICU study's second stage."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from melding.toolkit import Array
from melding_paper.common import published, style
from melding_paper.common.results import Run

from . import curves, stay_figures
from .envelope import Member, bounds
from .melds import PAPERS_POSTERIORS
from .study import Analysis

LABELS = {
    "prior": ("Prior", style.GREY),
    "poe": ("Product of experts", style.RED),
    "log": ("Log pool", style.BLUE),
    "poe_fixed_phi23": ("Product, fluids fixed", style.RED),
    "log_fixed_phi23": ("Log pool, fluids fixed", style.BLUE),
    "poe_fixed_phi12": ("Product, events fixed", style.RED),
    "log_fixed_phi12": ("Log pool, events fixed", style.BLUE),
    "fixed_both": ("Plug-in", style.BLACK),
    "dictatorial": ("Dictatorial pool", style.PINK),
}
LINES = {"prior": ":", "poe": "-", "log": "-", "dictatorial": "-", "fixed_both": "--"}
SPLINE_LABELS = {
    "dictatorial": ("Flexible spline", style.PINK),
    "dictatorial_stiff": ("Stiff spline", style.SKY),
}
OTHER_LABELS = {
    "dictatorial_stiff": ("Dictatorial, stiff spline", style.SKY),
    "log_half": ("Log pool, weights ½", style.ORANGE),
}
PAPERS_COHORT = "The paper's real cohort"
CURVES = ("poe", "fixed_both", "dictatorial")  # The fits whose survival curves can be drawn.
TRUTH: dict[str, Any] = {
    "color": style.GREEN,
    "linestyle": ":",
    "linewidth": 1.8,
    "label": "True value",
}


def _shown(analysis: Analysis) -> dict[str, str]:
    """The paper's four parameters, or the nearest that this cohort has, with their labels."""
    names = ["intercept", *analysis.covariates]
    picked = [k for k, name in enumerate(names) if name in ("creatinine", "age")]
    picked = picked if len(picked) == 2 else list(range(len(names)))[-2:]
    labels = {f"theta_{k}": rf"$\theta_{{{k}}}$ ({style.plain(names[k])})" for k in picked}
    if analysis.variant.hazard == "weibull":
        return labels | {"gamma": r"$\gamma$", "alpha": r"$\alpha$"}
    return labels | {"step_sd": "sd of the hazard's steps", "alpha": r"$\alpha$"}


def _title(run: Run) -> str:
    return f"{'Simulated' if run.simulated else 'This'} cohort, {run.variant} variant"


def _chains(run: Run, posterior: str, parameter: str) -> Array:
    if parameter.startswith("theta_"):
        return run[posterior].chains("theta")[..., int(parameter.removeprefix("theta_"))]
    return run[posterior].chains(parameter)


@style.styled
def densities(analysis: Analysis, run: Run) -> Figure:
    alt = (
        "Densities of survival parameters under the prior, the melds and the plug-in fit, "
        "above the paper's means and sds for its real cohort."
    )
    paper = published.table("icu-psi2")
    paper = paper.set_index([paper.covariate.fillna(paper.parameter), "posterior"]).sort_index()
    covariates = {f"theta_{k}": name for k, name in enumerate(["intercept", *analysis.covariates])}
    figure, shown = style.canvas(5.4, alt), _shown(analysis)
    panels = [figure.add_subplot(2, 2, i + 1) for i in range(len(shown))]
    for axes, (parameter, label) in zip(panels, shown.items(), strict=True):
        draws = {
            name: _chains(run, name, parameter).ravel() for name in LINES if name in run.posteriors
        }
        low, high = np.quantile(np.concatenate([*draws.values()]), [0.001, 0.999])
        grid = np.linspace(low, high, 150)
        for name, values in draws.items():
            title, colour = LABELS[name]
            axes.plot(
                grid, stats.gaussian_kde(values)(grid), LINES[name], color=colour, label=title
            )
        truth = analysis.truth()
        if parameter in truth:
            axes.axvline(truth[parameter], ymin=0.28, ymax=0.93, **TRUTH)
        top, ticks = 1.08 * axes.get_ylim()[1], axes.get_yticks()
        axes.set(xlabel=label, ylabel="Density", yticks=ticks[ticks >= 0], ylim=(0, top))
        known = covariates.get(parameter, parameter)
        if known in paper.index:
            for row, name in enumerate(("prior", "poe", "log", "fixed_both"), start=1):
                mean, sd = paper.loc[known].loc[name, ["mean", "sd"]]
                y = -0.06 * (row + 1.5) * top
                axes.errorbar(mean, y, xerr=sd, fmt="o", markersize=3, color=LABELS[name][1])
            axes.axhspan(-0.38 * top, 0, color=style.GREY, alpha=0.12, linewidth=0)
            axes.set_ylim(-0.38 * top, top)
            place = axes.get_yaxis_transform()
            axes.text(0.01, -0.02 * top, PAPERS_COHORT, transform=place, va="top", size=8)
    if run.simulated:
        style.mark_panels_simulated(figure, panels)
    figure.legend(
        *panels[-1].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        title="Curves: this cohort. Shaded strips: the paper's, as mean ± sd",
    )
    return figure


@style.styled
def alpha_intervals(analysis: Analysis, run: Run) -> Figure:
    """Our intervals, with the paper's in a panel of their own, as they may concern other data."""
    alt = (
        "Intervals of alpha under each way of joining the submodels, beside the paper's for its "
        "real cohort."
    )
    figure = style.canvas(4.2, alt)
    ours, theirs = figure.subplots(1, 2, sharex=True, sharey=True)
    paper, summary = (
        published.table("icu-alpha").set_index(["posterior", "quantile"]).value,
        run.summary(),
    )
    rows = LABELS | {name: row for name, row in OTHER_LABELS.items() if name in run.posteriors}
    for y, (name, (_, colour)) in enumerate(rows.items()):
        if name in run.posteriors:
            style.interval(ours, y, style.quantiles_of(summary.loc[name, "alpha"]), colour)
        if name in PAPERS_POSTERIORS:
            style.interval(theirs, y, paper[name].to_dict(), colour)
    truth = analysis.truth()
    if truth:
        ours.axvline(truth["alpha"], **TRUTH)
    ours.set_title(_title(run))
    theirs.set_title(PAPERS_COHORT)
    for axes in (ours, theirs):
        style.label_rows(axes, [label for label, _ in rows.values()])
        axes.set_xlabel(r"$\alpha$")
    if run.simulated:
        ours.set_ylim(top=-1.1)
        style.mark_panels_simulated(figure, [ours])
    key = "Median, with central 50%, 80%, 95% and 99% intervals"
    figure.supxlabel(key + ". The dotted line is the true value." * bool(truth), size="medium")
    return figure


def _times(analysis: Analysis) -> Array:
    return max(stay.censor_time for stay in analysis.stays) * np.linspace(1e-3, 1, 40) ** 2


def _true_curve(axes: Axes, analysis: Analysis) -> None:
    if analysis.truth():
        known = analysis.cohort.truth, analysis.stays, analysis.covariates
        times = _times(analysis)
        axes.plot(times, curves.true_survival(*known, times), **TRUTH)


def _survival_panel(axes: Axes, analysis: Analysis, run: Run, name: str) -> None:
    times = _times(analysis)
    title, colour = LABELS[name]
    if name == "fixed_both":
        events, opacity = [analysis.melds.median_events], 1.0
    else:
        time, event = (run[name].draws(link) for link in ("time", "event"))
        rows = range(0, len(time), max(1, len(time) // 20))
        events, opacity = [{"time": time[row], "event": event[row]} for row in rows], 0.3
    for links in events:
        corners = curves.kaplan_meier(**links)
        axes.step(*corners, where="post", color=style.GREY, alpha=opacity, linewidth=0.8)
    draws = curves.mean_survival(analysis.melds, run[name], times)
    band = np.quantile(draws, [0.025, 0.975], axis=0)
    axes.fill_between(times, *band, color=colour, alpha=0.16, linewidth=0)
    axes.plot(times, draws.mean(axis=0), color=colour, linewidth=2)
    _true_curve(axes, analysis)
    axes.set_title(title)


@style.styled
def survival_curves(analysis: Analysis, run: Run) -> Figure:
    alt = (
        "A panel for each fit's mean survival curve and 95% band, over Kaplan-Meier curves of its "
        "event times. The last panel has the paper's curves for its real cohort."
    )
    names = [name for name in CURVES if name in run.posteriors]
    figure = style.canvas(1.0 + 2.4 * (len(names) // 2 + 1), alt)
    panels = figure.subplots(len(names) // 2 + 1, 2, sharex=True, sharey=True).ravel()
    for axes, name in zip(panels, names, strict=False):
        _survival_panel(axes, analysis, run, name)
    if run.simulated:
        style.mark_panels_simulated(figure, panels[: len(names)])
    theirs = panels[len(names)]
    for name, drawn in published.table("icu-survival").groupby("posterior", sort=False):
        label, colour = LABELS[name]
        band = drawn.time_days, drawn.band_lower, drawn.band_upper
        theirs.fill_between(*band, color=colour, alpha=0.16, linewidth=0)
        theirs.plot(drawn.time_days, drawn["mean"], "o-", color=colour, markersize=3, label=label)
    theirs.legend()
    theirs.set(title=f"{PAPERS_COHORT}, bands as drawn", ylim=(0, 1.01), xlim=(0, None))
    for axes in panels[len(names) + 1 :]:
        axes.remove()
    for axes in panels[-2:]:
        axes.set_xlabel(stay_figures.DAYS)
    figure.supylabel("Probability of no respiratory failure", size="medium")
    handles = [
        Line2D([], [], color=style.BLACK, linewidth=2, label="Mean and central 95%"),
        Line2D([], [], color=style.GREY, linewidth=0.8, label="Kaplan-Meier of the fit's times"),
    ]
    if analysis.truth():
        handles.append(Line2D([], [], **TRUTH | {"label": "True curve"}))
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return figure


def _envelope_panels(top: Axes, bottom: Axes, analysis: Analysis, fits: dict[str, Member]) -> None:
    """Each fit's mean and 95% interval, over their envelope: survival above, and alpha below."""
    times, labels = _times(analysis), LABELS | SPLINE_LABELS
    survival = [curves.mean_survival(*member, times) for member in fits.values()]
    alphas = [fit.draws("alpha") for _, fit in fits.values()]
    shade: dict[str, Any] = {"color": style.GREY, "alpha": 0.2, "linewidth": 0}
    top.fill_between(times, *bounds(survival), label="Reported", **shade)
    bottom.axvspan(*np.array(bounds(alphas)), **shade)
    for y, (name, draws, alpha) in enumerate(zip(fits, survival, alphas, strict=True)):
        label, colour = labels[name]
        top.plot(times, draws.mean(axis=0), color=colour, linewidth=2, label=label)
        top.plot(times, np.transpose(bounds([draws])), color=colour, linewidth=0.7)
        bottom.plot(bounds([alpha]), [y, y], color=colour)
        bottom.plot(alpha.mean(), y, "o", color=colour)
    _true_curve(top, analysis)
    if analysis.truth():
        bottom.axvline(analysis.truth()["alpha"], **TRUTH)
    top.set(xlabel=stay_figures.DAYS, ylim=(0, 1.01), xlim=(0, None))
    top.legend(loc="best")
    bottom.set(
        xlabel=r"$\alpha$: log hazard ratio for each litre a day", yticks=[], ylim=(len(fits), -1)
    )
    bottom.spines["left"].set_visible(False)


@style.styled
def recommended(analysis: Analysis, run: Run, paper: tuple[Analysis, Run] | None = None) -> Figure:
    """The envelope of the two splines, beside the `paper`'s main fit if that is given."""
    alt = (
        "Mean survival and alpha under the flexible and the stiff spline, each with its 95% "
        "interval. The envelope that holds both is shaded."
    )
    fits = dict(zip(SPLINE_LABELS, analysis.members(run), strict=True))
    columns = {f"The envelope of two splines ({run.variant})": (analysis, fits)}
    if paper:
        theirs = paper[0], {"poe": (paper[0].melds, paper[1]["poe"])}
        columns = {f"The paper's fit ({paper[1].variant})": theirs} | columns
    figure = style.canvas(4.8, alt, run.simulated)
    panels = figure.subplots(2, len(columns), sharex="row", height_ratios=[5, 1], squeeze=False)
    for (top, bottom), (title, shown) in zip(panels.T, columns.items(), strict=True):
        _envelope_panels(top, bottom, *shown)
        top.set_title(title)
    panels[0, 0].set_ylabel("Probability of no respiratory failure")
    figure.supxlabel("Each fit has its mean and, in thin lines, its 95% interval.", size="medium")
    return figure


@style.styled
def traces(analysis: Analysis, run: Run, posterior: str) -> Figure:
    shown = _shown(analysis)
    alt = "Thinned traces of survival parameters, with one colour for each chain."
    figure = style.canvas(0.8 + 1.05 * len(shown), alt, run.simulated)
    panels = figure.subplots(len(shown), sharex=True)
    for axes, (parameter, label) in zip(panels, shown.items(), strict=True):
        chains = _chains(run, posterior, parameter)
        kept = np.arange(0, chains.shape[1], max(1, chains.shape[1] // 400))
        axes.plot(kept, chains[:, kept].T, linewidth=0.4, alpha=0.8)
        axes.set_ylabel(label)
    panels[0].set_title((LABELS | OTHER_LABELS)[posterior][0])
    panels[-1].set_xlabel("Draw")
    return figure


def for_run(analysis: Analysis, run: Run) -> dict[str, Figure]:
    names = set(run.posteriors)
    figures = {
        "fits": stay_figures.fits(analysis),
        "traces": traces(analysis, run, "poe" if "poe" in names else next(iter(run.posteriors))),
    }
    if "envelope" in run.tables:
        figures["envelope"] = recommended(analysis, run)
    if names == set(SPLINE_LABELS):  # The rest redraw the paper's figures, for the paper's fits.
        return figures
    figures |= {
        "schematics": stay_figures.schematics(),
        "prior-pf": stay_figures.time_priors(analysis, "pf"),
        "prior-survival-time": stay_figures.time_priors(analysis, "survival"),
        "prior-survival-joint": stay_figures.joint_prior(analysis),
        "alpha": alpha_intervals(analysis, run),
    }
    if names & set(LINES):
        figures["densities"] = densities(analysis, run)
    if names & set(CURVES):
        figures["survival"] = survival_curves(analysis, run)
    return figures

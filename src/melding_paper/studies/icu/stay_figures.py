"""Figures of the cohort, the two stage-one submodels and the fitted priors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from melding.mixed import BetaWithAtom
from melding.toolkit import Array
from melding_paper.common import style

from . import crossing_prior, fluids, spline
from .cohort import Cohort
from .study import Analysis

DAYS = "Days since admission"


@style.styled
def flow_chart(cohort: Cohort) -> Figure:
    assert cohort.attrition is not None
    criteria, counts = cohort.attrition.criterion, cohort.attrition.stays
    alt = f"A flow chart of the selection, from {counts.iloc[0]} stays to {counts.iloc[-1]}."
    figure = style.canvas(0.5 + 0.62 * len(counts), alt, cohort.simulated)
    axes = figure.subplots()
    box = {"boxstyle": "round,pad=0.35", "facecolor": "#eaf3f9", "edgecolor": style.BLUE}
    for row, (criterion, count) in enumerate(zip(criteria, counts, strict=True)):
        axes.text(0, row, f"{criterion}  (n = {count:,})", ha="center", va="center", bbox=box)
        if row:
            arrow = {"arrowstyle": "->", "color": style.GREY, "shrinkA": 10, "shrinkB": 10}
            axes.annotate("", (0, row), (0, row - 1), arrowprops=arrow)
            axes.text(
                0.03,
                row - 0.5,
                f"{counts[row - 1] - count:,} removed",
                va="center",
                color=style.RED,
            )
    axes.set(xlim=(-1, 1), ylim=(len(counts) - 0.5, -0.5))
    axes.axis("off")
    return figure


@style.styled
def schematics() -> Figure:
    figure = style.canvas(
        3.0,
        "Two sketches. On the left a P/F curve falls through the threshold of 300 at the event "
        "time. On the right cumulative fluid rises along a line whose slope changes at a "
        "breakpoint.",
    )
    left, right = figure.subplots(1, 2)
    days = np.linspace(0, 10, 1001)
    curve = 440 - 24 * days + 28 * np.sin(0.9 * days + 0.5)
    event = days[np.argmax(curve < spline.THRESHOLD)]
    left.plot(days, curve, color=style.BLUE)
    left.axhline(spline.THRESHOLD, color=style.GREY, linestyle="--", linewidth=1)
    left.plot([event, event], [180, spline.THRESHOLD], ":o", color=style.RED, markevery=[1])
    left.text(2.6, 440, "The curve $f(t)$", color=style.BLUE)
    left.text(0, 278, "Failure", color=style.GREY)
    left.set(title="P/F submodel (sketch)", ylabel="P/F ratio (mmHg)", xlabel=DAYS, ylim=(180, 490))
    left.set_xticks([0, event, 10], ["0", "Event time $T$", "$C$"])
    right.plot([0, 4, 10], [3, 21, 29], color=style.BLUE)
    right.plot([4, 4], [0, 21], ":o", color=style.RED, markevery=[1])
    right.text(1.9, 9, r"Slope $\eta^b$", color=style.BLUE)
    right.text(6.6, 21.5, r"Slope $\eta^a$", color=style.BLUE)
    right.set(
        title="Fluid submodel (sketch)",
        ylabel="Cumulative fluid",
        xlabel=DAYS,
        xlim=(0, 10),
        ylim=(0, 32),
    )
    right.set_xticks([0, 4], ["0", r"Breakpoint $\kappa$"])
    right.set_yticks([0, 3], ["0", r"$\eta^0$"])
    return figure


def telling_stays(analysis: Analysis) -> list[int]:
    """The positions of a stay with a clear event, and of the one whose event is most in doubt."""
    probability = analysis.pf.sample["event"].mean(axis=0)
    spread = analysis.pf.sample["time"].std(axis=0) / [stay.censor_time for stay in analysis.stays]
    clear = np.lexsort([np.abs(spread - np.median(spread)), -probability])[0]
    return list(dict.fromkeys([int(clear), int(np.argmin(np.abs(probability - 0.5)))]))


def _band(axes: Axes, times: Array, curves: Array) -> None:
    band = np.quantile(curves, [0.025, 0.975], axis=0)
    axes.fill_between(times, *band, color=style.BLUE, alpha=0.25, linewidth=0, label="Central 95%")
    axes.plot(times, curves.mean(axis=0), color=style.BLUE, label="Posterior mean")


@style.styled
def fits(analysis: Analysis, positions: Sequence[int] | None = None) -> Figure:
    positions = telling_stays(analysis) if positions is None else positions
    figure = style.canvas(
        5.2,
        "For each of a few stays, the P/F values with the fitted spline and a rug of event times, "
        "above the cumulative fluid with its fitted broken line.",
        analysis.cohort.simulated,
    )
    panels = figure.subplots(2, len(positions), sharex="col", squeeze=False)
    for (top, bottom), i in zip(panels.T, positions, strict=True):
        stay, pf, course = analysis.stays[i], analysis.pf.sample, analysis.fluids.sample
        times = np.linspace(stay.pf_times[0], stay.pf_times[-1], 200)
        _band(top, times, spline.Spline(stay).curves(pf["coefficients"][:, i], times))
        top.plot(stay.pf_times, stay.pf, ".", color=style.BLACK, label="Data")
        top.axhline(spline.THRESHOLD, color=style.GREY, linestyle="--", linewidth=1)
        events = pf["time"][pf["event"][:, i] == 1, i][:300]
        rug = {"transform": top.get_xaxis_transform(), "color": style.RED, "markersize": 10}
        top.plot(events, np.full(len(events), 0.03), "|", alpha=0.3, label="Event times", **rug)
        top.margins(y=0.14)
        top.set_title(
            f"Stay {style.plain(stay.id)}: event probability {pf['event'][:, i].mean():.0%}"
        )
        times = np.linspace(stay.fluid_times[0], stay.fluid_times[-1], 200)
        _band(
            bottom,
            times,
            fluids.line(times, *(course[k][:, i, None] for k in ("start", *fluids.LINKS))),
        )
        bottom.plot(stay.fluid_times, stay.litres, ".", color=style.BLACK)
        bottom.set_xlabel(DAYS)
        truth = analysis.cohort.truth.get("stays", {}).get(str(stay.id))
        if truth:
            if truth["event"]:
                top.axvline(truth["time"], color=style.GREEN, linestyle=":")
            bottom.axvline(
                truth["breakpoint"], color=style.GREEN, linestyle=":", label="True event or break"
            )
    panels[0, 0].set_ylabel("P/F ratio (mmHg)")
    panels[1, 0].set_ylabel(
        f"Cumulative {'balance' if analysis.variant.subtract_output else 'intake'} (L)"
    )
    entries = {
        label: handle
        for axes in panels[:, 0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5)
    return figure


@style.styled
def recovery(analysis: Analysis) -> Figure:
    """Stage one's estimates against the simulator's values."""
    alt = (
        "For each stay, the estimated event time, slopes and breakpoint against their true values."
    )
    figure = style.canvas(2.6, alt, True)
    draws = analysis.pf.sample | analysis.fluids.sample
    titles = {
        "time": "Event or censoring (days)",
        "slope_before": "Slope before (L/day)",
        "slope_after": "Slope after (L/day)",
        "breakpoint": "Breakpoint (days)",
    }
    panels = figure.subplots(1, 4)
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        truth = [analysis.cohort.truth["stays"][str(stay.id)][name] for stay in analysis.stays]
        lower, median, upper = np.quantile(draws[name], [0.025, 0.5, 0.975], axis=0)
        axes.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
        axes.errorbar(
            truth,
            median,
            [median - lower, upper - median],
            fmt=".",
            color=style.BLUE,
            linewidth=0.8,
        )
        axes.set(title=title, xlabel="True value")
    panels[0].set_ylabel("Median and central 95%")
    return figure


def _beta_panel(axes: Axes, times: Array, events: Array, fit: BetaWithAtom) -> None:
    edges = np.linspace(fit.lower, fit.upper, 31)
    heights = np.histogram(times[events == 1], edges)[0] / len(times) / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=style.SKY, label="Prior draws of an event")
    grid = np.linspace(fit.lower, fit.upper, 202)[1:-1]
    axes.plot(
        grid,
        np.exp([fit.log_density(t, True) for t in grid]),
        color=style.BLACK,
        label="Fitted Beta",
    )
    axes.set(ylim=(0, 1.4 * heights.max() or 1), xlabel=f"Days; {1 - fit.weight:.0%} censored")


@style.styled
def time_priors(analysis: Analysis, submodel: str) -> Figure:
    """The prior of the event time under the "pf" or the "survival" submodel, for a few stays."""
    name = {"pf": "P/F", "survival": "survival"}[submodel]
    alt = (
        f"Histograms of prior event times under the {name} submodel, each with its fitted Beta "
        "density and its probability of censoring."
    )
    figure = style.canvas(2.8, alt, analysis.cohort.simulated)
    priors = analysis.melds.stay_priors()
    shown = priors[:: max(1, len(priors) // 4)][:4]
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, prior in zip(panels, shown, strict=True):
        if submodel == "pf":
            draws = prior.pf_draws()
            _beta_panel(axes, draws["time"], draws["event"], prior.fit_pf(draws))
            row = crossing_prior.row(prior.stay, analysis.variant.priors)
            first, last = row[crossing_prior.FIRST], row[crossing_prior.LAST]
            edges = np.linspace(first, last, crossing_prior.CELLS + 1)
            densities = np.exp(row[crossing_prior.LOG_DENSITIES :])
            axes.plot(
                (edges[1:] + edges[:-1]) / 2, densities, color=style.PINK, label="Our estimate"
            )
        else:
            rows, events = prior.survival_draws()
            _beta_panel(axes, rows[:, 0], events, prior.fit_survival(rows, events)[0])
        axes.set_title(f"Stay {style.plain(prior.stay.id)}")
    panels[0].set_ylabel(f"Prior density ({name})")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


@style.styled
def joint_prior(analysis: Analysis) -> Figure:
    """One stay's draws from the survival submodel's prior, beside those from its fit."""
    priors = analysis.melds.stay_priors()
    prior = priors[len(priors) // 2]
    alt = (
        "A pairs plot of one stay's event time, slopes and breakpoint, comparing prior draws "
        "with the fitted normal mixture."
    )
    figure = style.canvas(7.0, alt, analysis.cohort.simulated)
    rows, events = prior.survival_draws()
    fitted = prior.fit_survival(rows, events)[1].draw(len(rows), np.random.default_rng(prior.seed))
    sources = {"Prior draws": (rows, events, style.BLUE), "Fitted mixture": (*fitted, style.ORANGE)}
    names = ["Time (days)", "Slope before", "Slope after", "Breakpoint"]
    limits = np.quantile(rows, [0, 0.995], axis=0)
    panels = figure.subplots(4, 4, sharex="col")
    for (i, j), axes in np.ndenumerate(panels):
        if i == 0 < j:  # Every censored draw has the same time.
            axes.remove()
            continue
        for label, (draws, happened, colour) in sources.items():
            if i == j:
                values = draws[happened, 0] if i == 0 else draws[:, i]
                label = f"{label} ({happened.mean():.0%} events)"
                axes.hist(
                    values,
                    np.linspace(limits[0, i], limits[1, i], 30),
                    histtype="step",
                    color=colour,
                    label=label,
                )
                axes.set_yticks([])
            else:
                points = draws[happened == (i > j)][:400]
                axes.plot(points[:, j], points[:, i], ".", color=colour, markersize=2, alpha=0.6)
                axes.set_ylim(0, 1.06 * limits[1, i])
        axes.set_xlim(0, 1.06 * limits[1, j])
        axes.set(xlabel=names[j] if i == 3 else "", ylabel=names[i] if j == 0 else "")
    title = (
        f"Stay {style.plain(prior.stay.id)}\nEvents are below the diagonal,\n"
        "and censored draws above it."
    )
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc=(0.47, 0.81), title=title)
    return figure

"""Figures of the ICU audit."""

import pandas as pd
from matplotlib.figure import Figure

from melding_paper import style

SETTINGS = {
    "corrected": "corrected",
    "centre_on_mean_time": "Intercept centred on the mean time",
    "hazard_slip": "Slip in the cumulative hazard",
    "jacobian_left_on": "Jacobian left on",
    "atom_divided": "Censoring atom divided",
    "fixed_uniform": "One uniform for all prior draws",
    "keep_rewritten": "Rewritten orders kept",
    "keep_masked_ages": "Masked ages kept",
    "keep_late_gases": "Gases after discharge kept",
    "published": "published (the eight above)",
    "walk_sd": "Spline walk sd 0.1",
    "subtract_output": "Output subtracted",
    "censor_at_discharge": "Censored at discharge",
    "potassium": "No potassium",
    "text": "text (the four above)",
}
FITS = {
    "poe": ("Melded: product of experts", style.RED, "o"),
    "log": ("Melded: log pool", style.BLUE, "^"),
    "fixed_both": ("Plug-in", style.BLACK, "s"),
}


@style.styled
def switches(summary: pd.DataFrame, alpha: float) -> Figure:
    alt = (
        "Bias, interval width and coverage of alpha under each switch, when its true value is "
        f"{alpha:g}."
    )
    figure = style.canvas(5.8, alt, True)
    panels = figure.subplots(1, 3, sharey=True)
    titles = {
        "bias": "Bias of the mean",
        "width": "Width of the 95% interval",
        "coverage": "Its coverage",
    }
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for offset, (fit, (label, colour, marker)) in enumerate(FITS.items()):
            rows = summary[(summary.alpha == alpha) & (summary.fit == fit)]
            places = [
                list(SETTINGS).index(setting) + 0.24 * (offset - 1) for setting in rows.setting
            ]
            bars = 2 * rows[f"{column}_mcse"]
            axes.errorbar(
                rows[column],
                places,
                xerr=bars,
                fmt=marker,
                color=colour,
                markersize=3.5,
                linewidth=0.8,
                label=label,
            )
        style.label_rows(axes, list(SETTINGS.values()))
        axes.set_xlabel(title)
    panels[0].axvline(0, color=style.GREEN, linestyle=":")
    panels[2].axvline(0.95, color=style.GREEN, linestyle=":")
    panels[1].set_title(rf"True $\alpha = {alpha:g}$")
    title = "Bars are two Monte Carlo standard errors; dotted lines are the ideal"
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, title=title
    )
    return figure

"""One look for every figure, in the colour-blind-safe palette of Okabe and Ito."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from melding.toolkit import Array

BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, BLACK = "#777777", "#111111"
WIDTH = 8.0  # Inches: the width of the book's text.
# Lower quantile and line width of the 99%, 95%, 80% and 50% intervals.
INTERVALS = ((0.005, 1.0), (0.025, 2.5), (0.1, 5.0), (0.25, 8.0))
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PINK, SKY]),
    "legend.frameon": False,
    "lines.solid_capstyle": "butt",
    "text.parse_math": True,
}
_STAMP: dict[str, Any] = {"color": RED, "weight": "bold", "size": 9}
Arguments = ParamSpec("Arguments")


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in the shared style, and leave the caller's settings alone."""

    @wraps(draw)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
            return draw(*args, **kwargs)

    return wrapper


def canvas(height: float, alt: str, simulated: bool = False) -> Figure:
    """An empty figure. Its label is its alt text, and simulated data are announced on it."""
    figure = Figure((WIDTH, height), layout="constrained")
    figure.set_label(alt)
    return mark_simulated(figure) if simulated else figure


def mark_simulated(figure: Figure) -> Figure:
    figure.set_label(f"Simulated data. {figure.get_label()}")
    figure.suptitle("SIMULATED DATA", x=0.005, ha="left", **_STAMP)
    return figure


def mark_panels_simulated(figure: Figure, panels: Iterable[Axes]) -> None:
    """For a figure whose other panels show real data."""
    figure.set_label(f"Simulated data, beside real results. {figure.get_label()}")
    for axes in panels:
        axes.text(1, 1, "SIMULATED DATA", transform=axes.transAxes, ha="right", va="top", **_STAMP)


def plain(text: object) -> str:
    """A user's text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def interval(
    axes: Axes, y: float, quantiles: Mapping[float, float], colour: str, scale: float = 1.0
) -> None:
    """Nested central intervals, thicker towards the middle, and the median if it is known."""
    for lower, width in INTERVALS:
        ends = quantiles[lower], quantiles[round(1 - lower, 3)]
        axes.plot(ends, [y, y], color=colour, linewidth=width * scale, solid_capstyle="butt")
    if 0.5 in quantiles:
        axes.plot(quantiles[0.5], y, "|", color="white", markersize=8 * scale, markeredgewidth=1.2)


def quantiles_of(row: Mapping[str, float]) -> dict[float, float]:
    """The quantiles in a row of a summary."""
    return {float(key[1:]): value for key, value in row.items() if key.startswith("q")}


def quantiles_in(draws: Array) -> dict[float, float]:
    """The quantiles that `interval` draws."""
    levels = [0.5, *(q for lower, _ in INTERVALS for q in (lower, round(1 - lower, 3)))]
    return dict(zip(levels, np.quantile(draws, levels), strict=True))


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x", color="#e8e8e8")

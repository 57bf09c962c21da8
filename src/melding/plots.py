"""Two checks to look at before trusting a meld. Each returns a matplotlib figure."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from melding.core.pools import Pool
from melding.errors import listed
from melding.model.chain import BoundChain
from melding.model.tree import Chain, Piece, Tree
from melding.sampling.comparisons import alone, sensitivity
from melding.sampling.fit import Fit, elements

__all__ = ["links", "pool_sensitivity"]

_LEFT, _RIGHT, _MELD = "#0072B2", "#E69F00", "#111111"
_COLUMNS, _MOST_PANELS = 4, 24


def _some(items: list[Any]) -> list[Any]:
    return items[:: math.ceil(len(items) / _MOST_PANELS)]


def _panels(count: int, height: float, alt: str) -> tuple[Figure, list[Any]]:
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = Figure((8, 0.7 + height * rows), layout="constrained")
    figure.set_label(alt)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def links(chain: Tree, fit: Fit, *, seed: int, **options: Any) -> Figure:
    """Each link under each submodel that shares it, alone, and under the meld `fit`.

    Histograms that barely overlap call for `melding.conflict`. The submodels are sampled here,
    with `options` passed to `sample`. One that has no posterior alone, as when a link is an input
    to it, is left out, and the figure says so. Of many elements, at most 24 are drawn.
    """
    bound, sides = BoundChain(chain), []
    for position, part in enumerate(bound.parts):
        names = bound.names(bound.links_of(position))
        piece, given = Piece(chain, [position]), options | {"seed": seed}
        sides.append({} if part.inputs else alone(piece, part.name, names, None, given).draws)
    found = [
        (members, name, label, draws.ravel())
        for link, members in zip(chain.links, chain.members, strict=True)
        for name in link
        for label, draws in elements(name, fit.chains(name))
    ]
    alt = "Histograms of each link under its neighbouring subposteriors and under the meld."
    figure, panels = _panels(len(_some(found)), 2.0, alt)
    for axes, (members, name, label, melded) in zip(panels, _some(found), strict=True):
        looks = [(_LEFT, "Left neighbour alone"), (_RIGHT, "Right neighbour alone")]
        if not isinstance(chain, Chain):
            looks = [(_LEFT, "Each submodel alone")] * len(members)
        for position, (colour, title) in zip(members, looks, strict=True):
            if sides[position]:
                draws = dict(elements(name, sides[position][name][None]))[label].ravel()
                shade = 0.55 / math.sqrt(len(members) - 1)
                axes.hist(draws, 40, density=True, color=colour, alpha=shade, label=title)
        axes.hist(melded, 40, density=True, color=_MELD, histtype="step", label="Meld")
        axes.set_xlabel(label, parse_math=False)
        axes.set_yticks([])
    legends = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    entries = {title: handle for legend in legends for handle, title in legend}
    entries["Meld"] = entries.pop("Meld")
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    absent = [part.name for part, side in zip(bound.parts, sides, strict=True) if not side]
    if absent:
        figure.suptitle(f"No posterior alone: {listed(absent)}", size="medium", parse_math=False)
    return figure


def pool_sensitivity(
    chain: Tree | pd.DataFrame, pools: Mapping[str, Pool] | None = None, **options: Any
) -> Figure:
    """The median, 50% and 95% intervals of each parameter under each of several pools.

    Give the table that `melding.sensitivity` returned, or else its arguments. Then the parameters
    are the links, unless you give `keep`. Of many, at most 24 are drawn.
    """
    table = chain
    if not isinstance(table, pd.DataFrame):
        names = [name for link in getattr(chain, "links", ()) for name in link]
        table = sensitivity(chain, pools or {}, **{"keep": names} | options)
    rows, labels = (list(table.index.unique(level)) for level in ("pool", "parameter"))
    alt = "Posterior intervals of each parameter under each choice of pool."
    figure, panels = _panels(len(_some(labels)), 0.6 + 0.3 * len(rows), alt)
    for column, (axes, label) in enumerate(zip(panels, _some(labels), strict=True)):
        for pool, found in table.xs(label, level="parameter").iterrows():
            at = [rows.index(pool)] * 2
            axes.plot(found[["q0.025", "q0.975"]], at, color=_LEFT, linewidth=1.5)
            axes.plot(
                found[["q0.25", "q0.75"]], at, color=_LEFT, linewidth=6, solid_capstyle="butt"
            )
            axes.plot(found["q0.5"], at[0], "|", color="white")
        names = rows if column % _COLUMNS == 0 else [""] * len(rows)
        axes.set_yticks(range(len(rows)), names, parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.set_xlabel(label, parse_math=False)
    figure.supxlabel("Median, with central 50% and 95% intervals", size="medium")
    return figure

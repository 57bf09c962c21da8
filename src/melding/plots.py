"""Two checks to look at before trusting a meld. Each returns a matplotlib figure."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from melding.core.pools import Pool
from melding.model.chain import Chain
from melding.sampling.fit import Fit, elements
from melding.sampling.sample import sample

__all__ = ["links", "pool_sensitivity"]

_LEFT, _RIGHT, _MELD = "#0072B2", "#E69F00", "#111111"
_COLUMNS, _MOST_PANELS = 4, 24


def _link_elements(chain: Chain, fit: Fit) -> list[tuple[int, str, str, Any]]:
    """For each element of each link: the link's number, its variable, its label and its draws."""
    found = [
        (j, name, label, draws.ravel())
        for j, link in enumerate(chain.links)
        for name in link
        for label, draws in elements(name, fit.chains(name))
    ]
    return found[:: math.ceil(len(found) / _MOST_PANELS)]


def _panels(count: int, height: float, alt: str) -> tuple[Figure, list[Any]]:
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = Figure((8, 0.7 + height * rows), layout="constrained")
    figure.set_label(alt)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def links(chain: Chain, fit: Fit, *, seed: int, **options: Any) -> Figure:
    """Each link under the subposteriors on either side of it, and under the meld `fit`.

    Subposteriors that barely overlap call for `method="tempered"`, and for a second look at the
    models. They are sampled here, with `options` passed to `sample`. Of many elements, at most
    24 evenly spaced ones are drawn.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        alone = [sample(model, seed=seed, **options) for model in chain.submodels]
    for warning in caught:
        # Data that a neighbour reads look unused here, and sampling the chain has checked them.
        concern = getattr(warning.message, "concern", None)
        if not concern or concern.kind != "unused-data":
            warnings.warn(warning.message, stacklevel=2)
    found = _link_elements(chain, fit)
    alt = "Histograms of each link under its two neighbouring subposteriors and under the meld."
    figure, panels = _panels(len(found), 2.0, alt)
    for axes, (j, name, label, melded) in zip(panels, found, strict=True):
        left, right = (dict(elements(name, alone[j + k].chains(name)))[label] for k in (0, 1))
        for draws, colour, title in (
            (left, _LEFT, "Left neighbour alone"),
            (right, _RIGHT, "Right neighbour alone"),
        ):
            axes.hist(draws.ravel(), 40, density=True, color=colour, alpha=0.55, label=title)
        axes.hist(melded, 40, density=True, color=_MELD, histtype="step", label="Meld")
        axes.set_xlabel(label, parse_math=False)
        axes.set_yticks([])
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def pool_sensitivity(
    chain: Chain, pools: Mapping[str, Pool], *, seed: int, **options: Any
) -> Figure:
    """The median, 50% and 95% intervals of each link under each of several named pools.

    The chain is sampled once for each pool, with `options` passed to `sample`.
    """
    names = [name for link in chain.links for name in link]
    fits = [sample(chain, pool, seed=seed, keep=names, **options) for pool in pools.values()]
    found = [_link_elements(chain, fit) for fit in fits]
    alt = "Posterior intervals of each link under each choice of pool."
    figure, panels = _panels(len(found[0]), 0.6 + 0.3 * len(pools), alt)
    for column, axes in enumerate(panels):
        for row, by_element in enumerate(found):
            _, _, label, draws = by_element[column]
            quantiles = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975])
            axes.plot(quantiles[[0, 4]], [row, row], color=_LEFT, linewidth=1.5)
            axes.plot(
                quantiles[[1, 3]], [row, row], color=_LEFT, linewidth=6, solid_capstyle="butt"
            )
            axes.plot(quantiles[2], row, "|", color="white")
        labels = list(pools) if column % _COLUMNS == 0 else [""] * len(pools)
        axes.set_yticks(range(len(pools)), labels, parse_math=False)
        axes.set_ylim(len(pools) - 0.5, -0.5)
        axes.set_xlabel(label, parse_math=False)
    figure.supxlabel("Median, with central 50% and 95% intervals", size="medium")
    return figure

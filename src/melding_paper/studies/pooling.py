"""The paper's pooling example: three normal marginals under logarithmic and linear pools.

Two links join three submodels (Section 2.2 and Figure 3). The ends' priors lie on opposite sides
of zero. The middle's is centred there, and correlates the links. There are no data: the study
evaluates each pooled prior on a grid, to show how its shape follows the weights.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

import melding
from melding.toolkit import Array
from melding_paper.common import style
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings

WEIGHTS = (0.0, 0.125, 0.25, 0.375, 0.5)
END_MEAN, CORRELATION = 2.5, 0.8
MIDDLE_COVARIANCE = [[1, CORRELATION], [CORRELATION, 1]]
GRID = np.linspace(-12, 12, 481)
PHI_12, PHI_23 = np.meshgrid(GRID, GRID, indexing="ij")


def chain() -> melding.Chain:
    """Only the priors matter here, so the submodels have no densities."""
    marginals = [
        melding.Normal({"phi_12": -END_MEAN}, 1),
        melding.Normal({"phi_12": 0, "phi_23": 0}, MIDDLE_COVARIANCE),
        melding.Normal({"phi_23": END_MEAN}, 1),
    ]
    return melding.Chain(
        *(
            melding.Submodel(f"p{m}", dict.fromkeys(p.mean, melding.Real()), prior_marginal=p)
            for m, p in enumerate(marginals, 1)
        )
    )


def pooled_prior(pool: str, weight: float) -> melding.PooledPrior:
    """Each end has `weight`, and the middle submodel the rest of one."""
    middle = 1 - 2 * weight
    if pool == "log":
        return melding.PooledPrior(chain(), melding.LogPool(weight, middle, weight))
    return melding.PooledPrior(chain(), melding.LinearPool((weight, middle), (middle, weight)))


def _masses(prior: melding.PooledPrior) -> Array:
    density = np.exp(prior.log_density(phi_12=PHI_12, phi_23=PHI_23))
    return density / density.sum()


def _moments(mean: Array, covariance: Array) -> dict[str, float]:
    variances = np.diag(covariance)
    values = [*mean, *variances, covariance[0, 1] / np.sqrt(variances.prod())]
    values = [round(value, 12) + 0.0 for value in values]  # No negative zeros.
    return dict(zip(["mean_12", "mean_23", "var_12", "var_23", "correlation"], values, strict=True))


def pools() -> pd.DataFrame:
    """The moments of each pooled prior, by quadrature of its density."""
    points, rows = np.array([PHI_12.ravel(), PHI_23.ravel()]), []
    for pool in ("log", "linear"):
        for weight in WEIGHTS:
            masses = _masses(pooled_prior(pool, weight)).ravel()
            moments = _moments(points @ masses, np.cov(points, aweights=masses, ddof=0))
            rows.append({"pool": pool, "weight": weight, **moments})
    return pd.DataFrame(rows)


def closed_form_error() -> float:
    """The largest gap between a log pool's moments in closed form and by quadrature."""
    normals = [pooled_prior("log", weight).as_normal() for weight in WEIGHTS]
    closed = pd.DataFrame([_moments(np.array([*n.mean.values()]), n.covariance) for n in normals])
    return float((pools().query("pool == 'log'")[closed.columns] - closed).abs().max(axis=None))


@style.styled
def contours() -> Figure:
    alt = (
        "Ten contour plots of the pooled prior. As the end submodels gain weight, the log pool "
        "slides from the middle prior to the ends' and loses its correlation. The linear pool "
        "has no correlation at any weight, and spreads into a plateau."
    )
    priors = {
        rf"{pool}, $\lambda_1 = {weight:g}$": pooled_prior(pool, weight)
        for pool in ("log", "linear")
        for weight in WEIGHTS
    }
    return panels(priors, alt, rows=2)


@style.styled
def panels(priors: Mapping[str, melding.PooledPrior], alt: str, rows: int = 1) -> Figure:
    """Each pooled prior of `chain`, over the submodels' own."""
    figure = style.canvas(1.3 + 1.5 * rows, alt)
    grid = figure.subplots(rows, len(priors) // rows, sharex=True, sharey=True, squeeze=False)
    middle = stats.multivariate_normal(cov=MIDDLE_COVARIANCE).pdf(np.dstack([PHI_12, PHI_23]))
    shares, edge, height = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), 7.0, 4
    for axes, (title, prior) in zip(grid.flat, priors.items(), strict=True):
        masses = _masses(prior)
        for surface, colour, width in ((middle, style.BLUE, 0.6), (masses, style.RED, 1.0)):
            levels = shares * surface.max()
            axes.contour(PHI_12, PHI_23, surface, levels, colors=colour, linewidths=width)
        ends = stats.norm.pdf(GRID, -END_MEAN), stats.norm.pdf(GRID, END_MEAN)
        pooled = (masses.sum(axis=axis) / (GRID[1] - GRID[0]) for axis in (1, 0))
        for (first, second), colour in ((ends, style.BLUE), (pooled, style.RED)):
            axes.plot(GRID, height * first - edge, color=colour, linewidth=0.9)
            axes.plot(edge - height * second, GRID, color=colour, linewidth=0.9)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect=1, title=title)
        axes.set(xticks=[-4, 0, 4], yticks=[-4, 0, 4])
    for axes in grid[:, 0]:
        axes.set_ylabel(r"$\phi_{2\cap3}$")
    for axes in grid[-1]:
        axes.set_xlabel(r"$\phi_{1\cap2}$")
    labels = [
        "Submodel priors: $p_2$ as contours, $p_1$ and $p_3$ on the edges",
        "Pooled prior and its marginals",
    ]
    handles = [Line2D([], [], color=colour) for colour in (style.BLUE, style.RED)]
    figure.legend(handles, labels, loc="outside lower center", ncols=2)
    return figure


def run(settings: Settings) -> Run:
    note = "This study uses no data: its densities are given by formula."
    return Run("pooling", None, settings.seed, False, tables={"pools": pools()}, notes=[note])

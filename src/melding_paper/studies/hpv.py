"""Human papillomavirus (HPV) and cervical cancer in 13 populations: the classic case for a cut.

The table is from Maucort-Boulch, Franceschi & Plummer (Cancer Epidemiology, Biomarkers &
Prevention 17, 2008), and the model from Plummer (Statistics and Computing 25, 2015).
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numba import njit
from scipy import special, stats

import melding
from melding.toolkit import Array
from melding_paper.common import style

INFECTED = np.array([7, 6, 10, 10, 1, 1, 10, 4, 35, 0, 10, 8, 4.0])
TESTED = np.array([111, 71, 162, 188, 145, 215, 166, 37, 173, 143, 229, 696, 93.0])
CANCERS = np.array([16, 215, 362, 97, 76, 62, 710, 56, 133, 28, 62, 413, 194.0])
# fmt: off
EXPOSURE = np.array([  # Thousands of woman-years.
    26.983, 250.930, 829.348, 157.775, 150.467, 352.445, 553.066,
    26.751, 75.815, 150.302, 354.993, 3683.043, 507.218,
])
# fmt: on
PREVALENCE = stats.beta(1 + INFECTED, 1 + TESTED - INFECTED)  # From the survey alone.
SLOPES = np.linspace(4, 42, 381)


@njit(cache=True)
def survey_density(phi: Array) -> float:
    return np.sum(INFECTED * np.log(phi) + (TESTED - INFECTED) * np.log1p(-phi))


@njit(cache=True)
def registry_density(phi: Array, level: float, slope: float) -> float:
    log_rates = level + slope * phi
    prior = -(level**2 + slope**2) / 2000
    return prior + np.sum(CANCERS * log_rates - EXPOSURE * np.exp(log_rates))


def submodels() -> tuple[melding.Submodel, melding.Submodel]:
    link, uniform = {"phi": melding.Real(13, lower=0, upper=1)}, {"phi": stats.uniform()}
    line = {"level": melding.Real(), "slope": melding.Real()}
    return (
        melding.Submodel("survey", link, survey_density, prior_marginal=uniform),
        melding.Submodel("registry", link | line, registry_density, prior_marginal=uniform),
    )


def slope_given(phi: Array) -> Array:
    """Its probabilities on SLOPES, averaged over the rows of `phi`.

    The level's prior is flat to within 0.1% here, so it integrates out as a Gamma function.
    """
    log_rates = SLOPES[:, None, None] * phi
    logs = log_rates @ CANCERS - CANCERS.sum() * np.log(np.exp(log_rates) @ EXPOSURE)
    return special.softmax(logs - SLOPES[:, None] ** 2 / 2000, axis=0).mean(axis=1)


def slope_in_meld() -> Array:
    """Given the line, the populations are independent, so each prevalence is summed out alone."""
    phi = np.arange(0.0002, 0.3, 0.0004)[:, None]
    levels, logs = np.linspace(-3.6, -1.4, 56)[:, None, None], []
    survey = PREVALENCE.logpdf(phi)
    for slope in SLOPES[::5]:
        log_rates = levels + slope * phi
        each = special.logsumexp(survey + CANCERS * log_rates - EXPOSURE * np.exp(log_rates), 1)
        logs.append(special.logsumexp(each.sum(axis=1) - (levels.ravel() ** 2 + slope**2) / 2000))
    return special.softmax(np.interp(SLOPES, SLOPES[::5], logs))


def exact_slopes() -> dict[str, Array]:
    """By quadrature. For the cut, the prevalences are at quasi-random points."""
    points = stats.qmc.Sobol(13, seed=1).random(2048)
    return {
        "Plugging in": slope_given(PREVALENCE.mean()[None]),
        "The cut": slope_given(PREVALENCE.ppf(points)),
        "The meld": slope_in_meld(),
    }


@style.styled
def figure(draws: Mapping[str, Array], exact: Mapping[str, Array]) -> Figure:
    alt = (
        "The slope is near 15 and narrow if plugged in, as near but wide if cut, and 24 if melded."
    )
    drawn = style.canvas(3.0, alt)
    axes = drawn.subplots()
    for name, colour in zip(draws, (style.GREY, style.ORANGE, style.BLUE), strict=True):
        axes.hist(draws[name], [*SLOPES[::3]], density=True, color=colour, alpha=0.6, label=name)
        axes.plot(SLOPES, exact[name] / (SLOPES[1] - SLOPES[0]), color="black", linewidth=0.8)
    axes.lines[-1].set_label("Quadrature")
    axes.set(xlabel="Slope of the log rate of cancer on HPV prevalence", ylabel="Density")
    axes.set_xlim(5, 36)
    axes.legend(frameon=False)
    return drawn

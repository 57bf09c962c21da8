"""The tutorial's three submodels, with its simulated data, in PyMC, NumPyro and plain Python."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import melding
from melding.engines import NumPyro, PyMC

NAMES = ("prevalence", "severity", "reporting")


def in_pymc() -> melding.Chain:
    import pymc as pm

    with pm.Model() as survey:
        pm.Binomial("positive", 150, pm.Beta("prevalence", 2, 20), observed=14)

    with pm.Model() as hospital:
        prevalence = pm.Beta("prevalence", 4, 16)
        severity = pm.Beta("severity", 2, 10)
        reporting = pm.Beta("reporting", 40, 10)
        pm.Poisson("admitted", 2000 * prevalence * severity * reporting, observed=21)

    with pm.Model() as follow_up:
        pm.Binomial("severe", 60, pm.Beta("severity", 1, 4), observed=6)

    return melding.Chain(
        PyMC("survey", survey, links={"prevalence": "prevalence"}),
        PyMC("hospital", hospital, links={name: name for name in NAMES}),
        PyMC("follow_up", follow_up, links={"severity": "severity"}),
    )


def in_numpyro() -> melding.Chain:
    from numpyro import sample
    from numpyro.distributions import Beta, Binomial, Poisson

    def proportion(a: float, b: float, hits: int, trials: int) -> None:
        sample("hits", Binomial(trials, sample("p", Beta(a, b))), obs=hits)

    def hospital(admitted: int) -> None:
        prevalence = sample("prevalence", Beta(4, 16))
        severity = sample("severity", Beta(2, 10))
        reporting = sample("reporting", Beta(40, 10))
        sample("admitted", Poisson(2000 * prevalence * severity * reporting), obs=admitted)

    survey = {"a": 2, "b": 20, "hits": 14, "trials": 150}
    follow_up = {"a": 1, "b": 4, "hits": 6, "trials": 60}
    return melding.Chain(
        NumPyro("survey", proportion, survey, links={"p": "prevalence"}),
        NumPyro("hospital", hospital, {"admitted": 21}, links={name: name for name in NAMES}),
        NumPyro("follow_up", proportion, follow_up, links={"p": "severity"}),
    )


def _beta(p: float, a: float, b: float) -> float:
    return (a - 1) * np.log(p) + (b - 1) * np.log1p(-p)


def _hospital(prevalence: float, severity: float, reporting: float) -> float:
    expected = 2000 * prevalence * severity * reporting
    prior = _beta(prevalence, 4, 16) + _beta(severity, 2, 10) + _beta(reporting, 40, 10)
    return prior + 21 * np.log(expected) - expected


def in_python() -> melding.Chain:
    share = melding.Real(lower=0, upper=1)

    def end(name: str, link: str, a: int, b: int, hits: int, trials: int) -> melding.Submodel:
        density = partial(_beta, a=a + hits, b=b + trials - hits)
        prior = {link: stats.beta(a, b)}
        return melding.Submodel(
            name, {"p": share}, density, prior_marginal=prior, rename={"p": link}
        )

    priors: Any = {"prevalence": stats.beta(4, 16), "severity": stats.beta(2, 10)}
    return melding.Chain(
        end("survey", "prevalence", 2, 20, 14, 150),
        melding.Submodel("hospital", dict.fromkeys(NAMES, share), _hospital, prior_marginal=priors),
        end("follow_up", "severity", 1, 4, 6, 60),
    )

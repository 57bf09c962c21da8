"""Every prior of both studies is an argument that the models, and so the caches, follow."""

from dataclasses import fields, replace

import numpy as np
import pytest

from melding import MeldingError
from melding_paper.common.settings import Settings
from melding_paper.studies import icu, owls
from melding_paper.studies.icu import fluids, simulate, spline, survival
from melding_paper.studies.icu.extract import simulated_cohort
from melding_paper.studies.icu.melds import Melds

SHORT = Settings(quick=True, workers=1, draws=400, warmup=200)


def icu_model(priors):
    """Draws of both ends, and the middle's log density at one point."""
    stays, variant = simulate.simulate(2).stays(), replace(icu.VARIANTS["corrected"], priors=priors)
    ends = [
        model.sampler(np.random.default_rng(1), 20, 20, unit=0, **model.data)
        for model in (spline.submodel(stays, priors), fluids.submodel(stays, priors))
    ]
    events = {"time": np.array([[1.0, 2.0]]), "event": np.array([[1, 0]])}
    courses = dict.fromkeys(fluids.LINKS, np.array([[2.0, 2.5]]))
    melds = Melds(stays, np.array([[1, 0.7], [1, -0.7]]), variant, events, courses, 1)
    data = melds.baseline.submodel(stays, melds.design, melds.priors, variant).data
    point = *(v[0] for v in (events | courses).values()), np.array([-1, 0.3]), 0.9, -0.2
    middle = survival.log_density(*point, melds.design, data["link_priors"], data["priors"])
    piecewise = replace(melds, variant=replace(variant, hazard="piecewise"))
    hazard = piecewise.baseline.draw_prior(np.random.default_rng(1), 1, 2, melds.priors)["step_sd"]
    return ends[0]["omega"].sum(), ends[1]["slope_before"].sum(), middle, hazard


@pytest.mark.parametrize("name", [field.name for field in fields(icu.Priors)])
@pytest.mark.slow
def test_each_icu_prior_reaches_a_submodel(name):
    usual = icu.Priors()
    other = replace(usual, **{name: getattr(usual, name) / 2 or True})
    assert icu_model(other) != icu_model(usual) == icu_model(icu.Priors())


@pytest.mark.slow
def test_a_cached_icu_result_follows_its_priors():
    cohort = simulated_cohort(icu.VARIANTS["corrected"], stays=3)
    usual, tight = (
        icu.run(SHORT, only=["poe"], cohort=cohort, priors=priors)["poe"].draws("alpha").std()
        for priors in (icu.Priors(), icu.Priors(alpha_scale=0.01))
    )
    assert tight < 0.012 and usual > 0.05


@pytest.mark.slow
def test_a_cached_owl_result_follows_each_of_its_priors(no_data):
    def draws(**changes):
        settings, priors = Settings(quick=True, workers=1), owls.Priors(**changes)
        return owls.run(settings, only=["meld_log"], priors=priors)["meld_log"].draws

    assert draws()("alpha_6").std() > 0.05
    tight = draws(survival_sd=0.01, recapture_sd=0.02, immigration_sd=0.03)
    spreads = [tight(name).std() for name in ("alpha_1", "alpha_4", "alpha_6")]
    assert spreads == pytest.approx([0.01, 0.02, 0.03], rel=0.25)
    bounded = draws(limit=0.5, most_chicks=1.0)
    assert np.abs(bounded("alpha_0")).max() <= 0.5 and bounded("rho").max() <= 1


def test_an_impossible_prior_is_named():
    with pytest.raises(MeldingError, match="alpha_scale"):
        icu.Priors(alpha_scale=0)
    with pytest.raises(MeldingError, match="limit"):
        owls.Priors(limit=np.nan)

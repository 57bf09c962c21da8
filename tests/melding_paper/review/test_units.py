"""A change of the unit of time leaves each submodel the same, and the product of experts not."""

from dataclasses import replace

import numpy as np
import pytest
from exact import agrees, sample

import melding
from melding_paper.review.audit import units
from melding_paper.studies import icu
from melding_paper.studies.icu import crossing_prior, fluids, simulate, survival
from melding_paper.studies.icu.melds import Melds


def uniform_prior(time, event, length):
    return np.log(0.5) - event * np.log(length)


def constant_hazard(time, event, rate):
    return event * np.log(rate) - rate * time


def melded_events(weights, day):
    rng, length, count = np.random.default_rng(1), 10.0 * day, 40_000
    event = rng.integers(2, size=count)
    drawn = {"time": np.where(event, rng.uniform(0, length, count), length), "event": event}
    first = melding.Draws("first", drawn, prior_marginal=uniform_prior, data={"length": length})
    second = melding.Submodel(
        "second",
        {"time": melding.Real(lower=0), "event": melding.Integer(lower=0, upper=1)},
        constant_hazard,
        prior_marginal=constant_hazard,
        data={"rate": 0.1 / day},
    )
    fit = sample(melding.Chain(first, second), melding.LogPool(*weights), draws=3000)
    return {"event": fit.chains("event")}


@pytest.mark.parametrize("weights", [(1, 1), (0.8, 0.8), (0.5, 0.5), (0, 1)])
def test_the_tiny_example_is_what_the_library_gives(weights):
    in_days, in_hours = (units.exact_probability(weights, day) for day in (1, 24))
    odds_ratio = in_days / (1 - in_days) * (1 - in_hours) / in_hours
    assert odds_ratio == pytest.approx(24 ** (sum(weights) - 1))
    found = melded_events(weights, 24)
    assert agrees(found, {"event": in_hours})
    assert agrees(found, {"event": in_days}) == (sum(weights) == 1)


@pytest.mark.parametrize("name", ["corrected", "neutral"])
def test_the_priors_in_hours_are_the_same_beliefs(name):
    simulation, variant = simulate.simulate(6, seed=1), icu.VARIANTS[name]
    design, links = survival.design_matrix(simulation.covariates()), simulation.true_links()
    found = {}
    for day in (1.0, 24.0):
        stays = [units.stay_in(stay, day) for stay in simulation.stays()]
        events = links["events"] | {"time": day * links["events"]["time"]}
        scales = dict(zip(fluids.LINKS, (1 / day, 1 / day, day), strict=True))
        courses = {key: scales[key] * values for key, values in links["courses"].items()}
        priors = units.priors_in(variant.priors, day)
        melds = Melds(stays, design, replace(variant, priors=priors), events, courses, 1)
        own = melds.baseline.draw_prior(np.random.default_rng(1), 5, len(design.T), melds.priors)
        data = melds.baseline.submodel(stays, design, melds.priors, melds.variant).data
        known = [values[0] for values in (events | courses).values()]
        rest = design, data["link_priors"], data["priors"]
        drawn = zip(*(own[key] for key in survival.OWN), strict=True)
        table = np.array([crossing_prior.row(stay, priors) for stay in stays])
        found[day] = {
            "alpha": own["alpha"] / day,
            "survival": survival.Hazards(melds.baseline, own, design, courses).survival(2 * day),
            "density": np.diff([survival.log_density(*known, *one, *rest) for one in drawn]),
            "crossings": table[:, crossing_prior.LOG_DENSITIES :] + np.log(day),
        }
    for key, in_days in found[1.0].items():
        np.testing.assert_allclose(found[24.0][key], in_days, rtol=1e-7, atol=1e-12, err_msg=key)

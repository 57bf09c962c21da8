"""The piecewise-constant hazard, against quadrature and importance sampling."""

from dataclasses import replace

import numpy as np
import pytest
from exact import agrees, sample
from scipy import integrate, optimize, special, stats

from melding import MeldingError
from melding_paper.studies import icu
from melding_paper.studies.icu import fluids, piecewise, simulate, survival
from melding_paper.studies.icu.melds import Melds

VARIANT = replace(icu.VARIANTS["neutral"], hazard="piecewise")
BASELINE = piecewise.Piecewise((1.0, 2.5), step_scale=1.0)


@pytest.mark.parametrize("time", [0.4, 1.0, 1.7, 2.2, 9.0])
def test_the_closed_form_against_quadrature_and_its_inverse(time):
    levels = np.array([0.0, 0.6, -0.3]) - 0.1  # Steps of 2 and -3, with an sd of 0.3, centred.

    def rate(t):
        return np.exp(levels[int(t > 1) + int(t > 2.5)] - 0.5 - 0.3 * (4.0 if t < 2 else 1.5))

    total = integrate.quad(rate, 0, time, points=[t for t in (1, 2, 2.5) if t < time] or None)[0]
    own = {"theta": [[-0.5]], "alpha": [-0.3], "steps": [[2.0, -3.0]], "step_sd": [0.3]}
    own = {name: np.array(values) for name, values in own.items()}
    courses = dict(zip(fluids.LINKS, np.array([4.0, 1.5, 2.0])[:, None, None], strict=True))
    hazards = survival.Hazards(BASELINE, own, np.ones((1, 1)), courses)
    assert hazards.survival(time).item() == pytest.approx(np.exp(-total))
    assert hazards.time_at(np.array([[total]])).item() == pytest.approx(time)
    for event in (0, 1):
        found = piecewise.log_likelihood(time, event, -1.7, -0.95, 2.0, levels, BASELINE.edges)
        assert found == pytest.approx(event * np.log(rate(time)) - total)


@pytest.fixture(scope="module")
def melds():
    """Three stays with no covariate, and diffuse draws of their links."""
    rng, stays, shape = np.random.default_rng(1), simulate.simulate(3, seed=2).stays(), (40_000, 3)
    ends, event = np.array([stay.censor_time for stay in stays]), rng.random(shape) < 0.8
    time = np.where(event, ends * rng.uniform(0.03, 0.3, shape), ends)
    courses = [*rng.gamma(6, 0.5, (2, *shape)), ends * rng.uniform(0.2, 0.7, shape)]
    events = {"time": time, "event": event.astype(np.int8)}
    found = Melds(
        stays, np.ones((3, 1)), VARIANT, events, dict(zip(fluids.LINKS, courses, strict=True)), 1
    )
    found.baseline = BASELINE
    return found


def test_the_gradient(melds):
    data = BASELINE.submodel(melds.stays, melds.design, melds.priors, VARIANT).data
    rest = data["edges"], data["priors"], data["step_scale"]
    for row in range(10):
        links = [draws[row] for draws in (melds.events | melds.courses).values()]

        def value(x, links=links):
            own = x[:1], x[1:3], *x[3:]
            return piecewise.log_density(*links, *own, melds.design, data["link_priors"], *rest)

        x = np.array([-1, 0.8, -1.3, 0.6, -0.2])
        found = piecewise.gradient(*links, x[:1], x[1:3], *x[3:], melds.design, *rest)
        np.testing.assert_allclose(found, optimize.approx_fprime(x, value, 1e-7), atol=1e-4)


def joint_answers(melds, step_scale):
    rng, count = np.random.default_rng(2), 400_000
    alpha, steps = rng.normal(0, 0.5, count), rng.normal(size=(2, count))
    theta = rng.normal(melds.priors.centre - alpha * melds.priors.intake)
    step_sd = step_scale * np.abs(rng.normal(size=count))
    walk = step_sd * np.array([0 * alpha, steps[0], steps[0] + steps[1]])
    levels, logs = walk - walk.mean(axis=0), np.zeros(count)
    for i, stay in enumerate(melds.stays):
        rows = rng.integers(40_000, size=count)
        t, d, b, a, k = (draws[rows, i] for draws in (melds.events | melds.courses).values())
        for level, start, end in zip(levels, (0, 1, 2.5), (1, 2.5, np.inf), strict=True):
            early = np.clip(np.minimum(t, k), start, end) - start
            late = np.clip(t, start, end) - start - early
            logs -= np.exp(theta + level) * (np.exp(alpha * b) * early + np.exp(alpha * a) * late)
            logs += d * (start < t) * (t <= end) * (theta + level + alpha * np.where(t < k, b, a))
        logs += stats.gamma.logpdf([b, a], 1.53, scale=1 / 0.24).sum(axis=0)
        logs += stats.beta.logpdf(k, 5, 5, stay.fluid_times[0], np.ptp(stay.fluid_times))
    values = {"alpha": alpha, "theta": theta, "steps": steps.T, "step_sd": step_sd, "event": d}
    return {name: special.softmax(logs) @ draws for name, draws in values.items()}


@pytest.mark.slow
def test_the_meld_matches_the_joint_posterior(melds):
    fit = sample(*melds.chain("poe"), draws=4000)
    found = {name: fit.chains(name) for name in ("alpha", "steps", "step_sd")}
    found |= {name: fit.chains(name)[..., -1] for name in ("theta", "event")}
    assert agrees(found, joint_answers(melds, 1.0))
    assert not agrees(found, joint_answers(melds, 0.8))


def test_the_cuts_share_out_the_events_and_ignore_censoring():
    events = {"time": np.arange(1.0, 19)[None], "event": (np.arange(18) < 9)[None]}
    assert piecewise.Piecewise.cut_for(events, 0.5).cuts == (2, 3, 4, 5, 6, 7, 8)
    with pytest.raises(MeldingError, match="needs events"):
        piecewise.Piecewise.cut_for(events | {"event": np.zeros((1, 18))}, 0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hazard": "spline"}, "expected weibull or piecewise"),
        ({"hazard": "piecewise", "variant": "published"}, "copies code for the Weibull"),
        ({"hazard": "piecewise", "engine": "stan"}, "no Stan program"),
    ],
)
def test_what_it_cannot_do_is_refused(options, words):
    with pytest.raises(MeldingError, match=words):
        icu.Analysis(**options)

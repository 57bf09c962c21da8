"""The P/F submodel's prior for an event time, against plain counts of simulated crossings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from melding.mixed import BetaWithAtom
from melding_paper.studies.icu import Priors, crossing_prior, prior_curves, simulate, spline

STAY = simulate.simulate(3, seed=1).stays()[0]
DRAWS, BINS = 300_000, 16


def worst_error(log_density, drawn, first, last):
    """The largest gap from a count, in the bins and at censoring, less its Monte Carlo error."""
    edges = np.linspace(first, last, BINS + 1)
    counts = np.histogram(drawn["time"][drawn["event"] == 1], edges)[0]
    counts = np.append(counts, DRAWS - counts.sum())
    grid = first + (last - first) * (np.arange(BINS * 64) + 0.5) / (BINS * 64)
    densities = np.exp([log_density(time, 1) for time in grid]).reshape(BINS, -1)
    masses = np.append(densities.mean(axis=1) * np.diff(edges), np.exp(log_density(last, 0)))
    return np.max(np.abs(np.log(DRAWS * masses / counts)) - 4 / np.sqrt(counts))


@pytest.mark.parametrize(
    ("stay", "priors"),
    [
        (STAY, Priors()),
        (replace(STAY, pf_times=STAY.pf_times - 0.25), Priors()),  # Values before admission.
        (replace(STAY, pf=STAY.pf - 250), Priors(curve_sd=2.0)),  # It crosses from below.
        (replace(STAY, pf=STAY.pf + 150), Priors(walk_sd=0.1)),  # It almost never crosses.
        (STAY, Priors(walk_sd=0.05, walk_tail=1.0)),
        (STAY, Priors(walk_sd=0.3, walk_tail=0.4)),
    ],
)
@pytest.mark.slow
def test_the_table_is_within_three_per_cent_of_the_counts(stay, priors):
    rng, table = np.random.default_rng(1), crossing_prior.row(stay, priors)[None]
    coefficients = spline.draw_prior(DRAWS, priors, rng)
    drawn, ends = spline.Spline(stay).events(coefficients), table[0, :2]

    def ours(time, event):
        return crossing_prior.log_density(0, np.array([time]), np.array([event]), table)

    assert worst_error(ours, drawn, *ends) < 0.03
    assert ours(ends[1] + 0.01, 1) == ours(ends[0] - 0.01, 1) == -np.inf
    if priors == Priors():  # The control is the paper's fit.
        beta = BetaWithAtom.fit(drawn["time"], drawn["event"], stay.pf_times[0], stay.censor_time)
        assert worst_error(beta.log_density, drawn, *ends) > 0.1


def test_curves_drawn_given_their_event_time_have_the_prior_that_they_came_from():
    rng, priors = np.random.default_rng(1), Priors()
    curve = prior_curves.blank_spline(np.linspace(0, 8, 30))
    prior = spline.draw_prior(3000, priors, rng)
    events = curve.events(prior)
    crossed = np.flatnonzero(events["event"])
    times = events["time"][crossed[:400]]
    given = np.array([prior_curves.coefficients_given(t, curve, priors, rng) for t in times])
    np.testing.assert_allclose(curve.events(given)["time"], times, rtol=1e-6)

    def steepness(coefficients):
        slopes = curve.basis(curve.events(coefficients)["time"], 1)
        return np.abs(np.vecdot(coefficients, slopes))

    others = prior[crossed[400:]]
    assert stats.ks_2samp(given[:, 0], others[:, 0]).pvalue > 0.001
    assert stats.ks_2samp(steepness(given), steepness(others)).pvalue > 0.001
    # Without the Jacobian, a curve would be as steep there as any other curve is.
    anyhow = np.abs(np.vecdot(prior[:400], curve.basis(times, 1)))
    assert stats.ks_2samp(anyhow, steepness(others)).pvalue < 1e-6

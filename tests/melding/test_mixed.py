import numpy as np
import pytest
from scipy import integrate, special

from melding import Real
from melding.mixed import BetaWithAtom, NormalWithAtom


def test_beta_with_atom_recovers_its_parameters_and_integrates_to_one():
    rng = np.random.default_rng(1)
    events = rng.random(40_000) < 0.3
    times = np.where(events, 2 + 5 * rng.beta(0.8, 2.5, len(events)), 7)
    fit = BetaWithAtom.fit(times, events, 2, 7)
    assert (fit.weight, fit.a, fit.b) == pytest.approx((0.3, 0.8, 2.5), rel=0.04)
    spread = integrate.quad(lambda t: np.exp(fit.log_density(t, True)), 2, 7)[0]
    assert spread + np.exp(fit.log_density(7, False)) == pytest.approx(1, abs=1e-6)
    assert fit.log_density(1.9, True) == -np.inf


@pytest.mark.parametrize("event_share", [0.0, 0.6, 1.0])
def test_normal_with_atom_integrates_to_one_and_matches_its_draws(event_share):
    rng = np.random.default_rng(1)
    z = rng.multivariate_normal([0.3, 0.5], [[0.6, 0.3], [0.3, 0.4]], 20_000)
    events = rng.random(len(z)) < event_share
    rows = np.column_stack(
        [np.where(events, 8 * special.expit(z[:, 0]), 8), np.exp(z[:, 1] - ~events)]
    )
    fit = NormalWithAtom.fit(rows, events, Real(2, lower=0, upper=[8, np.inf]))

    times, slopes = (np.arange(80) + 0.5) / 10, np.geomspace(0.005, 80, 101)
    density = np.exp([[fit.log_density([t, s], t < 8) for s in slopes] for t in (*times, 8)])
    widths = np.append(np.full(80, 0.1), 1)
    assert widths @ integrate.simpson(density, x=slopes) == pytest.approx(1, abs=1e-3)
    mean_slope = widths @ integrate.simpson(density * slopes, x=slopes)
    assert mean_slope == pytest.approx(rows[:, 1].mean(), rel=0.02)
    np.testing.assert_allclose(fit.draw(50_000, rng)[0].mean(axis=0), rows.mean(axis=0), rtol=0.02)

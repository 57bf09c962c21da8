"""The inner loop, compiled and plain, and the control that shows a wrong one failing."""

import warnings

import exact
import numpy as np
from exact import POOLS, agrees, melded_answers, melded_statistics, sample

from melding import Chain, ProductOfExperts
from melding.core import acceptance
from melding.mcmc.assisted import AssistedMerge


def test_plain_python_and_compiled_loops_give_the_same_draws():
    with warnings.catch_warnings(action="ignore"):
        plain, fast = (
            sample(Chain(*exact.submodels(flag)), POOLS["log"][0], chains=2, draws=200)
            for flag in (False, True)
        )
    np.testing.assert_allclose(plain.draws("v"), fast.draws("v"), atol=1e-6)


def test_a_sampler_that_accepts_every_stored_draw_fails(plain_loops, monkeypatch):
    monkeypatch.setattr(acceptance, "metropolis_hastings", lambda *logs: (True, 1.0))
    monkeypatch.setattr(AssistedMerge, "choose_routes", lambda merge: None)
    fit = sample(Chain(*exact.submodels(compiled=False)), ProductOfExperts(), draws=600)
    assert not agrees(melded_statistics(fit), melded_answers(POOLS["poe"][1]))

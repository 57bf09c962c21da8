"""A run's warnings give advice that a user of the commands can follow."""

import re

import pytest
from small import R, near_half, rng, stored

import melding
from melding_paper.common import results


def warned(*submodels, **options):
    """The library's warnings, and the same as a run gives them."""
    options |= {"seed": 1, "workers": 1, "cache": None, "rescue": False}
    posterior = results.sample(melding.Chain(*submodels), melding.ProductOfExperts(), **options)
    run = results.Run("study", None, 1, True, posteriors={"meld": posterior})
    return posterior.fit.attrs["warnings"], "\n".join(run.warnings())


@pytest.mark.parametrize(("setting", "later"), [("draws", [near_half()]), ("thin", [])])
def test_a_longer_run_is_asked_for_by_its_option(setting, later):
    first = melding.Submodel("old", {"x": R}, lambda x: -x * x / 2)
    library, command = warned(first, *later, draws=20, thin=1, chains=2)
    (value,) = re.findall(rf"Use {setting}=(\d+)\.", library)
    assert f"Use --{setting} {value}." in command and f"{setting}=" not in command


def test_advice_that_a_command_cannot_follow_is_replaced():
    far = melding.Submodel("new", {"x": R}, lambda x: -((x - 5) ** 2) * 5)
    library, command = warned(stored(rng().normal(size=4000)), far)
    assert "Only draws of 'old' exist" in library and "Only draws" not in command
    assert "Raise --draws. [depleted]" in command

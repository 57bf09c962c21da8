"""The ledger of claims, through `melding verify`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from melding.core import merge
from melding_paper.cli import main
from melding_paper.common import cache
from melding_paper.common.settings import Settings
from melding_paper.review import claims
from melding_paper.review.claims import icu as icu_claims
from melding_paper.review.claims import method
from melding_paper.studies import icu
from melding_paper.studies.icu.extract import FULL_STAYS, simulated_cohort
from melding_paper.studies.owls import data as owl_data

QUICK = ["--quick", "--workers", "1"]


@pytest.fixture(autouse=True)
def only_the_papers_claims(monkeypatch):
    """test_replay.py has the rest."""
    monkeypatch.setattr(claims.simulations, "HEADLINES", {})


def verify(out, *arguments):
    status = main(["verify", "--out", str(out), *QUICK, *arguments])
    return status, pd.read_csv(out / "claims.csv")


@pytest.mark.slow
def test_simulated_data_reproduce_no_claim_about_real_data(no_data, tmp_path, capsys):
    status, ledger = verify(tmp_path)
    assert status == 0 and list(ledger) == [
        "claim",
        "source",
        "published",
        "ours",
        "tolerance",
        "status",
    ]
    needs_data = ledger.source.str.match(r"Figure (5|7|10)|Section (4|5\.6)")
    assert set(ledger[needs_data].status) == {"not checked"}
    assert "none" not in set(ledger.tolerance) and len(ledger) < 50
    unchecked = (ledger.status == "not checked").sum()
    assert capsys.readouterr().out.splitlines()[-1].endswith(f"0 failed, {unchecked} not checked.")


@pytest.mark.slow
def test_verify_passes_on_the_real_owls_and_fails_on_altered_ones(real_owls, tmp_path):
    status, ledger = verify(tmp_path)
    values = pd.read_csv(tmp_path / "claims-values.csv").query("source == 'Figure 5'")
    assert status == 0 and (ledger.source == "Figure 5").sum() == 1
    assert len(values) == 168 and "failed" not in set(values.status)
    data = owl_data.read(real_owls)
    owl_data.write(replace(data, chicks=data.chicks + 2), tmp_path / "owls")
    status, ledger = verify(tmp_path, "--data", str(tmp_path))
    assert status == 1 and set(ledger[ledger.source == "Figure 5"].status) == {"failed"}


@pytest.mark.slow
def test_a_broken_sampler_fails_verify(no_data, monkeypatch, tmp_path):
    form_target = merge.form_target
    # This merge forgets the pooled prior.
    monkeypatch.setattr(merge, "form_target", lambda model, _, sides: form_target(model, [], sides))
    # The cache knows the code by its files, so it cannot see this change.
    monkeypatch.setattr(cache, "cached", lambda name, key, compute: compute())
    status, ledger = verify(tmp_path)
    assert status == 1 and "parallel method" in " ".join(ledger[ledger.status == "failed"].claim)


def test_a_difference_is_known_only_if_it_is_the_explained_one():
    claim = claims.Claim("x", "y", 1.0, 0.1)
    assert claim.measure(1.05).status == "reproduced"
    assert claim.measure(2.0).unless(True, "why").status == "differs"
    assert claim.measure(2.0).unless(False, "why").status == "failed"
    assert claim.measure(np.nan).status == "failed"
    assert claim.measure(1.15, noise=0.05).status == "not checked"
    assert {c.status for c in method._elicited_priors()} == {"reproduced", "differs"}


def test_a_figure_is_one_claim_that_any_of_its_values_can_fail():
    figure, value = claims.Claim("x", "y", "words"), claims.Claim("x", "y", 1.0, 0.1)
    good, bad, unsure = value.measure(1.0), value.measure(2.0), value.measure(1.15, noise=0.05)
    found = [
        figure.of(values).status for values in ([good], [good, bad, unsure], [good, unsure], [])
    ]
    assert found == ["reproduced", "failed", "not checked", "failed"]


def test_the_drawn_priors_are_checked_without_data(monkeypatch):
    assert [c.status for c in method._drawn_priors()] == ["reproduced", "reproduced", "differs"]
    monkeypatch.setattr(method, "AUTHORS_PRIORS", icu.VARIANTS["neutral"].priors)
    assert [c.status for c in method._drawn_priors()][:2] == ["failed", "failed"]


@pytest.mark.slow
@pytest.mark.xdist_group("book")
def test_the_icu_claims_are_computed_for_a_cohort_that_looks_like_full_mimic():
    cohort = simulated_cohort(icu.VARIANTS["published"])
    cohort.attrition.loc[0, "stays"] = FULL_STAYS
    settings = Settings(quick=True, workers=1)
    assert {claim.status for claim in icu_claims.claims(settings, cohort)} == {"not checked"}
    # Passed off as real, these simulated stays must be found not to be the paper's.
    found = {c.claim: c for c in icu_claims.claims(settings, replace(cohort, simulated=False))}
    assert len(found) == len(icu_claims.CLAIMS) + len(icu_claims.BY_EYE)
    assert found["Stays in the cohort."].status == "reproduced"
    assert found[icu_claims.CLAIMS["psi"].claim].status == "failed"

    fewer = replace(cohort, simulated=False).only(cohort.baseline.icustay_id[1:])
    found = {c.claim: c for c in icu_claims.claims(settings, fewer)}
    shift = found[icu_claims.CLAIMS["shift"].claim]
    assert found["Stays in the cohort."].status == "failed"
    assert shift.status == "not checked" and "36 stays" in shift.note and abs(shift.ours) < 1

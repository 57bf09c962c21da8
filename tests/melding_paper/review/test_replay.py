"""`melding verify` replays our simulations, and fails if a record or a model has changed."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest

import melding
from melding_paper.cli import main
from melding_paper.common import cache
from melding_paper.common.settings import Settings
from melding_paper.review import claims
from melding_paper.review.audit import recording
from melding_paper.review.claims import simulations
from melding_paper.studies.icu import VARIANTS, crossing_prior, simulate

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("replay")]


@pytest.fixture
def failures(monkeypatch, tmp_path):
    """Replays one study. The cache cannot see a change that is made in memory, so it is new."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(recording, "RECORDED", shutil.copytree(recording.RECORDED, tmp_path / "r"))
    monkeypatch.setattr(simulations, "HEADLINES", {"units": simulations.HEADLINES["units"]})

    def failed():
        found = simulations.claims(Settings(quick=True, workers=1))
        return [claim.claim.split()[0] for claim in found if claim.status != "reproduced"]

    return failed


def test_every_recorded_study_is_replayed(no_data, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "method_claims", lambda settings: [])
    assert main(["verify", "--quick", "--workers=1", f"--out={tmp_path}"]) == 0
    ours = pd.read_csv(tmp_path / "claims.csv").query("source.str.startswith('Simulated data')")
    recorded = list(recording.RECORDED.glob("*-cohorts.csv"))
    assert set(ours.status) == {"reproduced"}
    assert ours.claim.str.startswith("Fitting").sum() == ours.source.nunique() == len(recorded)


def test_other_random_numbers_pass(failures, monkeypatch):
    sample = melding.sample
    monkeypatch.setattr(melding, "sample", lambda *a, seed, **k: sample(*a, seed=seed + 1, **k))
    assert failures() == []


def test_a_changed_row_fails(failures):
    rows = recording.read("units")[0]
    case = rows.query("scenario == 'clear' and fit == 'poe' and unit == 'days'")
    covering = case.query("day_10_lower < day_10_truth < day_10_upper")
    rows.loc[covering.index[0], "day_10_lower"] = 1.0
    rows.to_csv(recording.RECORDED / "units-cohorts.csv", index=False)
    assert failures() == ["Its", "The"]


def test_rows_and_a_summary_that_were_changed_together_fail(failures):
    rows, study = recording.read("units")[0], recording.study_named("units")
    rows.loc[rows.fit == "dictatorial", rows.filter(regex="mean|lower|upper").columns[:3]] += 0.1
    rows.loc[rows.fit == "dictatorial", rows.filter(regex="day_[25]_[mlu]").columns] += 0.03
    rows.to_csv(recording.RECORDED / "units-cohorts.csv", index=False)
    study.summarise(rows).to_csv(recording.RECORDED / "units-summary.csv", index=False)
    assert failures() == ["Fitting"]


@pytest.mark.parametrize("changed", ["a prior", "the pool", "the simulator"])
def test_a_changed_model_fails(failures, changed, monkeypatch):
    if changed == "a prior":
        priors = replace(VARIANTS["neutral"].priors, walk_sd=0.35)
        monkeypatch.setitem(VARIANTS, "neutral", replace(VARIANTS["neutral"], priors=priors))
    elif changed == "the pool":  # The spline's prior is no longer divided out.
        row = crossing_prior.row
        monkeypatch.setattr(crossing_prior, "row", lambda *a: row(*a) * ([1, 1] + [0] * 129))
    else:
        monkeypatch.setitem(simulate.EFFECTS, "age", -0.25)
    assert failures() == ["Fitting"]

"""Files that earlier releases wrote, all from simulated data, still open whole.

Commit 1d6f26e wrote format-1/, before folders had a ledger. The others bear their commit's name.
Never write them again with newer code: add a folder for each release.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import melding
from melding_paper.common import results
from melding_paper.common.output import LEDGER, Output
from melding_paper.review.audit import icu as audit
from melding_paper.review.audit import recording
from melding_paper.studies import icu


@pytest.fixture(params=["format-1", "94ae747", "6a2e6d9"])
def files(request):
    return Path(__file__).parent / request.param


def test_a_fit_opens_with_the_summary_that_was_stored_beside_it(files):
    fit = melding.Fit.open(files / "run" / "parallel.nc")
    stored = pd.read_csv(files / "run" / "summary.csv", index_col="parameter")
    stored = stored.drop(columns="posterior")
    pd.testing.assert_frame_equal(fit.summary()[stored.columns], stored)
    with xr.open_dataset(files / "run" / "parallel.nc", group="merge_stats") as merges:
        for column, values in merges.items():
            np.testing.assert_array_equal(fit.merge_summary()[column], values)
    assert "phi_1" in melding.Draws("old", files / "run" / "parallel.nc").supports


def test_a_run_is_still_recorded_under_every_released_key(files):
    stored = json.loads((files / "run" / "run.json").read_text())
    record = results.Run("long-chain", None, 1, True).record()
    assert all(type(record[key]) is type(value) for key, value in stored.items())
    assert record["format"] == stored["format"]


def test_a_cohort_opens_with_its_label_and_its_truth(files):
    cohort = icu.Cohort.read(files / "cohort")
    assert cohort.simulated and cohort.variant == "corrected" and cohort.truth["alpha"] == -0.3
    stays = cohort.stays(icu.VARIANTS["corrected"])
    stored = pd.read_csv(files / "cohort" / "pf.csv")
    np.testing.assert_allclose(np.concatenate([stay.pf for stay in stays]), stored.pf)


def test_an_audit_opens_and_gives_the_summary_that_was_stored_beside_it(files, monkeypatch):
    monkeypatch.setattr(recording, "RECORDED", files / "audit")
    cohorts, record = recording.read("audit")
    stored = pd.read_csv(files / "audit" / "audit-summary.csv")
    pd.testing.assert_frame_equal(audit.summarise(cohorts)[stored.columns], stored, atol=2e-4)
    assert record["data"] == "simulated"


@pytest.mark.parametrize("kind", ["run", "cohort", "audit"])
def test_a_released_ledger_still_marks_its_files_as_ours(kind):
    folder = Path(__file__).parent / "94ae747" / kind
    written = sorted(path.name for path in folder.iterdir() if path.name != LEDGER)
    assert (folder / LEDGER).is_file() and Output(folder).ours() == written

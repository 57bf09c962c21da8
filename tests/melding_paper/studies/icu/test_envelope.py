"""The recommended analysis."""

import json

import numpy as np
import pandas as pd
import pytest

import melding
from melding_paper.cli import main
from melding_paper.common.settings import Settings
from melding_paper.review.audit import doubt
from melding_paper.studies import icu
from melding_paper.studies.icu import envelope, simulate
from melding_paper.studies.icu.extract import simulated_cohort


@pytest.mark.slow
def test_the_command_reports_the_envelope_of_two_ordinary_runs(tmp_path):
    assert main(f"run icu --variant recommended --quick --workers 1 --out {tmp_path}".split()) == 0
    assert json.loads((tmp_path / "run.json").read_text())["variant"] == "recommended"
    assert {path.stem for path in tmp_path.glob("*.png")} == {"envelope", "fits", "traces"}
    table, ends = pd.read_csv(tmp_path / "envelope.csv", index_col="quantity"), []
    for name, walk_sd in {"dictatorial": 0.5, "dictatorial_stiff": 0.1}.items():
        settings, priors = Settings(quick=True, workers=1), icu.Priors(walk_sd=walk_sd)
        alone = icu.run(settings, "neutral", only=["dictatorial"], priors=priors)
        saved = melding.Fit.open(tmp_path / f"{name}.nc")
        assert (saved.draws("alpha") == alone["dictatorial"].draws("alpha")).all()
        ends += alone.summary().loc[("dictatorial", "alpha"), ["q0.025", "q0.975"]].tolist()
    assert table.loc["alpha", ["lower", "upper"]].tolist() == pytest.approx([min(ends), max(ends)])
    assert table.stiff_mean["events"] < table.flexible_mean["events"] - 5
    assert (table.lower == table[["flexible_lower", "stiff_lower"]].min(axis=1)).all()


@pytest.mark.parametrize(
    ("scenario", "events", "words"),
    [(simulate.BASE, 20, []), (doubt.LINGERING, 20, ["The P/F"]), (simulate.BASE, 2, ["There a"])],
)
def test_the_alarms(scenario, events, words):
    stays = simulate.simulate(scenario=scenario).stays()
    said = envelope.alarms(stays, (np.arange(37) < events)[None], 1)
    assert [text[:7] for text in said] == words


@pytest.mark.slow
def test_a_changed_analysis_of_a_small_cohort_promises_nothing():
    cohort = simulated_cohort(icu.VARIANTS["neutral"], stays=3)
    settings, priors = Settings(quick=True, workers=1), icu.Priors(alpha_scale=0.1)
    run = icu.run(settings, "recommended", cohort=cohort, priors=priors)
    assert envelope.UNTESTED in run.notes and envelope.TESTED not in run.notes
    assert "mostly its prior's" in " ".join(run.record()["warnings"])

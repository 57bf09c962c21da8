"""The recommended analysis."""

import json

import pandas as pd
import pytest

import melding
from melding_paper.cli import main
from melding_paper.common.settings import Settings
from melding_paper.review.audit import doubt
from melding_paper.studies import icu
from melding_paper.studies.icu import envelope, simulate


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


def test_the_alarm_sounds_only_for_lingering_curves():
    clear, lingering = (simulate.simulate(scenario=s) for s in (simulate.BASE, doubt.LINGERING))
    assert not envelope.alarm(clear.stays(), 1)
    assert "Trust neither" in envelope.alarm(lingering.stays(), 1)[0]

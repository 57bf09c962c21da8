"""The audit of the ICU switches."""

import pandas as pd
import pytest

from melding_paper.review.audit import icu as audit


def test_audit_summary_by_hand():
    rows = [
        {
            "alpha": 0.0,
            "cohort": n,
            "setting": "corrected",
            "fit": fit,
            "mean": mean,
            "lower": mean - 0.2,
            "upper": mean + 0.2,
        }
        for fit, means in (("poe", [-0.1, -0.3]), ("fixed_both", [0.0, -0.1]))
        for n, mean in enumerate(means)
    ]
    poe = audit.summarise(pd.DataFrame(rows)).set_index("fit").loc["poe"]
    found = poe[["bias", "bias_mcse", "width", "coverage", "gap", "gain"]].tolist()
    assert found == pytest.approx([-0.2, 0.1, 0.4, 0.5, -0.15, -0.045])


def test_the_recorded_audit_covers_every_switch():
    results, record = audit.recorded()
    assert set(results.setting) == set(audit.settings_tried()) and len(set(results.setting)) == 15
    assert results.groupby(["alpha", "setting", "fit"]).size().min() >= 200
    assert record["data"] == "simulated"

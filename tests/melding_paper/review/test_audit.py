"""The simulation studies of the ICU analysis."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from melding_paper.review.audit import (
    bands,
    calibration,
    candidates,
    doubt,
    fits,
    hazard,
    prediction,
    recommended,
    recording,
    retest,
    units,
)
from melding_paper.review.audit import icu as audit
from melding_paper.studies.icu import VARIANTS, envelope, simulate

# One short chain of a small cohort may well warn. The studies keep such fits too.
pytestmark = pytest.mark.filterwarnings("ignore::melding.MeldingWarning")


def recorded(study):
    return recording.read(study.NAME)[0]


@cache
def summary(study):
    return study.summarise(recorded(study))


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
    results, record = recording.read("audit")
    assert set(results.setting) == set(audit.settings_tried()) and len(set(results.setting)) == 15
    assert results.groupby(["alpha", "setting", "fit"]).size().min() >= 200
    assert record["data"] == "simulated"


def test_doubt_summary_by_hand():
    case = {"scenario": "clear", "variant": "neutral", "alpha": 0.3, "in_doubt": 0, "time_sd": 0}
    rows = [
        case | {"cohort": n, "fit": fit, "mean": mean, "lower": mean - 0.2, "upper": mean + 0.2}
        for fit, means in (("poe", [0.2, 0.0]), ("fixed_both", [0.3, 0.2]))
        for n, mean in enumerate(means)
    ]
    poe = doubt.summarise(pd.DataFrame(rows)).set_index("fit").loc["poe"]
    found = poe[["bias", "rmse", "coverage", "gain"]].tolist()
    assert found == pytest.approx([-0.2, 0.05**0.5, 0.5, -0.045])


def test_the_recorded_doubt_study_is_whole_and_its_doubt_grows():
    rows = summary(doubt).query("variant == 'neutral'")
    for name, case in doubt.CASES.items():
        for alpha in case.alphas:
            found = rows[(rows.scenario == name) & (rows.alpha == alpha)]
            assert tuple(found.fit) == (fits.FITS if alpha in case.in_full else doubt.QUICK_FITS)
    assert rows.cohorts.min() >= 200
    spread = rows.groupby("scenario").time_sd.mean()
    assert spread["clear"] < spread["like the paper"] < spread["all linger"]


@pytest.mark.slow
def test_the_two_stage_fit_leaves_the_links_as_stage_one_had_them():
    trial = fits.Trial.of(simulate.simulate(8, 0.3, 1, doubt.LINGERING), VARIANTS["neutral"], 1)
    stored = trial.melds.events["event"].sum(axis=1)
    assert np.ptp(stored) > 0
    np.testing.assert_array_equal(trial.draws("two_stage")["events"], stored)


@pytest.mark.slow
def test_the_two_stage_fit_is_not_thrown_off_by_an_outlying_draw():
    """Shifted by a regression alone, this cohort's inner chains were lost near alpha = -34."""
    seed = recording.seed_for(1, doubt.ALPHAS.index(-0.3), 86, 1)
    simulation = simulate.simulate(37, -0.3, seed, doubt.CASES["spline curves"].scenario)
    trial = fits.Trial.of(simulation, VARIANTS["neutral"], seed)
    cut, plugged = trial.score("two_stage"), trial.score("fixed_both")
    assert plugged["lower"] < cut["mean"] < plugged["upper"] and cut["upper"] - cut["lower"] > 0.4


def test_no_recorded_fit_is_wild():
    rows = recorded(doubt).query("variant == 'neutral'")
    assert (rows["mean"] - rows.alpha).abs().max() < 1.5  # Three of its prior's sds.


def test_the_simulator_has_the_correlation_and_the_hazard_that_it_is_given():
    def cohort(**scenario):
        simulation = simulate.simulate(500, 0.0, 1, simulate.Scenario(follow_up=20, **scenario))
        return simulation.covariates(), pd.DataFrame(simulation.truth["stays"].values())

    def departure(covariates, truth, cumulative):
        """Events less the cumulative hazard, in sds, for the first two days and then the rest."""
        risk = np.exp(-1.9 + 0.3 * (covariates.creatinine - covariates.age))
        early = cumulative(np.minimum(truth.time, 2))
        expected = np.array([risk @ early, risk @ (cumulative(truth.time) - early)])
        events = [truth.event[truth.time <= 2].sum(), truth.event[truth.time > 2].sum()]
        return np.abs((events - expected) / np.sqrt(expected)).max()

    covariates, truth = cohort(gamma=3.0, bend=1.0, usual_log_hazard=-1.9, correlation=0.5)
    assert departure(covariates, truth, lambda t: np.log1p(t**3)) < 3.5
    assert departure(covariates, truth, lambda t: t**1.2) > 3.5
    assert covariates.sodium.corr(covariates.chloride) == pytest.approx(0.5, abs=0.1)
    assert covariates.sodium.corr(truth.slope_before) > 0.2
    covariates, truth = cohort()
    assert abs(covariates.sodium.corr(covariates.chloride)) < 0.15
    assert abs(covariates.sodium.corr(truth.slope_before)) < 0.15


def test_the_regression_finds_a_known_rule_and_none_in_noise():
    rng, paper = np.random.default_rng(1), prediction.papers_numbers()
    results = pd.DataFrame(rng.normal(size=(3000, len(paper))), columns=paper.index)
    results["role"] = np.where(np.arange(3000) % 3, "fitted", "held out")
    results["corrected"] = 0.4 + results.melded_alpha + rng.normal(0, 0.1, 3000)
    results["neutral"] = rng.normal(size=3000)
    found = prediction.summarise(results).set_index("variant")
    assert found.prediction["corrected"] == pytest.approx(0.4 + paper.melded_alpha, abs=0.06)
    assert found.coverage.tolist() == pytest.approx([0.95, 0.95], abs=0.03)
    assert found.explained["neutral"] < 0.02 and found.explained["corrected"] > 0.98
    # Cohorts that are held out play no part in the fit.
    results.loc[results.role == "held out", "corrected"] += 5
    assert prediction.summarise(results).prediction[0] == found.prediction["corrected"]


def test_the_tuned_scenario_resembles_the_papers_cohort():
    paper = prediction.papers_numbers()
    tuned = recorded(prediction).query("role == 'tuned'")[paper.index]
    assert ((paper - tuned.mean()).abs() < 1.5 * tuned.std()).all()


@pytest.mark.slow
def test_the_studies_that_are_not_recorded_run():
    found = bands.summarise(bands.one_cohort(0, 1))
    assert len(found) == 18 and found.bias.abs().max() < 0.3
    row = retest.one_cohort(1, 1)
    expected = prediction.predict(
        recorded(prediction), "corrected", row[prediction.papers_numbers().index]
    )
    assert abs(row.corrected - expected.prediction).item() < 4 * expected.error.item()


def test_the_verdict_on_calibration_follows_from_the_recorded_study():
    rows = summary(calibration).set_index(["sampler", "quantity"])
    least = rows.p_value.groupby("sampler").min()
    assert least.drop([calibration.WIDE, *calibration.WRONG]).min() > 0.05 / len(rows)
    assert least[list(calibration.WRONG)].max() < 1e-6
    errors = (rows.coverage - 0.9) / np.sqrt(0.9 * 0.1 / rows.cohorts)
    assert errors[calibration.WIDE, "alpha"] < -4 and errors[calibration.RERUN, "shape"] < -3
    assert errors[calibration.RERUN, "alpha"] > -2


def test_the_recommended_analysis_is_what_the_rule_chose():
    standings = candidates.standings(summary(candidates))
    assert standings.index[0] == f"sd 0.5 + sd {envelope.STIFF_SD}"
    assert standings.query("shortfall <= 0.05 and stretch < 1.3").empty
    assert candidates.alarm_limit(recorded(candidates)) == envelope.MOST_LINGERING


def test_the_verdict_on_it_follows_from_the_fresh_cohorts():
    rows = summary(recommended).set_index(["fit", "scenario", "alpha"]).sort_index()
    bands = rows[["day_5_coverage", "day_10_coverage"]]
    shortfall = (bands.loc["true"] - bands.loc["envelope"]).max(axis=1)
    assert shortfall.drop("dips").max() < 0.05 and shortfall["dips"].min() > 0.3
    assert rows.coverage["envelope"].min() > 0.95 and rows.cohorts.min() >= 200
    alarms = rows.alarms["envelope"].groupby("scenario").mean()
    assert alarms["all linger"] == 1 and not alarms.drop(["all linger", "spline curves"]).any()


def test_a_dip_first_crosses_the_threshold_at_its_event_time():
    rng, days = np.random.default_rng(1), np.linspace(0, 10, 10_001)
    for time in (0.05, 1.0, 9.5):
        assert days[np.argmax(simulate._dip(days, time, rng) < 300)] == pytest.approx(
            time, abs=2e-3
        )
    assert min(simulate._dip(days, 11.0, rng).min() for _ in range(200)) > 300


def case(scenario, alpha=-0.3, variant="neutral"):
    rows = summary(doubt).groupby(["scenario", "variant", "alpha"])
    return rows.get_group((scenario, variant, alpha)).set_index("fit")


def test_the_verdict_on_the_pools_follows_from_the_recorded_study():
    for alpha in (-0.3, 0.3):
        rows = case("spline curves", alpha)
        assert rows.events_bias.poe < rows.events_bias.log < -4 < -1 < rows.events_bias.dictatorial
        assert rows.day_10_coverage.poe < 0.4 < 0.85 < rows.day_10_coverage.dictatorial
        for fit in ("two_stage", "fixed_both"):  # They shrink alpha, and lose no accuracy by it.
            assert rows.bias[fit] * np.sign(alpha) < -3 * rows.bias_mcse[fit]
            assert rows.rmse[fit] < rows.rmse.dictatorial + 2 * rows.rmse_mcse.dictatorial
        assert rows.coverage.fixed_both < rows.coverage.dictatorial

        lingering = case("all linger", alpha).events_bias
        assert lingering.dictatorial > lingering.fixed_both > 5 > abs(lingering.poe)
        assert abs(case("all linger, stiff spline", alpha).events_bias.dictatorial) < 3
        like = case("like the paper", alpha).day_10_bias
        assert like.poe - 0.05 > like.fixed_both > like.dictatorial
    stiff = case("clear, stiff spline").events_bias
    assert stiff.poe < -19 < stiff.two_stage < stiff.dictatorial
    assert case("clear", 0.3, "corrected").coverage.max() < 0.5
    controls = summary(doubt).query("variant == 'neutral' and fit == 'true'")
    assert controls[["coverage", "day_5_coverage", "day_10_coverage"]].min(axis=None) >= 0.88


def test_the_verdict_on_units_follows_from_the_recorded_study():
    events = summary(units).pivot_table("events_bias", ["fit", "scenario"], "unit")
    assert np.ptp(events.loc["dictatorial"].to_numpy(), axis=1).max() < 0.1
    poe = events.loc["poe"]
    assert (poe.hours + 1 < poe.days).all() and (poe.days + 1 < poe.weeks).all()


def test_the_verdict_on_the_hazard_follows_from_the_recorded_study():
    rows = summary(hazard).query("fit == 'dictatorial'").set_index(["hazard", "stays", "scenario"])
    weibull, piecewise = rows.loc["weibull"], rows.loc["piecewise"]
    assert (piecewise.rmse / weibull.rmse).between(0.9, 1.1).all()
    gain = piecewise.day_5_coverage - weibull.day_5_coverage
    assert 0 < gain[37, "humped"] < 0.1 and gain[200, "humped"] > 0.3

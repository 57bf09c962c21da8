"""The mess in real records. Tables are simulated unless called the demo."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from melding_paper.cli import main
from melding_paper.common.settings import Settings
from melding_paper.studies import icu
from melding_paper.studies.icu import quality, simulate
from melding_paper.studies.icu.extract import extract_each, simulated_cohort

CORRECTED, PUBLISHED = icu.VARIANTS["corrected"], icu.VARIANTS["published"]
ADMITTED, STAY = pd.Timestamp("2150-03-05 00:00:30"), 200_001


def one_stay(folder, hours=(1, 2), fluids=((1, 100, "ml"),)):
    """Tables for one stay, with arterial gases and CareVue intake at so many hours."""

    def at(hour):
        return ADMITTED + pd.Timedelta(hours=hour)

    simulation = simulate.simulate(2)
    tables = simulation.tables
    stay = tables["icustays"].query("icustay_id == @STAY").assign(intime=at(0), outtime=at(200))
    gases = [
        {"charttime": at(hour), "itemid": item, "value": value, "valuenum": number}
        for hour in hours
        for item, value, number in ((50800, "ART", np.nan), (50821, "200", 200), (50816, "50", 50))
    ]
    tables["icustays"] = stay
    tables["labevents"] = pd.DataFrame(gases).assign(**stay[["subject_id", "hadm_id"]].iloc[0])
    item = tables["d_items"].itemid[~tables["d_items"].label.str.match("OR |Pre-")].iloc[0]
    tables["inputevents_cv"] = pd.DataFrame(
        [(STAY, item, at(hour), amount, unit) for hour, amount, unit in fluids],
        columns=["icustay_id", "itemid", "charttime", "amount", "amountuom"],
    )
    for name in ("inputevents_mv", "outputevents", "chartevents"):
        tables[name] = tables[name][tables[name].icustay_id != STAY]
    simulation.write(folder)
    return extract_each(folder, [PUBLISHED, CORRECTED], None)


def test_only_the_published_variant_loses_an_hour_in_spring(tmp_path):
    published, corrected = one_stay(tmp_path, hours=(49, 97.5))
    assert (24 * published.pf.time).tolist() == pytest.approx([49, 96.5])
    assert (24 * corrected.pf.time).tolist() == pytest.approx([49, 97.5])


def test_the_published_variant_rounds_halves_to_even_and_minds_the_units_case(tmp_path):
    doses = [(1, 2.5, "ml"), (2, 3.5, "ml"), (3, 1000, "ML"), (20, 0.5, "ml")]
    published, _ = one_stay(tmp_path, fluids=doses)
    assert published.fluids.cumulative_litres.tolist() == pytest.approx([0.006])


def test_the_clocks_move_four_stays_of_the_demo(mimic_demo):
    steady = replace(PUBLISHED, clock_changes=False)
    first, second = (
        c.every_stay(steady) for c in extract_each(mimic_demo, [PUBLISHED, steady], None)
    )
    same = [
        np.array_equal(a.pf_times, b.pf_times) and np.array_equal(a.fluid_times, b.fluid_times)
        for a, b in zip(first, second, strict=True)
    ]
    assert same.count(False) == 4


def test_low_starts_and_implausible_values_are_reported():
    stays = simulate.simulate(4).stays()
    assert not quality.notes(stays)
    stays[0].pf[:], stays[1].pf[0], stays[2].pf[3] = 200, 250, 40_200
    stays[3].litres[4:] += 1000
    low, ratio, dose = quality.notes(stays)
    assert low.startswith("2 of 4 stays start below 300, and 1 of those")
    assert "40,200 in stay 200003" in ratio and "L in stay 200004" in dose


def test_unfittable_stays_and_missing_covariates_are_listed():
    cohort = simulated_cohort(CORRECTED, stays=4)
    cohort.fluids = cohort.fluids[cohort.fluids.icustay_id != 200_002]
    cohort.baseline.loc[0, "glucose"] = cohort.baseline.loc[1, "sodium"] = np.nan
    analysis = icu.Analysis(cohort, settings=Settings(drop_unfittable=True))
    notes = " ".join(analysis.notes)
    assert len(analysis.stays) == 3 and "Stay 200002 is dropped" in notes
    assert "glucose is left out" in notes and "sodium" in analysis.covariates
    assert "melding run icu --cohort DIR --variant recommended" in notes


def test_an_empty_selection_leaves_no_earlier_cohort(tmp_path):
    assert main(["cohort", "--out", str(tmp_path)]) == 0
    assert main(["cohort", "--out", str(tmp_path), "--min-values", "600"]) == 2
    assert [path.name for path in tmp_path.glob("*.csv")] == ["attrition.csv"]
    assert main(["run", "icu", "--cohort", str(tmp_path), "--out", str(tmp_path / "run")]) == 2


@pytest.mark.parametrize(
    "path", ["icu/icustays.csv", "inputevents.csv.gz", "ICUSTAYS.CSV", "2.2/icu/icustays.csv"]
)
def test_mimic_iv_is_refused_by_name(path, tmp_path, capsys):
    (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / path).write_text("subject_id,hadm_id,stay_id,intime,outtime\n")
    assert main(["cohort", "--mimic", str(tmp_path), "--out", str(tmp_path / "out")]) == 2
    assert "MIMIC-IV" in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_runs_to_the_end_under_the_loosest_rules(mimic_demo, tmp_path, capsys):
    rules = ["--min-values=4", "--first-values=0", "--min-overlap=0", "--drop-unfittable"]
    quick = ["--quick", "--workers=1", "--draws=300", "--thin=2"]
    assert main(["run", "icu", f"--mimic={mimic_demo}", f"--out={tmp_path}", *rules, *quick]) == 0
    printed = capsys.readouterr().out
    assert "is dropped, as it has" in printed and "Only you can read them" in printed
    assert pd.read_csv(tmp_path / "summary.csv")["mean"].notna().all()


@pytest.mark.parametrize("table", ["icustays", "d_items"])
def test_a_repeated_row_that_would_double_the_fluids_is_refused(table, tmp_path, capsys):
    simulation = simulate.simulate(2)
    simulation.tables[table] = pd.concat([simulation.tables[table], simulation.tables[table][:1]])
    simulation.write(tmp_path)
    assert main(["cohort", "--mimic", str(tmp_path), "--out", str(tmp_path / "out")]) == 2
    assert f"{table.upper()}: expected one row for each" in capsys.readouterr().err


def test_other_stays_in_a_simulated_cohorts_folder_are_taken_as_real(tmp_path):
    simulated_cohort(CORRECTED, stays=2).write(tmp_path)
    assert icu.Cohort.read(tmp_path).simulated
    for name in ("pf.csv", "fluids.csv", "baseline.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("\n200002,", "\n77,"))
    cohort = icu.Cohort.read(tmp_path)
    assert not cohort.simulated and not cohort.truth

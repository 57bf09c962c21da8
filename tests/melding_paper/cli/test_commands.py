"""The command line, its files and its exit status."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml

import melding
from melding_paper.cli import main
from melding_paper.common.compendium import ROOT
from melding_paper.studies import icu, pooling
from melding_paper.studies.icu.extract import simulated_cohort

SUMMARY = (
    "posterior parameter mean sd q0.005 q0.025 q0.1 q0.25 q0.5 q0.75 q0.9 q0.975 q0.995 "
    "mcse_mean ess_bulk ess_tail r_hat"
)
QUICK = ["--quick", "--workers", "1"]


def test_help_imports_nothing_heavy():
    code = "import sys, melding_paper.cli as c; c.parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_library_imports_no_study_and_no_engine():
    code = (
        "import sys, melding, melding.engines; sys.exit(any(m in sys.modules for m in "
        "sys.argv[1:]))"
    )
    names = ["melding_paper", "rpy2", "cmdstanpy", "stan"]
    assert subprocess.run([sys.executable, "-c", code, *names], check=False).returncode == 0


def test_run_pooling(tmp_path):
    assert main(["run", "pooling", "--out", str(tmp_path)]) == 0
    pools = pd.read_csv(tmp_path / "pools.csv").set_index(["pool", "weight"])
    assert (
        list(pools) == ["mean_12", "mean_23", "var_12", "var_23", "correlation"]
        and len(pools) == 10
    )
    # By hand: the linear pool at 1/4 is a third of N(-2.5, 1) and two thirds of N(0, 1).
    assert pools.loc["linear", 0.25].tolist() == pytest.approx([-5 / 6, 5 / 6, 43 / 18, 43 / 18, 0])
    assert pools.loc["log", 0.5].tolist() == pytest.approx([-2.5, 2.5, 2, 2, 0], abs=1e-8)
    assert pooling.closed_form_error() < 1e-8


@pytest.mark.slow
def test_run_owls_announces_simulated_data_everywhere(no_data, tmp_path, capsys):
    assert (
        main(["run", "owls", "--only", "meld_poe", "--out", str(tmp_path), "--seed", "3", *QUICK])
        == 0
    )
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and "Variant: published" in printed
    record = json.loads((tmp_path / "run.json").read_text())
    assert [record[key] for key in ("format", "study", "variant", "seed", "data")] == [
        1,
        "owls",
        "published",
        3,
        "simulated",
    ]
    assert record["engines"] == dict.fromkeys(["recapture", "counts", "fecundity"], "python")
    assert record["seconds"]["meld_poe"] > 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert list(summary) == SUMMARY.split()
    draws = melding.Fit.open(tmp_path / "meld_poe.nc").draws("alpha_6")
    assert summary.set_index("parameter")["mean"]["alpha_6"] == pytest.approx(draws.mean())
    assert all(b"Simulated data" in path.read_bytes() for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    ("hazard", "baseline"),
    [("weibull", {"gamma"}), ("piecewise", {"step_sd", *(f"steps_{j}" for j in range(7))})],
)
@pytest.mark.slow
def test_run_icu_on_a_hand_written_cohort_without_covariates(hazard, baseline, tmp_path):
    cohort = simulated_cohort(icu.VARIANTS["corrected"], stays=3)
    cohort.baseline = cohort.baseline[["icustay_id"]]
    for name in ("pf", "fluids", "baseline"):
        table = getattr(cohort, name)
        table.assign(icustay_id="$bed" + table.icustay_id.astype(str)).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    options = ["--cohort", str(tmp_path), "--out", str(tmp_path / "out"), "--hazard", hazard]
    assert main(["run", "icu", *options, *QUICK]) == 0
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(summary.posterior.unique()) == list(icu.POSTERIORS)
    assert set(summary.parameter) == {"theta_0", "alpha", *baseline}
    assert (tmp_path / "out" / ".gitignore").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run owls --data absent", "absent: expected a data folder"),
        ("run owls --only meld", "one of ipm, .*found meld"),
        ("run owls --first-year-bound 1", "raise --first-year-bound"),
        ("run pooling --variant text", "--variant: expected the study owls or icu"),
        ("run owls --hazard piecewise", "--hazard: expected the study icu"),
        ("run icu --cohort absent", "absent: expected a cohort folder"),
        ("run icu --mimic absent", "absent: expected a folder of MIMIC-III"),
        ("run pooling --out file/inside", "expected a folder that can be written"),
        ("cohort --min-overlap 2", "--min-overlap: expected a number from 0 to below 1"),
        ("cohort --min-values 600", r"empty: the rule 'At least 600 .*\(--min-values\)"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)


def test_doctor_reports_every_engine(capsys):
    assert main(["doctor"]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    for engine in ("jags", "nimble", "cmdstan", "pystan"):
        version, fix = melding.engines.status(engine)
        assert (version or fix) in lines[engine]


@pytest.mark.slow
@pytest.mark.xdist_group("book")  # They share cached results.
def test_the_codecheck_manifest_is_recreated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("run pooling", "run owls", "run icu", "run long-chain", "verify"):
        assert main([*command.split(), *QUICK]) == 0
    manifest = yaml.safe_load((ROOT / "codecheck.yml").read_text())["manifest"]
    assert manifest and all((tmp_path / entry["file"]).stat().st_size for entry in manifest)

"""The command line, its files and its exit status."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import melding
from melding_paper import cache, claims, icu, pooling
from melding_paper.audit import icu as audit
from melding_paper.claims import icu as icu_claims
from melding_paper.claims import method
from melding_paper.cli import main
from melding_paper.compendium import ROOT
from melding_paper.icu.extract import FULL_STAYS, simulated_cohort
from melding_paper.owls import data as owl_data
from melding_paper.settings import Settings

SUMMARY = (
    "posterior parameter mean sd q0.005 q0.025 q0.1 q0.25 q0.5 q0.75 q0.9 q0.975 q0.995 "
    "mcse_mean ess_bulk ess_tail r_hat"
)
QUICK = ["--quick", "--workers", "1"]


@pytest.fixture
def no_data(monkeypatch, tmp_path):
    monkeypatch.delenv("MELDING_DATA", raising=False)
    monkeypatch.setattr(owl_data, "download_folder", lambda: tmp_path / "no downloads")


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


def test_run_icu_on_a_hand_written_cohort_without_covariates(tmp_path):
    cohort = simulated_cohort(icu.VARIANTS["corrected"], stays=3)
    cohort.baseline = cohort.baseline[["icustay_id"]]
    for name in ("pf", "fluids", "baseline"):
        table = getattr(cohort, name)
        table.assign(icustay_id="$bed" + table.icustay_id.astype(str)).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    assert (
        main(["run", "icu", "--cohort", str(tmp_path), "--out", str(tmp_path / "out"), *QUICK]) == 0
    )
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(summary.posterior.unique()) == list(icu.POSTERIORS)
    assert set(summary.parameter) == {"theta_0", "gamma", "alpha"}
    assert (tmp_path / "out" / ".gitignore").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run owls --data absent", "absent: expected a data folder"),
        ("run owls --only meld", "one of ipm, .*found meld"),
        ("run owls --first-year-bound 1", "raise --first-year-bound"),
        ("run pooling --variant text", "--variant: expected the study owls or icu"),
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


def test_a_corrupt_cache_entry_is_recomputed(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    assert (
        cache.cached("x", 1, lambda: "first") == cache.cached("x", 1, lambda: "second") == "first"
    )
    next(tmp_path.iterdir()).write_bytes(b"broken")
    assert cache.cached("x", 1, lambda: "third") == "third"
    assert cache.cached("x", 2, lambda: "fourth") == "fourth"


def verify(out, *arguments):
    status = main(["verify", "--out", str(out), *QUICK, *arguments])
    return status, pd.read_csv(out / "claims.csv")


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
    assert set(ledger[ledger.source.str.match("Figure (5|7|8|10)|Section [45]")].status) == {
        "not checked"
    }
    unchecked = (ledger.status == "not checked").sum()
    assert capsys.readouterr().out.splitlines()[-1].endswith(f"0 failed, {unchecked} not checked.")


@pytest.mark.slow
def test_verify_passes_on_the_real_owls_and_fails_on_altered_ones(real_owls, tmp_path):
    status, ledger = verify(tmp_path)
    assert status == 0 and (ledger.status == "reproduced").sum() > 168
    data = owl_data.read(real_owls)
    owl_data.write(replace(data, chicks=data.chicks + 2), tmp_path / "owls")
    status, ledger = verify(tmp_path, "--data", str(tmp_path))
    assert status == 1 and set(ledger[ledger.claim.str.match("ipm: .* rho")].status) == {"failed"}


def test_a_broken_sampler_fails_verify(no_data, monkeypatch, tmp_path):
    merge = melding.schedule.merge
    # This merge forgets the pooled prior.
    monkeypatch.setattr(
        melding.schedule, "merge", lambda model, terms, *rest: merge(model, [], *rest)
    )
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


@pytest.mark.slow
def test_the_icu_claims_are_computed_for_a_cohort_that_looks_like_full_mimic():
    cohort = simulated_cohort(icu.VARIANTS["published"])
    cohort.attrition.loc[0, "stays"] = FULL_STAYS
    settings = Settings(quick=True, workers=1)
    assert {claim.status for claim in icu_claims.claims(settings, cohort)} == {"not checked"}
    # Passed off as real, these simulated stays must be found not to be the paper's.
    found = {c.claim: c for c in icu_claims.claims(settings, replace(cohort, simulated=False))}
    assert len(found) == len(icu_claims.CLAIMS) + len(icu_claims.BY_EYE)
    assert found["Stays in the cohort."].status == "reproduced"
    assert found[icu_claims.CLAIMS["psi poe"].claim].status == "failed"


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


@pytest.mark.slow
@pytest.mark.xdist_group("book")  # They share cached results.
def test_the_codecheck_manifest_is_recreated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("run pooling", "run owls", "run icu", "run long-chain", "verify"):
        assert main([*command.split(), *QUICK]) == 0
    manifest = yaml.safe_load((ROOT / "codecheck.yml").read_text())["manifest"]
    assert manifest and all((tmp_path / entry["file"]).stat().st_size for entry in manifest)

"""The path of a reviewer who has MIMIC-III, on simulated tables that are presented as real."""

import json
import os
import re

import nbclient
import nbformat
import pandas as pd
import pytest

from melding_paper.cli import main
from melding_paper.common import cache
from melding_paper.common.compendium import ROOT
from melding_paper.common.output import PRIVATE_NOTE
from melding_paper.review.claims import simulations
from melding_paper.studies.icu import simulate
from melding_paper.studies.icu.extract import FULL_STAYS

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("book")]  # They share cached results.
QUICK = ["--quick", "--workers", "1"]


@pytest.fixture(scope="module")
def mimic(tmp_path_factory):
    folder, simulation = tmp_path_factory.mktemp("mimic"), simulate.simulate(36, seed=4)
    stays = simulation.tables["icustays"]
    others = stays.iloc[[0] * (FULL_STAYS - len(stays))].copy()
    for column in ("icustay_id", "hadm_id", "subject_id"):
        others[column] = range(10**6, 10**6 + len(others))
    simulation.tables["icustays"] = pd.concat([stays, others])
    simulation.write(folder)
    (folder / simulate.TRUTH_FILE).unlink()
    return folder


def readable_by_others(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name[0] != "."]
    assert files
    return [path for path in files if path.stat().st_mode & 0o077]


@pytest.mark.parametrize(
    "command", ["cohort", "run icu --variant published", "run icu --variant recommended", "verify"]
)
def test_each_command_writes_private_files_and_says_so(
    command, mimic, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(simulations, "HEADLINES", {})  # They use no patient's data.
    quick = QUICK if command != "cohort" else []
    status = main([*command.split(), "--mimic", str(mimic), "--out", str(tmp_path), *quick])
    assert status == (command == "verify")  # 36 stays are not the paper's 37.
    assert PRIVATE_NOTE in capsys.readouterr().out and not readable_by_others(tmp_path)


def test_the_book_shows_the_published_variant_first(mimic, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("MELDING_ENGINES", "none")
    assert main(["book", "--mimic", str(mimic), "--out", str(tmp_path), *QUICK]) == 0
    assert PRIVATE_NOTE in capsys.readouterr().out
    assert not readable_by_others(tmp_path) and not readable_by_others(cache.folder())

    def text(page):
        return re.sub(r"\s+", " ", (tmp_path / "html" / f"{page}.html").read_text())

    chapter = text("analyses/06-icu-survival")
    assert "Variant: published" in chapter
    assert "SIMULATED" not in chapter
    assert all(f"{name}</td>" in chapter for name in ("corrected", "recommended", "text"))
    assert "these 36 stays are not the paper" in text("analyses/review/ledger")


@pytest.mark.parametrize("name", ["04-icu-cohort", "05-icu-submodels", "06-icu-survival"])
def test_a_notebook_saves_nothing_about_patients(name, mimic):
    notebook = nbformat.read(ROOT / "analyses" / f"{name}.ipynb", as_version=4)
    environment = os.environ | {"MELDING_MIMIC": str(mimic), "MELDING_QUICK": "1"}
    nbclient.NotebookClient(notebook).execute(env=environment | {"LOKY_MAX_CPU_COUNT": "1"})
    saved = json.dumps([cell.get("outputs") for cell in notebook.cells])
    assert not re.search(r"image/png|<table|\b2000\d\d\b", saved) and f"{name}.html" in saved
    page = cache.folder() / f"{name}.html"
    assert "image/png" in page.read_text() and page.stat().st_mode & 0o777 == 0o600

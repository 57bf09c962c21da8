"""Runs that need data or engines which a reader may lack, kept so that the book can show them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from melding import MeldingError
from melding.engines import status
from melding_paper.common import cache
from melding_paper.common.choices import INSTALLABLE
from melding_paper.common.output import Output
from melding_paper.common.results import Run
from melding_paper.common.settings import Settings
from melding_paper.studies import engine_comparison, hoopoe, owls

from .audit import owls as owl_audit
from .audit.recording import RECORDED


class Record(NamedTuple):
    tables: dict[str, pd.DataFrame]
    about: dict[str, Any]

    @classmethod
    def of(cls, run: Run, **tables: pd.DataFrame) -> "Record":
        about = {k: run.record()[k] for k in ("data", "versions", "seconds", "warnings")}
        return cls({"summary": run.summary().reset_index(), **tables}, about)

    def summary(self) -> pd.DataFrame:
        return self.tables["summary"].set_index(["posterior", "parameter"])

    def label(self, what: str) -> str:
        return f"RECORDED: {what}, from '{self.about['command']}'. This build did not rerun it."


def _require_the_papers_owls(settings: Settings) -> None:
    if not owls.load(settings).is_the_papers:
        raise MeldingError("expected the paper's owl data; found others. See data-raw/README.md.")


def of_owls(settings: Settings) -> Record:
    _require_the_papers_owls(settings)
    rates = owl_audit.table(owl_audit.fits(settings)).rename_axis("setting").reset_index()
    return Record.of(owls.run(settings), rates=rates)


def of_papers_engines(settings: Settings) -> Record:
    _require_the_papers_owls(settings)
    return Record.of(owls.run(settings, engine="paper"))


def of_engines(settings: Settings) -> Record:
    _require_the_papers_owls(settings)
    tables = [engine_comparison.compare(name, settings) for name in INSTALLABLE]
    versions = cache.versions() | {name: status(name).version for name in INSTALLABLE}
    about = {"data": "real owls; simulated ICU and tutorial", "versions": versions}
    return Record({"differences": pd.concat(tables)}, about)


def of_hoopoe(settings: Settings) -> Record:
    run = hoopoe.run(settings, hoopoe.POSTERIORS)
    return Record.of(run, merges=run.tables["merges"])


MAKERS: dict[str, Callable[[Settings], Record]] = {
    "owls": of_owls,
    "papers-engines": of_papers_engines,
    "engines": of_engines,
    "hoopoe": of_hoopoe,
}


def write(name: str, settings: Settings, out: Path) -> Record:
    record = MAKERS[name](settings)
    command = f"melding record {name} --seed {settings.seed}" + " --quick" * settings.quick
    about = {"format": 1, "command": command, "tables": list(record.tables), **record.about}
    tables = {f"{name}-{key}.csv": table.round(5) for key, table in record.tables.items()}
    Output(out).write({**tables, f"{name}.json": about})
    return record


def read(name: str) -> Record:
    about = json.loads((RECORDED / f"{name}.json").read_text(encoding="utf-8"))
    return Record({k: pd.read_csv(RECORDED / f"{name}-{k}.csv") for k in about["tables"]}, about)

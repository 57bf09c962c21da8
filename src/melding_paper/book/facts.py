"""The numbers in the report's prose. Pages in paper/ write them as {{ name }}."""

import os
import platform
from importlib import metadata
from pathlib import Path

from melding_paper import cache, published
from melding_paper.review import claims
from melding_paper.review.audit import owls as owl_audit
from melding_paper.settings import Settings
from melding_paper.studies import owls
from melding_paper.studies.engine_comparison import installed
from melding_paper.studies.icu import shown
from melding_paper.studies.long_chain import study as long_chain

from .audit_facts import audit_facts
from .display import notice_html


def _table(rows: list[tuple[object, ...]]) -> str:
    header, *body = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def _owls(settings: Settings) -> dict[str, str]:
    data = owls.load(settings)
    compared = published.compare(published.table("owls"), owls.run(settings, data=data).summary())
    rates = owl_audit.table(owl_audit.fits(settings))
    facts = {
        "owl_data": "simulated owl data" if data.simulated else "real owl data",
        "owl_match": f"{compared.within.sum()} of the {len(compared)} interval ends in the paper's "
        "owl figure are reproduced",
    }
    if not data.is_the_papers:
        facts["owl_match"] = (
            "The comparison with the paper's owl figure was not run, as this build lacks its data"
        )
    for key, row in (("published", "published (all three)"), ("corrected", "corrected")):
        facts[f"survival_{key}"] = f"{rates.loc[row, 'Adult female survival: mean']:.2f}"
        facts[f"immigration_{key}"] = f"{rates.loc[row, 'Immigration rate: mean']:.2f}"
    return facts


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = [line.split(":", 1)[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def hardware() -> str:
    return f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"


def _colophon(settings: Settings) -> dict[str, str]:
    analysis = shown.analysis(settings)
    runs = owls.run(settings), analysis.run(), long_chain.run(settings)
    times = [
        (f"{run.study}: {name}", f"{p.seconds:.1f}")
        for run in runs
        for name, p in run.posteriors.items()
    ]
    versions = {"Python": platform.python_version(), **cache.versions()}
    versions |= {name: metadata.version(name) for name in ("matplotlib", "jupyter-book")}
    versions |= {name: text.split(":")[0] for name, text in installed().version.items()}
    return {
        "data_notice": notice_html([runs[0].notes[0], analysis.cohort.origin]),
        "icu_data": "a simulated cohort"
        if analysis.cohort.simulated
        else "the named copy of MIMIC-III",
        "version_table": _table([("Software", "Version"), *versions.items()]),
        "time_table": _table([("Posterior", "Seconds"), *times]),
        "hardware": hardware(),
        "seed": str(settings.seed),
        "draws": "reduced numbers of draws (`--quick`)"
        if settings.quick
        else "the full numbers of draws",
    }


def facts(settings: Settings) -> dict[str, str]:
    ledger = claims.ledger(settings)
    return _owls(settings) | audit_facts(settings) | _colophon(settings) | {"tally": ledger.tally()}

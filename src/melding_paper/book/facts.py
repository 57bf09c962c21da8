"""The figures and numbers of the pages in paper/, which write a number as {{ name }}.

A fact is a name and the text that replaces it. Prose takes its results from here, so it cannot
fall out of step with the analyses. There are three groups: the owl study, the recorded simulations
(`simulations.py`), and the colophon, which describes the build itself.
"""

import os
import platform
from importlib import metadata
from pathlib import Path

import pandas as pd

from melding_paper.common import cache, published
from melding_paper.common.settings import Settings
from melding_paper.review import claims, records
from melding_paper.review.audit import doubt, units
from melding_paper.review.audit import figures as audit_figures
from melding_paper.review.audit import icu as icu_audit
from melding_paper.review.audit import owls as owl_audit
from melding_paper.studies import engine_choice, engine_comparison, hoopoe, owls
from melding_paper.studies.icu import shown
from melding_paper.studies.long_chain import study as long_chain
from melding_paper.studies.owls import figures as owl_figures

from . import diagrams, simulations, words
from .display import notice_html, png


def _table(rows: list[tuple[object, ...]]) -> str:
    header, *body = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def _real_owls(settings: Settings) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    """The summary and the vital rates on the paper's data, and whether this build computed them."""
    if owls.load(settings).is_the_papers:
        return owls.run(settings).summary(), owl_audit.table(owl_audit.fits(settings)), True
    record = records.read("owls")
    return record.summary(), record.tables["rates"].set_index("setting"), False


def _owls(settings: Settings) -> dict[str, str]:
    summary, rates, live = _real_owls(settings)
    compared = published.compare(published.table("owls"), summary)
    facts = {
        "owl_match": f"{'' if live else 'In our recorded run on the real data, '}"
        f"{compared.within.sum()} of the {len(compared)} posterior quantiles in the paper's owl "
        f"figure are reproduced. The median gap is {compared.distance.median():.2f} posterior "
        f"standard deviations, and the largest {compared.distance.max():.2f}",
    }
    rows = {
        "published": "published (all three)",
        "text": "text (juveniles as printed)",
        "corrected": "corrected",
    }
    for key, row in rows.items():
        facts[f"survival_{key}"] = f"{rates.loc[row, 'Adult female survival: mean']:.2f}"
        facts[f"immigration_{key}"] = f"{rates.loc[row, 'Immigration rate: mean']:.2f}"
    distances = hoopoe.against_the_book(records.read("hoopoe").summary().loc["meld"]).distance
    return facts | {"hoopoe_distance": f"{distances.abs().max():.2f}"}


def _simulations() -> dict[str, str]:
    tables = {
        "tiny_table": simulations.tiny_table(),
        "coverage_table": simulations.coverage_table(),
        "hazard_table": simulations.hazard_table(),
        "recommended_table": simulations.recommended_table(),
    }
    texts = {
        name: _table([tuple(frame), *map(tuple, frame.values)]) for name, frame in tables.items()
    }
    return simulations.facts() | texts


def figures(settings: Settings) -> dict[str, bytes]:
    """The images that the pages in paper/ show, by their paths."""
    drawn = {
        "chain": diagrams.chain(),
        "samplers": diagrams.samplers(),
        "owls": owl_figures.intervals(_real_owls(settings)[0], "published", False, True),
        "slip": audit_figures.slip(simulations.results(icu_audit), simulations.results(doubt)),
        "units": audit_figures.units(simulations.summary(units)),
        "pools": audit_figures.pools(simulations.summary(doubt)),
    }
    return {f"paper/figures/{name}.png": png(figure) for name, figure in drawn.items()}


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
        (study, words.heading(name), f"{p.seconds:.1f}")
        for study, run in zip(("Owls", "ICU", "Long chain"), runs, strict=True)
        for name, p in run.posteriors.items()
    ]
    versions = {"Python": platform.python_version(), **cache.versions()}
    versions |= {name: metadata.version(name) for name in ("matplotlib", "jupyter-book")}
    versions |= engine_choice.versions(engine_comparison.wanted())
    return {
        "data_notice": notice_html([runs[0].notes[0], analysis.cohort.origin]),
        "icu_data": "a simulated cohort" if analysis.cohort.simulated else "your copy of MIMIC-III",
        "version_table": _table([("Software", "Version"), *versions.items()]),
        "time_table": _table([("Study", "Fit", "Seconds"), *times]),
        "hardware": hardware(),
        "seed": str(settings.seed),
        "draws": "reduced numbers of draws (`--quick`)"
        if settings.quick
        else "the full numbers of draws",
    }


def facts(settings: Settings) -> dict[str, str]:
    ledger = claims.ledger(settings)
    return _owls(settings) | _simulations() | _colophon(settings) | {"tally": ledger.tally()}

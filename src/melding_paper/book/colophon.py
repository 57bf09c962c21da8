"""What the pages in paper/ say about the build itself: its data, its versions and its machine."""

import os
import platform
from importlib import metadata
from pathlib import Path

from melding_paper.common import cache
from melding_paper.common.settings import Settings
from melding_paper.studies import engine_choice, engine_comparison, owls
from melding_paper.studies.icu import shown
from melding_paper.studies.long_chain import study as long_chain

from . import words
from .display import markdown_table, notice_html


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = [line.split(":", 1)[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def hardware() -> str:
    return f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"


def facts(settings: Settings) -> dict[str, str]:
    """The text that replaces each {{ name }}."""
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
    has_owls = owls.load(settings).is_the_papers
    return {
        "data_notice": notice_html([runs[0].notes[0], analysis.cohort.origin]),
        "owl_data": "the real data" if has_owls else "a recorded run on the real data",
        "version_table": markdown_table([("Software", "Version"), *versions.items()]),
        "time_table": markdown_table([("Study", "Fit", "Seconds"), *times]),
        "hardware": hardware(),
        "seed": str(settings.seed),
        "draws": "reduced numbers of draws (`--quick`)"
        if settings.quick
        else "the full numbers of draws",
    }

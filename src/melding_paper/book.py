"""Run the analyses and render the book. This module is also the book's Sphinx extension."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from html import escape
from pathlib import Path
from typing import Any

from melding.fingerprint import fingerprint, source_hash

from . import cache, engine_comparison, icu, owls
from .audit import icu as icu_audit
from .audit import owls as owl_audit
from .compendium import ROOT
from .facts import facts
from .icu import database
from .icu.extract import require_stays
from .long_chain import study as long_chain
from .results import keep_out_of_git
from .settings import Settings

SOURCES = ("_config.yml", "_toc.yml", "analyses", "paper", "docs", "data-raw/README.md")
PATIENT_WARNING = (
    "This book was built from credentialed MIMIC-III data and shows individual patients. "
    "Do not share or publish it."
)


def _inputs(settings: Settings) -> str:
    """A key for everything that the pages depend on, besides our code and their own text."""
    cohort, demo = require_stays(icu.load(settings)), settings.data_folder("mimic-iii-demo")
    data = owls.load(settings)
    return fingerprint(
        (data.digest, data.simulated),
        [table.to_csv() for table in (cohort.pf, cohort.fluids, cohort.baseline)],
        demo and database.table_hashes(demo),
        engine_comparison.installed().version.tolist(),
        source_hash(ROOT / "paper" / "recorded", "*.*"),
        (settings.quick, settings.seed),
    )


def _analyse(settings: Settings) -> None:
    """Do the slow work here, where progress bars show. The notebooks then find it cached."""
    steps = {
        "the owl study": lambda: owls.run(settings),
        "the owl variants": lambda: owl_audit.fits(settings),
        "the ICU study": lambda: icu.run(settings),
        "the audit's live cohorts": lambda: icu_audit.run(settings, cohorts=1),
        "long chains": lambda: long_chain.run(settings),
        "the installed engines": lambda: engine_comparison.compare_installed(settings),
    }
    for name, step in steps.items():
        print(f"Running {name}.", flush=True)
        step()


def _facts(settings: Settings) -> dict[str, str]:
    def compute() -> dict[str, str]:
        start = time.perf_counter()
        _analyse(settings)
        print("Checking the claims.", flush=True)
        return facts(settings) | {"minutes": f"{(time.perf_counter() - start) / 60:.1f}"}

    return cache.cached("facts", _inputs(settings), compute)


def build(out: Path, settings: Settings) -> int:
    data = owls.load(settings)
    cohort = require_stays(icu.load(settings))
    print(
        data.origin,
        cohort.origin,
        "Variants: published for owls, corrected for icu.",
        sep="\n",
        flush=True,
    )
    if not cohort.simulated:
        keep_out_of_git(out)
    _facts(settings)
    print("Running the notebooks and rendering the book.", flush=True)
    out.mkdir(parents=True, exist_ok=True)
    environment = os.environ | settings.environment() | {"TQDM_DISABLE": "1"}
    environment["MELDING_OFFLINE"] = "1"  # Any download has been made or has failed by now.
    with tempfile.TemporaryDirectory(dir=out, prefix=".building-") as scratch:
        source = Path(scratch).absolute() / "source"
        for name in SOURCES:
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
        command = [
            sys.executable,
            "-c",
            "from jupyter_book.cli.main import main; main()",
            "build",
            str(source),
        ]
        done = subprocess.run(
            [*command, "--warningiserror", "--keep-going", "-q"],
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            print(
                done.stderr.split('Traceback (most recent call last):\n  File "<string>"')[0],
                file=sys.stderr,
            )
            print("melding: the book did not build; any earlier one is unchanged", file=sys.stderr)
            return 1
        if (out / "html").exists():
            (out / "html").rename(Path(scratch) / "previous")
        (source / "_build" / "html").rename(out / "html")
    if not cohort.simulated:
        print(f"Warning: {PATIENT_WARNING}", file=sys.stderr)
    print(f"Open {out / 'html' / 'index.html'}")
    return 0


def _configure(app: Any, config: Any) -> None:
    settings = Settings()
    config.myst_substitutions = _facts(settings)
    config.nb_execution_cache_path = str(cache.folder() / f"notebooks-{_inputs(settings)}")
    banners = [] if icu.load(settings).simulated else [PATIENT_WARNING]
    if settings.quick:
        banners.append("Quick build: the samplers made fewer draws than usual.")
    config.html_theme_options["announcement"] = escape(" ".join(banners))


def setup(app: Any) -> dict[str, Any]:
    app.connect("config-inited", _configure)
    return {"parallel_read_safe": True}

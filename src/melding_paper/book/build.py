"""Run the analyses and render the book."""

import io
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path

import nbclient

from melding.engines import status
from melding.toolkit import cores, fingerprint, run_tasks, scratch_folder, source_hash
from melding_paper.common import cache, downloads
from melding_paper.common.compendium import ROOT
from melding_paper.common.output import PRIVATE_NOTE, Output, files_in
from melding_paper.common.settings import Settings
from melding_paper.review import claims
from melding_paper.review.audit import owls as owl_audit
from melding_paper.studies import engine_comparison, hoopoe, icu, owls
from melding_paper.studies.icu import database, shown
from melding_paper.studies.long_chain import study as long_chain

from . import colophon, notebooks, quoted
from .display import IN_BOOK
from .extension import BUILD_FILE

SOURCES = ("_config.yml", "_toc.yml", "analyses", "paper", "docs", "data-raw/README.md")
# The short ones come last, so that workers that take one each finish together.
STUDIES: dict[str, Callable[[Settings], object]] = {
    "the owl melds": partial(owls.run, only=set(owls.POSTERIORS) - {"count_only"}),
    "the ICU study": shown.runs,
    "long chains": long_chain.run,
    "the owl counts alone": partial(owls.run, only={"count_only"}),
    "the owl audit": owl_audit.fits,
    "the owl variants": claims.owls.other_variants,
    "the checks of the method": claims.method_claims,
}
PATIENT_WARNING = (
    "This book was built from a real copy of MIMIC-III and shows individual patients. "
    "Do not share or publish it."
)


def _inputs(settings: Settings) -> str:
    """A key for everything that the pages depend on, besides our code and their own text."""
    cohorts = [icu.load(settings, icu.VARIANTS[name]) for name in shown.variants(settings)]
    data, demo = owls.load(settings), settings.data_folder("mimic-iii-demo")
    return fingerprint(
        (data.digest, data.simulated),
        [(c.simulated, c.pf.to_csv(), c.fluids.to_csv(), c.baseline.to_csv()) for c in cohorts],
        cohorts[0].attrition,
        demo and database.table_hashes(demo),
        [status(name).version for name in engine_comparison.wanted()],
        downloads.find("hoopoe", replace(settings, offline=True)).folder is None,
        source_hash(ROOT / "paper" / "recorded", "*.*"),
        (settings.quick, settings.seed, settings.drop_unfittable),
    )


def _analyse(settings: Settings) -> None:
    """Do the slow work here, where progress shows. The notebooks then find it cached."""
    # Workers that share a study each repeat its compilation, and idle between its stages. That
    # pays only if there are many of them, or if one study dwarfs the rest, as a real cohort may.
    few_workers = 1 < (settings.workers or cores()) <= 3
    if settings.quick or (few_workers and not settings.mimic):
        print("Running the studies side by side. That takes a minute or more.", flush=True)
        tasks = [partial(_alone, study, replace(settings, workers=1)) for study in STUDIES.values()]
        for position, _ in run_tasks(tasks, settings.workers):
            print(f"Finished {list(STUDIES)[position]}.", flush=True)
    else:
        for name, study in STUDIES.items():
            print(f"Running {name}.", flush=True)
            study(settings)
    for engine in engine_comparison.wanted():
        print(f"Running {engine_comparison.NAMES[engine]}.", flush=True)
        engine_comparison.compare(engine, settings)
    if not hoopoe.obstacle(settings):
        hoopoe.run(settings)
    print("Checking the claims.", flush=True)
    claims.ledger(settings)


def _alone(study: Callable[[Settings], object], settings: Settings) -> None:
    with redirect_stderr(io.StringIO()):  # Several progress bars would overwrite one another.
        study(settings)


def _facts(settings: Settings) -> dict[str, str]:
    def analyse() -> dict[str, str]:
        start = time.perf_counter()
        _analyse(settings)
        return colophon.facts(settings) | {"minutes": f"{(time.perf_counter() - start) / 60:.1f}"}

    return cache.cached("facts", _inputs(settings), analyse)


def _notebook_cache(settings: Settings) -> Path:
    return cache.folder() / f"notebooks-{_inputs(settings)}"


def _environment(settings: Settings) -> dict[str, str]:
    # Any download has been made, or has failed, by now.
    offline = replace(settings, offline=True).environment()
    return os.environ | offline | {"TQDM_DISABLE": "1", IN_BOOK: "1"}


@contextmanager
def _private_files() -> Iterator[None]:
    """Jupyter and Sphinx make files of their own, which only a umask can keep private."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


def compute(settings: Settings) -> tuple[dict[str, str], dict[str, quoted.Quoted]]:
    """Run the studies and the notebooks. Return the facts of the build, and what they computed."""
    facts = _facts(settings)
    print("Running the notebooks.", flush=True)
    store, kernels = _notebook_cache(settings), settings.workers or cores()
    with _private_files():
        executed = notebooks.execute(ROOT, store, _environment(settings), kernels)
    return facts, quoted.collect(executed)


def _render(source: Path, settings: Settings) -> str | None:
    """Build the pages under `source`, and say what went wrong if anything did."""
    try:
        facts, results = compute(settings)
    except nbclient.exceptions.CellExecutionError as error:
        return str(error)
    print("Rendering the book.", flush=True)
    banners = [] if icu.load(settings).simulated else [PATIENT_WARNING]
    if settings.quick:
        banners.append("Quick build: the samplers made fewer draws than usual.")
    this_build = {
        "substitutions": facts | quoted.texts(results, linked=True),
        "executed": str(_notebook_cache(settings)),
        "banner": escape(" ".join(banners)),
    }
    program = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()"]
    command = [*program, "build", str(source), "--warningiserror", "--keep-going", "-q"]
    with _private_files():
        for name in SOURCES:
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copyfile
            copy(ROOT / name, source / name)
        quoted.write_figures(results, source / "paper")
        (source / BUILD_FILE).write_text(json.dumps(this_build), encoding="utf-8")
        done = subprocess.run(
            command, env=_environment(settings), capture_output=True, text=True, check=False
        )
    return done.stderr if done.returncode else None


def build(out: Path, settings: Settings) -> int:
    data, analysis = owls.load(settings), shown.analysis(settings)
    output = Output(out / "html", private=not analysis.cohort.simulated)
    output.check(["index.html", "search.html", "paper/report.html"])  # Before any slow work.
    variants = f"Variants: published for owls, {analysis.variant.name} for icu."
    print(data.origin, *analysis.notes, variants, sep="\n", flush=True)
    with scratch_folder(cache.folder()) as source:
        problem = _render(source, settings)
        if problem is not None:
            print(problem, file=sys.stderr)
            print("melding: the book did not build; any earlier one is unchanged", file=sys.stderr)
            return 1
        html = source / "_build" / "html"
        pages = {name: html / name for name in files_in(html)}
        output.write(pages, remove=[name for name in output.ours() if name not in pages])
    if output.private:
        print(PRIVATE_NOTE)
    print(f"Open {out / 'html' / 'index.html'}")
    return 0

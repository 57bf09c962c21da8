"""Run the analyses and render the book. This module is also the book's Sphinx extension."""

import io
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
from sphinx.application import Sphinx
from sphinx.config import Config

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

from . import notebooks
from .display import IN_BOOK
from .facts import facts, figures

SOURCES = ("_config.yml", "_toc.yml", "analyses", "paper", "docs", "data-raw/README.md")
# The short ones come last, so that workers that take one each finish together.
STUDIES: dict[str, Callable[[Settings], object]] = {
    "the owl melds": partial(owls.run, only=set(owls.POSTERIORS) - {"count_only"}),
    "the ICU study": shown.runs,
    "long chains": long_chain.run,
    "the owl counts alone": partial(owls.run, only={"count_only"}),
    "the owl audit": owl_audit.fits,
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


def _alone(study: Callable[[Settings], object], settings: Settings) -> None:
    with redirect_stderr(io.StringIO()):  # Several progress bars would overwrite one another.
        study(settings)


def cached_facts(settings: Settings) -> dict[str, str]:
    def compute() -> dict[str, str]:
        start = time.perf_counter()
        _analyse(settings)
        print("Checking the claims.", flush=True)
        return facts(settings) | {"minutes": f"{(time.perf_counter() - start) / 60:.1f}"}

    return cache.cached("facts", _inputs(settings), compute)


def cached_figures(settings: Settings) -> dict[str, bytes]:
    return cache.cached("figures", _inputs(settings), partial(figures, settings))


def _notebook_cache(settings: Settings) -> Path:
    return cache.folder() / f"notebooks-{_inputs(settings)}"


def _render(source: Path, settings: Settings) -> str | None:
    """Build the pages under `source`, and say what went wrong if anything did."""
    # Any download has been made, or has failed, by now.
    environment = os.environ | replace(settings, offline=True).environment()
    environment |= {"TQDM_DISABLE": "1", IN_BOOK: "1"}
    store = _notebook_cache(settings)
    try:
        notebooks.execute(source / "analyses", store, environment, settings.workers or cores())
    except nbclient.exceptions.CellExecutionError as error:
        return str(error)
    program = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()"]
    command = [*program, "build", str(source), "--warningiserror", "--keep-going", "-q"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return done.stderr if done.returncode else None


@contextmanager
def _private_files() -> Iterator[None]:
    """Jupyter and Sphinx make files of their own, which only a umask can keep private."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


def build(out: Path, settings: Settings) -> int:
    data, analysis = owls.load(settings), shown.analysis(settings)
    output = Output(out / "html", private=not analysis.cohort.simulated)
    output.check(["index.html", "search.html", "paper/report.html"])  # Before any slow work.
    variants = f"Variants: published for owls, {analysis.variant.name} for icu."
    print(data.origin, *analysis.notes, variants, sep="\n", flush=True)
    cached_facts(settings)
    print("Running the notebooks and rendering the book.", flush=True)
    with scratch_folder(cache.folder()) as source:
        with _private_files():
            for name in SOURCES:
                (source / name).parent.mkdir(parents=True, exist_ok=True)
                copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copyfile
                copy(ROOT / name, source / name)
            for name, image in cached_figures(settings).items():
                (source / name).parent.mkdir(exist_ok=True)
                (source / name).write_bytes(image)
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


def _configure(app: Sphinx, config: Config) -> None:
    settings = Settings()
    config.myst_substitutions = cached_facts(settings)
    config.nb_execution_cache_path = str(_notebook_cache(settings))
    banners = [] if icu.load(settings).simulated else [PATIENT_WARNING]
    if settings.quick:
        banners.append("Quick build: the samplers made fewer draws than usual.")
    config.html_theme_options["announcement"] = escape(" ".join(banners))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", _configure)
    return {"parallel_read_safe": True}

"""Run the notebooks side by side, and store them for Sphinx, which would run them in turn."""

import subprocess
from collections import deque
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

import jupyter_cache
import nbformat
from jupyter_cache.base import CacheBundleIn
from nbclient import NotebookClient
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook
from tqdm import tqdm

from melding.toolkit import progress_bar, scratch_folder

PLACES = ("analyses/*.ipynb", "analyses/[!.]*/*.ipynb", "docs/*.ipynb")
MOST_KERNELS = 4
# Starting a kernel and importing take longer than most notebooks do, so one kernel runs several.
# None of them sees another's variables. A reset collects garbage, which is slow among all that
# the imports have made, so what is left is frozen.
BEFORE_EACH = """\
from melding_paper.book.display import show_warnings
show_warnings()
%reset -f
__import__("gc").freeze()
"""


def read_all(root: Path) -> dict[str, NotebookNode]:
    """By their paths in the repository."""
    paths = [path for place in PLACES for path in sorted(root.glob(place))]
    return {path.relative_to(root).as_posix(): nbformat.read(path, as_version=4) for path in paths}


def execute(
    root: Path, store: Path, environment: dict[str, str], cores: int
) -> dict[str, NotebookNode]:
    """Every notebook with its outputs. Only those that `store` lacks are run.

    A cell's error is raised as a `CellExecutionError`.
    """
    stored = jupyter_cache.get_cache(str(store))
    waiting: deque[tuple[str, NotebookNode]] = deque()
    sources = read_all(root)
    for name, notebook in sources.items():
        try:
            stored.match_cache_notebook(notebook)
        except KeyError:
            waiting.append((name, deepcopy(notebook)))
    finished: list[CacheBundleIn] = []
    one_core = environment | {"LOKY_MAX_CPU_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"}
    kernels = min(MOST_KERNELS, cores, len(waiting))

    def run_kernel(bar: tqdm) -> None:
        # Timings would be stored in the cells, and so change the notebook's key in the store.
        client = NotebookClient(new_notebook(), timeout=-1, record_timing=False)
        with client.setup_kernel(cwd=folder, env=one_core, stderr=subprocess.DEVNULL):
            while entry := _next(waiting):
                name, notebook = entry
                client.nb = new_notebook(cells=[new_code_cell(BEFORE_EACH)])
                client.execute(cleanup_kc=False)
                client.nb = notebook
                client.execute(cleanup_kc=False)
                finished.append(CacheBundleIn(notebook, name))
                bar.update()

    with (
        scratch_folder() as folder,
        progress_bar("Notebooks", len(waiting), "notebooks") as bar,
        ThreadPoolExecutor(MOST_KERNELS) as threads,
    ):
        try:
            for future in as_completed([threads.submit(run_kernel, bar) for _ in range(kernels)]):
                future.result()
        finally:
            waiting.clear()
            for bundle in list(finished):  # Even after a failure, so that none is run again.
                stored.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
    return {name: stored.merge_match_into_notebook(source)[1] for name, source in sources.items()}


def _next(waiting: deque[tuple[str, NotebookNode]]) -> tuple[str, NotebookNode] | None:
    with suppress(IndexError):  # Another thread may take the last at any moment.
        return waiting.popleft()
    return None

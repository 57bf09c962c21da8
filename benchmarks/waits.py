"""What a user waits for, from a fresh clone. The book is also timed at `RELEASE`, as a pair."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from melding.toolkit import cache_home

HEADER = ("Work", "Seconds")
ROOT = Path(__file__).parents[1]
RELEASE = "6a2e6d9"


def _seconds(*command: object, folder: Path, **variables: str) -> float:
    unset = ("MELDING_ENGINES", "MELDING_MIMIC", "MAKEFLAGS", "OMP_NUM_THREADS", "PYTHONPATH")
    environment = {k: v for k, v in os.environ.items() if k not in unset} | variables
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {(done.stdout + done.stderr)[-2000:].decode()}")
    return time.perf_counter() - start


@contextmanager
def _clone(revision: str) -> Iterator[Path]:
    """Of what is committed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "melding"
        _seconds("git", "clone", ROOT, folder, folder=ROOT)
        _seconds("git", "checkout", revision, folder=folder)
        yield folder


def _cold(folder: Path, *targets: str) -> float:
    """With nothing of ours compiled or cached."""
    _seconds("git", "clean", "-xdf", "src", "tests", "_build", folder=folder)
    no_downloads_kept = {"UV_NO_CACHE": "1", "PIP_NO_CACHE_DIR": "1"}
    with tempfile.TemporaryDirectory() as cache:
        return _seconds("make", *targets, folder=folder, MELDING_CACHE=cache, **no_downloads_kept)


def fresh_book() -> tuple[str, ...]:
    with _clone("HEAD") as ours, _clone(RELEASE) as theirs:
        now, before = _cold(ours, "book"), _cold(theirs, "book")
    return "A fresh clone to the finished book", f"{now:.0f}, or {now / before:.2f} of {RELEASE}'s"


def cold_tests() -> tuple[str, ...]:
    with _clone("HEAD") as folder:
        _seconds("make", "test", "ARGS=--version", folder=folder)  # Only to set it up.
        return "`make test`, cold", f"{_cold(folder, 'test'):.0f}"


def first_example() -> tuple[str, ...]:
    code = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[0]
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "example.py").write_text(code)
        turns = [_seconds(sys.executable, "example.py", folder=Path(name)) for _ in range(5)]
    return "The README's example", f"{min(turns):.1f}"


def chapters() -> tuple[str, ...]:
    """With code already compiled, and no result cached."""
    rows = []
    for path in sorted([*ROOT.glob("analyses/**/*.ipynb"), *ROOT.glob("docs/*.ipynb")]):
        with tempfile.TemporaryDirectory() as cache:
            shutil.copytree(cache_home() / "compiled", Path(cache) / "compiled")
            seconds = _seconds(
                sys.executable, "-m", "IPython", path, folder=ROOT, MELDING_CACHE=cache
            )
        rows.append(f"{path.stem} {seconds:.0f}")
    return "Each chapter by itself", "; ".join(rows)


BENCHMARKS = {
    "book": fresh_book,
    "test": cold_tests,
    "first-example": first_example,
    "chapters": chapters,
}
